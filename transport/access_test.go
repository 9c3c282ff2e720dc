package transport

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

const (
	insideKey = "team/a"
	// canary is in every key, value and rule outside the prefix.
	canary = "secret"
)

// outsideKeys are near the prefix, or hold the canary.
var outsideKeys = []string{canary, "Team/a", "xteam/a", "team0"}

var grants = []auth.Grant{
	{Name: "nobody"},
	{Name: "read", Right: auth.Read},
	{Name: "write", Right: auth.Write},
	{Name: "team-read", Right: auth.Read, Prefix: "team/"},
	{Name: "team-write", Right: auth.Write, Prefix: "team/"},
	{Name: "admin", Right: auth.Admin},
}

// A use is one way to send a command, or to call a route. It is made from the
// command's syntax, and not from what its row says about keys.
type use struct {
	name     string
	spec     *command.Spec
	namesKey bool
	// try sends it for a key, and returns the reply.
	try func(token, key string) string
	// tryWrapped, if set, sends it in other ways too, and returns a reply that was no denial, if any.
	tryWrapped func(token, key string) string
}

func TestNoCommandOrRouteGetsPastAMissingWeakOrConfinedToken(t *testing.T) {
	s := startServer(t, grants)
	for _, line := range []string{
		"TLOG INS teasecret secret 1", "TLOG INS team/a open 1", "TLOG INS secret secret 1", "TLOG INS zsecret secret 1", "TLOG RULE SET secret",
	} {
		if reply := s.do("admin", line); reply != "OK" {
			t.Fatalf("%s gave %s", line, reply)
		}
	}
	uses := slices.Concat(s.commandUses(), s.routeUses())
	before := s.state()
	for _, grant := range grants {
		for _, u := range uses {
			switch {
			case grant.Right < u.spec.Right:
				wantDenied(t, u, grant.Name, insideKey)
			case grant.Prefix != "" && u.namesKey:
				for _, key := range outsideKeys {
					wantDenied(t, u, grant.Name, key)
				}
			case grant.Prefix != "":
				if reply := u.try(grant.Name, "a"); strings.Contains(reply, canary) {
					t.Errorf("%s saw %.200s in %s", grant.Name, reply, u.name)
				}
			case grant.Right == auth.Read:
				u.try(grant.Name, insideKey)
			}
		}
		if after := s.state(); after != before {
			t.Fatalf("%s took the state from\n%s\nto\n%s", grant.Name, before, after)
		}
	}

	wantOutsideHidden(t, s, uses)

	// The denials mean something only if the weakest token with the right gets each use through.
	weakest := map[auth.Right]string{auth.Read: "team-read", auth.Write: "team-write", auth.Admin: "admin"}
	for _, u := range uses {
		token, needed := weakest[u.spec.Right]
		if !needed {
			continue
		}
		if u.spec.Keys == 0 && u.spec.Right < auth.Admin {
			token = u.spec.Right.String()
		}
		if reply := u.try(token, insideKey); isDenial(reply) {
			t.Errorf("%s got %s for %s", token, reply, u.name)
		}
	}
}

// wantOutsideHidden requires that no read shows a confined token a change outside its
// prefix, even as a count. Only the number of the latest transaction is no secret.
func wantOutsideHidden(t *testing.T, s *testServer, uses []use) {
	replies := map[string]string{}
	for round := range 2 {
		for _, u := range uses {
			if u.spec.Kind != command.Read || u.spec.Name == "TX NOW" || u.spec.Name == "TX TAIL" {
				continue
			}
			reply := u.try("team-read", insideKey)
			if round > 0 && reply != replies[u.name] {
				t.Errorf("%s went from %.200s to %.200s", u.name, replies[u.name], reply)
			}
			replies[u.name] = reply
		}
		for _, key := range outsideKeys {
			s.do("admin", fmt.Sprint("TLOG INS ", key, " ", canary, " ", round+2))
			s.do("admin", fmt.Sprint("TLOG RULE SET ", key, round))
		}
	}
}

// The test above takes each command's right from its row. This one holds the rows to the manual.
func TestRightsAreAsDocumented(t *testing.T) {
	public := regexp.MustCompile(`^(HELLO|AUTH|QUIT)$`)
	admin := regexp.MustCompile(`^(ADMIN .*|NODE (FLUSH|COMPACT|SNAPSHOT)|TX TRIM|CONFIG SET|TLOG RULE (SET|DEL))$`)
	for _, spec := range command.All {
		if public.MatchString(spec.Name) != (spec.Right == auth.None) || admin.MatchString(spec.Name) != (spec.Right == auth.Admin) {
			t.Errorf("%s needs %s rights", spec.Name, spec.Right)
		}
		if spec.Kind == command.Write && spec.Right < auth.Write && spec.Name != "TLOG EXPECT" {
			t.Errorf("%s writes with %s rights", spec.Name, spec.Right)
		}
	}
}

func TestEveryQueueableCommandRunsInATransaction(t *testing.T) {
	s := startServer(t, grants)
	for _, spec := range command.All {
		line := examplesOf(t, spec)[0].line(insideKey)
		if slices.Contains([]*command.Spec{command.Multi, command.Exec, command.Discard, command.Quit}, spec) {
			continue
		}
		replies := s.doAll("admin", "MULTI", line, "EXEC")
		if queued := replies[1] == "QUEUED"; queued != spec.Queueable || queued && strings.HasPrefix(replies[2], "-BADCOMMAND") {
			t.Errorf("%s gave %q", line, replies[1:])
		}
	}
}

func isDenial(reply string) bool {
	return strings.HasPrefix(reply, "-NOAUTH") || strings.HasPrefix(reply, "-NOPERM")
}

func wantDenied(t *testing.T, u use, token, key string) {
	t.Helper()
	if reply := u.try(token, key); !isDenial(reply) {
		t.Errorf("%s got %.200s for %s on %s", token, reply, u.name, key)
	}
	if u.tryWrapped == nil {
		return
	}
	if reply := u.tryWrapped(token, key); reply != "" {
		t.Errorf("%s got %.200s for %s on %s, under ONCE or in MULTI", token, reply, u.name, key)
	}
}

// state is all that a command could change.
func (s *testServer) state() string {
	status := s.node.Status()
	return fmt.Sprint(s.doAll("admin", "TX RANGE - +", "CONFIG GET *", "TLOG RULE LIST"), status.Storage.Flushes, status.SnapshotsTaken)
}

// An argument's name must be in one of these three, so that no key passes for something else.
var (
	keyArguments    = strings.Fields("key k prefix p")
	numberArguments = strings.Fields("attribute count cursor duration index member message ms n pattern protover section t token ts username value width")
	samples         = map[string]string{
		"from": "-", "to": "+", "start": "-", "end": "+", "after": "0", "version": "0", "name": "history-max-bytes", "s|ms|us|ns": "ms",
	}
)

// keyWord marks the place in an example for the key that is tried.
const keyWord = "<key>"

type example struct {
	words    []string
	namesKey bool
}

func (e example) line(key string) string {
	return strings.ReplaceAll(strings.Join(e.words, " "), keyWord, key)
}

var syntaxPart = regexp.MustCompile(`\[[^\]]*\]|\S+`)

// examplesOf spells out a command: with no option, and then with each one alone.
func examplesOf(t *testing.T, spec *command.Spec) []example {
	parts := syntaxPart.FindAllString(spec.Usage(), -1)
	if i := slices.Index(parts, "|"); i >= 0 {
		parts = parts[:i]
	}
	withOption := func(at int, option string) (words []string) {
		for i, part := range parts {
			if i == at {
				words = append(words, strings.Fields(strings.TrimSuffix(option, "..."))...)
			} else if part[0] != '[' {
				words = append(words, part)
			}
		}
		return words
	}
	examples := fillArguments(t, withOption(-1, ""))
	for i, part := range parts {
		if part[0] == '[' {
			for option := range strings.SplitSeq(strings.Trim(part, "[]"), " | ") {
				examples = append(examples, fillArguments(t, withOption(i, option))...)
			}
		}
	}
	return examples
}

// fillArguments returns an example for each place of a key, with the other keys inside
// the prefix, or one if there is no key.
func fillArguments(t *testing.T, syntax []string) (examples []example) {
	words := slices.Clone(syntax)
	var keyPlaces []int
	for i, word := range syntax {
		switch {
		case word == strings.ToUpper(word):
		case slices.Contains(keyArguments, word):
			keyPlaces = append(keyPlaces, i)
			words[i] = insideKey
		case slices.Contains(numberArguments, word) || samples[word] != "":
			words[i] = cmp.Or(samples[word], "1")
		default:
			t.Fatalf("%q: say whether %s is a key", syntax, word)
		}
	}
	for _, i := range keyPlaces {
		e := example{words: slices.Clone(words), namesKey: syntax[i-1] != "AFTER"} // which only says where a listing starts
		e.words[i] = keyWord
		examples = append(examples, e)
	}
	if len(examples) == 0 {
		return []example{{words: words}}
	}
	return examples
}

func (s *testServer) commandUses() (uses []use) {
	for _, spec := range command.All {
		for _, e := range examplesOf(s.t, spec) {
			var words [][]byte
			for _, word := range e.words {
				words = append(words, []byte(word))
			}
			if err := new(command.Request).Parse(words); err != nil {
				s.t.Fatalf("%q needs another sample for an argument: %v", e.words, err.Refusal())
			}
			uses = append(uses, use{
				name: e.line(keyWord), spec: spec, namesKey: e.namesKey,
				try:        func(token, key string) string { return s.do(token, e.line(key)) },
				tryWrapped: func(token, key string) string { return s.tryWrapped(token, e.line(key)) },
			})
		}
	}
	return uses
}

// tryWrapped sends a command under ONCE and in transactions, and returns a reply that was no denial, or "".
func (s *testServer) tryWrapped(token, line string) string {
	once := "ONCE " + s.writerOf(token) + " 1 "
	replies := s.doAll(token, once+line, "MULTI", line, "EXEC", "MULTI", line, once+"EXEC")
	// ONCE refuses what is no write by its syntax.
	if !isDenial(replies[0]) && !strings.Contains(replies[0], " ONCE") {
		return replies[0]
	}
	for _, reply := range []string{replies[2], replies[3], replies[5], replies[6]} {
		if !isDenial(reply) && !strings.HasPrefix(reply, "-EXECABORT") {
			return reply
		}
	}
	return ""
}

type parameter struct {
	Ref      string `json:"$ref"`
	Name     string
	Required bool
}

var sampleBodies = map[string]string{"POST /v1/entries": `{"entries": [{"value": "v"}]}`, "POST /v1/page": `{}`}

// routeUses calls each route with its required parameters, and then with each optional
// key. A test of package web holds the document to the routes.
func (s *testServer) routeUses() (uses []use) {
	var document struct {
		Paths map[string]map[string]struct {
			Description string
			Parameters  []parameter
		}
		Components struct{ Parameters map[string]parameter }
	}
	if err := json.Unmarshal([]byte(s.call("nobody", http.MethodGet, "/v1/openapi.json", "")), &document); err != nil || len(document.Paths) == 0 {
		s.t.Fatalf("read %d paths: %v", len(document.Paths), err)
	}
	for _, routePath := range slices.Sorted(maps.Keys(document.Paths)) {
		for _, method := range slices.Sorted(maps.Keys(document.Paths[routePath])) {
			operation := document.Paths[routePath][method]
			var required []string
			optionalKeys := []string{""}
			for _, p := range operation.Parameters {
				if p.Ref != "" {
					p = document.Components.Parameters[path.Base(p.Ref)]
				}
				if p.Required {
					required = append(required, p.Name)
				} else if isKeyParameter(p.Name) {
					optionalKeys = append(optionalKeys, p.Name)
				}
			}
			for _, optional := range optionalKeys {
				names := slices.Concat(required, strings.Fields(optional))
				uses = append(uses, s.routeUse(strings.ToUpper(method), routePath, names, s.specIn(operation.Description)))
			}
		}
	}
	return uses
}

func isKeyParameter(name string) bool { return name == "key" || name == "prefix" }

func (s *testServer) specIn(description string) *command.Spec {
	for _, spec := range command.All {
		if rest, found := strings.CutPrefix(description, "Runs "+spec.Name); found && strings.ContainsAny(rest[:1], " .,") {
			return spec
		}
	}
	s.t.Fatalf("no command is named in %q", description)
	return nil
}

func (s *testServer) routeUse(method, routePath string, parameters []string, spec *command.Spec) use {
	route := method + " " + routePath
	return use{
		name: fmt.Sprint(route, parameters), spec: spec, namesKey: slices.ContainsFunc(parameters, isKeyParameter),
		try: func(token, key string) string {
			query := url.Values{}
			for _, name := range parameters {
				query.Set(name, cmp.Or(samples[name], "1"))
				if isKeyParameter(name) {
					query.Set(name, key)
				}
			}
			reply := s.call(token, method, routePath+"?"+query.Encode(), sampleBodies[route])
			if strings.HasPrefix(reply, "-BADCOMMAND") {
				s.t.Errorf("%s needs another sample for a parameter or its body: %s", route, reply)
			}
			return reply
		},
	}
}
