package http

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// examples are uses of routes, under the least right that each needs. KEY stands for
// a key. The tests of package transport try every route with every kind of token.
var examples = map[string][]string{
	"read": {
		"GET /v1/entries?key=KEY",
		"GET /v1/entries?key=KEY&stale",
		"GET /v1/page?key=KEY",
		"POST /v1/page?key=KEY {}",
		"GET /v1/count?key=KEY",
		"GET /v1/buckets?key=KEY&width=1",
		"GET /v1/log?key=KEY",
		"GET /v1/keys",
		"GET /v1/keys?prefix=KEY",
		"GET /v1/keys?prefix=t&after=a&stale",
		"GET /v1/history",
		"GET /v1/history?key=KEY",
		"GET /v1/history?prefix=KEY",
		"GET /v1/history?prefix=t",
		"GET /v1/tail?after=0",
		"GET /v1/tail?after=0&key=KEY",
		"GET /v1/tail?after=0&prefix=KEY",
		"GET /v1/status",
	},
	"write": {
		"PUT /v1/log?key=KEY",
		insert("KEY", "5", "v"),
		"POST /v1/cutoff?key=KEY&ts=2",
		"POST /v1/trim?key=KEY&keep=0",
		"DELETE /v1/entries?key=KEY&from=-&to=+",
		"PATCH /v1/log?key=KEY&maxlen=1",
		"DELETE /v1/log?key=KEY",
		"POST /v1/writers",
	},
	"admin": {"GET /v1/members"},
}

// rights are the keys of examples, weakest first.
var rights = []string{"read", "write", "admin"}

func withKey(example, key string) string { return strings.Replace(example, "KEY", key, 1) }

// allExamples adds each route that has none, without parameters: the guards come first.
func (a api) allExamples(key string) (all []string) {
	for _, right := range rights {
		for _, example := range examples[right] {
			all = append(all, withKey(example, key))
		}
	}
	for _, operation := range a.operations {
		if !slices.ContainsFunc(all, func(example string) bool { return strings.HasPrefix(example+"?", operation+"?") }) {
			all = append(all, operation)
		}
	}
	return all
}

func (a api) as(token string) api { return a.with("Authorization", "Bearer "+token) }

// startWithTokens starts a node with a token for each right, and "team-read" and
// "team-write" for the prefix team/.
func startWithTokens(t *testing.T) (a api, tokens map[string]string, authFile string) {
	t.Helper()
	tokens = map[string]string{}
	authFile = filepath.Join(t.TempDir(), "tokens")
	for _, name := range append(rights, "team-read", "team-write") {
		right, confined := strings.CutPrefix(name, "team-")
		args := []string{"token", name, "--auth-file", authFile, "--rights", right}
		if confined {
			args = append(args, "--prefix", "team/")
		}
		tokens[name] = strings.TrimSpace(cluster.Succeed(t, args...))
	}
	c := cluster.New(t, 1, "--auth-file", authFile)
	c.Token = tokens["admin"]
	c.StartAll()
	return connect(t, c.Nodes[0]), tokens, authFile
}

const (
	noAuth    = `401 {"error":{"code":"NOAUTH",...`
	wrongPass = `401 {"error":{"code":"WRONGPASS",...`
	noPerm    = `403 {"error":{"code":"NOPERM",...`
)

func TestNoRouteGetsPastAMissingWeakOrConfinedToken(t *testing.T) {
	t.Parallel()
	a, tokens, _ := startWithTokens(t)
	conn := a.node.Dial()
	for _, line := range []string{
		"TLOG INS teasecret secret 1",
		"MULTI",
		"TLOG INS secret secret 1",
		"TLOG INS team/a open 1",
		"TLOG INS zsecret secret 1",
		"EXEC",
	} {
		_, err := conn.Try(strings.Fields(line)...)
		must(t, err)
	}
	for _, example := range a.allExamples("team/a") {
		a.want(example, noAuth)
		a.with("Cookie", "token="+tokens["admin"]).want(example, noAuth)
		for _, header := range []string{
			"Bearer",
			"Bearer wrong",
			"Bearer " + tokens["admin"] + "x",
			"Basic " + tokens["admin"],
			tokens["admin"],
		} {
			a.with("Authorization", header).want(example, wrongPass)
		}
	}
	for name, token := range tokens {
		has, confined := strings.CutPrefix(name, "team-")
		for level, right := range rights {
			for _, example := range examples[right] {
				switch {
				case level > slices.Index(rights, has):
					a.as(token).want(withKey(example, "team/a"), noPerm)
				case !confined:
				case strings.Contains(example, "KEY"):
					for _, key := range []string{"secret", "Team/a", "xteam/a", "team0", "team%252Fa"} {
						a.as(token).want(withKey(example, key), noPerm)
						if right == "write" {
							a.as(token).want(withKey(example, key+"&writer=1&seq=1"), noPerm)
						}
					}
				default:
					if r := a.as(token).do(example); r.status != "200" || strings.Contains(r.body, "secret") {
						t.Errorf("%s saw %s in %s", name, r, example)
					}
				}
			}
		}
	}
	a.as(tokens["team-read"]).want(
		"GET /v1/keys", `200 {"keys":[{"key":"team/a"}]}`, "GET /v1/tail?after=0", `200 data: {"t":2,..."open"...`,
		"GET /v1/entries?key=team/../secret", `200 {"entries":[]}`,
		"GET /v1/status", `200 ..."last_t":2,..."token":{"name":"team-read","rights":"read","prefix":"team/"}}`)

	// The refusals above mean something only if the right token gets each example through.
	for right, name := range map[string]string{"read": "team-read", "write": "team-write", "admin": "admin"} {
		for _, example := range examples[right] {
			a.as(tokens[name]).want(withKey(example, "team/a"), "200 ...")
		}
	}
}

func TestRevokingATokenEndsItsTail(t *testing.T) {
	t.Parallel()
	a, tokens, authFile := startWithTokens(t)
	revoked := a.as(tokens["team-read"]).tail("")
	kept := a.as(tokens["read"]).tail("")
	// With this the tails are past their first round.
	a.node.Do("TLOG", "INS", "team/a", "before", "1")
	revoked.wantValues("before")
	text, err := os.ReadFile(authFile)
	must(t, err)
	lines := slices.Collect(strings.Lines(string(text)))
	lines = slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "team-read") })
	must(t, os.WriteFile(authFile, []byte(strings.Join(lines, "")), 0o600))
	a.node.Signal(syscall.SIGHUP)
	revoked.wantRefusal(`"code":"NO`) // NOPERM while it waits, and NOAUTH between two rounds
	a.node.Do("TLOG", "INS", "team/a", "after", "2")
	kept.wantValues("before", "after")
}

func TestAnotherOriginOrHostGetsNothingWithOrWithoutTokens(t *testing.T) {
	t.Parallel()
	withTokens, tokens, _ := startWithTokens(t)
	for _, a := range []api{startOne(t), withTokens.as(tokens["admin"])} {
		own := a.node.HTTPAddr
		_, port, _ := strings.Cut(own, ":")
		rebound := "rebound.example:" + port
		for _, headers := range [][]string{
			{"Origin", "http://other.example"}, {"Origin", "null"},
			{"Origin", "http://127.0.0.1"}, {"Origin", "http://localhost:" + port},
			{"Origin", "http://" + own + ".other.example"}, {"Sec-Fetch-Site", "cross-site"},
			{"Sec-Fetch-Site", "same-site", "Origin", "http://" + own},
			{"Host", rebound}, {"Host", rebound, "Origin", "http://" + rebound, "Sec-Fetch-Site", "same-origin"},
			{"Host", "localhost.other.example"}, {"Host", "127.0.0.1.other.example"}, {"Host", rebound, "X-Forwarded-Host", own},
		} {
			for _, example := range append(a.allExamples("k"), "OPTIONS /v1/entries?key=k") {
				r := a.with(headers...).do(example)
				if !matches(r.String(), noPerm) || r.header.Get("Access-Control-Allow-Origin") != "" {
					t.Errorf("%s with %q gave %s", example, headers, r)
				}
			}
		}
		a.with("Host", rebound).want("GET /", "403 ...--http-host...")
		a.with("Origin", "http://other.example").want("GET /metrics", noPerm)
		a.want("GET /v1/status", `200 ..."last_t":0,...`)
		for _, headers := range [][]string{
			{"Origin", "http://" + own}, {"Sec-Fetch-Site", "none"}, {"Host", "LocalHost:" + port}, {"Host", "[::1]:" + port},
			{"Sec-Fetch-Site", "same-origin", "Origin", "https://proxy.example"},
		} {
			a.with(headers...).want(insert("k", "1", "v"), "200 ...")
		}
	}
	named := startOne(t, "--http-host", "logs.example")
	named.with("Host", "Logs.Example.:443").want("GET /v1/keys", "200 ...")
	named.with("Host", "www.logs.example").want("GET /v1/keys", noPerm, "GET /metrics", noPerm)
}

func TestTheConsoleIsServedWithoutATokenUnderAStrictPolicy(t *testing.T) {
	t.Parallel()
	a, _, _ := startWithTokens(t)
	for path, kind := range map[string]string{
		"/":                  "text/html",
		"/console/main.js":   "text/javascript",
		"/console/theme.css": "text/css",
	} {
		r := a.fetch("GET " + path)
		policy := r.header.Get("Content-Security-Policy")
		if r.status != "200" || !strings.HasPrefix(r.header.Get("Content-Type"), kind) ||
			!matches(policy, "default-src 'none'; ...frame-ancestors 'none'...") {
			t.Errorf("%s gave %s, with %v", path, r.status, r.header)
		}
		if again := a.with("If-None-Match", r.header.Get("ETag")).fetch("GET " + path); again.status != "304" {
			t.Errorf("%s was sent again, with %s", path, again.status)
		}
	}
}
