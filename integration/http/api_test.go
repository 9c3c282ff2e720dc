package http

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestMain(m *testing.M) { cluster.Main(m) }

var must = cluster.Must

// document is an OpenAPI document.
type document struct {
	// operations are like "GET /v1/keys".
	operations []string
	schemas    *jsonschema.Compiler
}

// check validates some JSON against the schema at a place in the document.
func (d *document) check(t *testing.T, pointer, text string) {
	t.Helper()
	schema, err := d.schemas.Compile("mem:///openapi.json#" + pointer)
	must(t, err)
	value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	if err == nil {
		err = schema.Validate(value)
	}
	if err != nil {
		t.Errorf("%.300s is not as %s says: %.1000v", text, pointer, err)
	}
}

// api is a client of one node.
type api struct {
	*document
	t      *testing.T
	node   *cluster.Node
	header http.Header
}

var web = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: cluster.Patience}

func connect(t *testing.T, n *cluster.Node) api {
	t.Helper()
	a := api{&document{schemas: jsonschema.NewCompiler()}, t, n, http.Header{}}
	text := a.fetch("GET /v1/openapi.json").body
	var outline struct {
		Paths map[string]map[string]json.RawMessage
	}
	must(t, json.Unmarshal([]byte(text), &outline))
	for path, operations := range outline.Paths {
		for method := range operations {
			a.operations = append(a.operations, strings.ToUpper(method)+" "+path)
		}
	}
	whole, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	must(t, err)
	must(t, a.schemas.AddResource("mem:///openapi.json", whole))
	return a
}

func startOne(t *testing.T, flags ...string) api {
	t.Helper()
	return connect(t, cluster.Start(t, 1, flags...).Nodes[0])
}

// with returns a client that also sends these pairs of a header and its value.
func (a api) with(headers ...string) api {
	a.header = a.header.Clone()
	for pair := range slices.Chunk(headers, 2) {
		a.header.Set(pair[0], pair[1])
	}
	return a
}

// parts splits a request that is written as "METHOD /path?query body".
func parts(line string) (method, target, body string) {
	method, rest, _ := strings.Cut(line, " ")
	target, body, _ = strings.Cut(rest, " ")
	return method, target, body
}

func (a api) open(line string) *http.Response {
	a.t.Helper()
	method, target, body := parts(line)
	request, err := http.NewRequestWithContext(a.t.Context(), method, "http://"+a.node.HTTPAddr+target, strings.NewReader(body))
	must(a.t, err)
	maps.Copy(request.Header, a.header)
	request.Host = cmp.Or(a.header.Get("Host"), request.Host)
	response, err := web.Do(request)
	must(a.t, err)
	return response
}

type reply struct {
	status string // such as "200"
	header http.Header
	body   string
}

func (r reply) String() string { return r.status + " " + r.body }

func (r reply) isStream() bool { return r.header.Get("Content-Type") == "text/event-stream" }

// fetch returns a whole reply, or what a stream of events sends first.
func (a api) fetch(line string) reply {
	a.t.Helper()
	response := a.open(line)
	defer response.Body.Close()
	r := reply{status: response.Status[:3], header: response.Header}
	if r.isStream() {
		buffer := make([]byte, 1<<16)
		n, err := response.Body.Read(buffer)
		must(a.t, err)
		r.body = string(buffer[:n])
		return r
	}
	body, err := io.ReadAll(response.Body)
	must(a.t, err)
	r.body = string(bytes.TrimSuffix(body, []byte("\n")))
	return r
}

// do is fetch, and validates the reply and an accepted body against the document.
func (a api) do(line string) reply {
	a.t.Helper()
	r := a.fetch(line)
	method, target, body := parts(line)
	path, _, _ := strings.Cut(target, "?")
	operation := "/paths/" + strings.ReplaceAll(path, "/", "~1") + "/" + strings.ToLower(method)
	const asJSON = "/content/application~1json/schema"
	switch {
	case r.isStream():
	case r.header.Get("Content-Type") != "application/json":
		a.t.Errorf("%.200s gave %s", line, r.header.Get("Content-Type"))
	case r.status != "200":
		a.check(a.t, "/components/responses/Refusal"+asJSON, r.body)
	default:
		a.check(a.t, operation+"/responses/200"+asJSON, r.body)
		if body != "" {
			a.check(a.t, operation+"/requestBody"+asJSON, body)
		}
	}
	return r
}

// matches compares a text with a pattern in which "..." stands for anything.
func matches(text, pattern string) bool {
	expression := strings.ReplaceAll(regexp.QuoteMeta(pattern), `\.\.\.`, ".*")
	return regexp.MustCompile("(?s)^" + expression + "$").MatchString(text)
}

// want takes pairs of a request and a pattern for its status and body.
func (a api) want(script ...string) {
	a.t.Helper()
	for pair := range slices.Chunk(script, 2) {
		if got := a.do(pair[0]).String(); !matches(got, pair[1]) {
			a.t.Fatalf("%.200s, with the headers %v, gave\n%.600s, want\n%.600s", pair[0], a.header, got, pair[1])
		}
	}
}

// play is want for a script with a line "request => pattern" for each step.
func (a api) play(script string) {
	a.t.Helper()
	for line := range strings.Lines(strings.TrimSpace(script)) {
		request, pattern, _ := strings.Cut(line, " => ")
		a.want(strings.TrimSpace(request), strings.TrimSpace(pattern))
	}
}

// decode returns the reply to a request that must succeed.
func decode[T any](a api, line string) (value T) {
	a.t.Helper()
	r := a.do(line)
	if r.status != "200" {
		a.t.Fatalf("%.200s gave %s", line, r)
	}
	must(a.t, json.Unmarshal([]byte(r.body), &value))
	return value
}

type entry struct {
	TS, Value string
	Binary    []byte `json:"value_base64"`
}

type page struct {
	Cursor  *string
	Entries []entry
}

// insert is a request that adds one entry.
func insert(key, ts, value string) string {
	return `POST /v1/entries?key=` + key + ` {"entries":[{"ts":"` + ts + `","value":"` + value + `"}]}`
}
