package web

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/transport/internal/command"
)

type documentedParam struct {
	Ref      string `json:"$ref"`
	Name, In string
	Required bool
	Schema   struct{ Type string }
}

// The replies are held to the document in integration/http.
func TestTheOpenAPIDocumentHasJustTheRoutesWithTheirParametersAndRights(t *testing.T) {
	var document struct {
		Paths map[string]map[string]struct {
			Description string
			Parameters  []documentedParam
			RequestBody struct{ Required bool }
		}
		Components struct{ Parameters map[string]documentedParam }
	}
	if err := json.Unmarshal(must(embedded.ReadFile("openapi.json")), &document); err != nil {
		t.Fatal(err)
	}
	describe := func(name string, required, flag bool) string {
		return fmt.Sprintf("%s(required %t, flag %t)", name, required, flag)
	}
	for _, rt := range routes {
		method := strings.ToLower(rt.method)
		operation, found := document.Paths[rt.path][method]
		delete(document.Paths[rt.path], method)
		if !found {
			t.Errorf("%s %s is not documented", rt.method, rt.path)
			continue
		}
		var got, want []string
		for _, p := range operation.Parameters {
			if p.Ref != "" {
				p = document.Components.Parameters[path.Base(p.Ref)]
			}
			if p.In != "header" {
				got = append(got, describe(p.Name, p.Required, p.Schema.Type == "boolean"))
			}
		}
		for _, p := range rt.params {
			want = append(want, describe(p.name, p.required(), p.flag))
		}
		if !slices.Equal(got, want) || operation.RequestBody.Required != (rt.body != nil) {
			t.Errorf("%s %s is documented with\n%v, body %t, but takes\n%v", rt.method, rt.path, got, operation.RequestBody.Required, want)
		}
		spec := specOf(&rt)
		if !strings.HasPrefix(operation.Description, "Runs "+rt.command) || !strings.HasSuffix(operation.Description, fmt.Sprintf("Needs %s rights.", spec.Right)) {
			t.Errorf("%s %s runs %s with %s rights, but says %q", rt.method, rt.path, rt.command, spec.Right, operation.Description)
		}
	}
	for path, operations := range document.Paths {
		if len(operations) > 0 {
			t.Errorf("%s has no route for %v", path, slices.Sorted(maps.Keys(operations)))
		}
	}
}

func specOf(rt *route) *command.Spec {
	return command.All[slices.IndexFunc(command.All, func(spec *command.Spec) bool { return strings.HasPrefix(rt.command+" ", spec.Name+" ") })]
}
