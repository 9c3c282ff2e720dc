package web

import (
	"net/url"
	"slices"
	"testing"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// Whatever a query holds, it runs the route's command on the key that it names, and
// no value turns into an option.
func FuzzQuery(f *testing.F) {
	for i := range routes {
		for _, query := range []string{
			"", "key=k", "key=STALE&from=-&to=+", "key=BEHIND&ttl=5&writer=1&seq=2", "key=%ff%00&stale&reverse=true&limit=3", "key=k&writer=x&seq=0", "key=k&keep=1", "key=k&ts=1",
			"prefix=TTL&ttl=1", "prefix=", "key=k&width=2", "prefix=STALE&after=STALE", "key=k&after=STALE", "key=k&limit=1+REV", "after=1+BLOCK+0", "key=a&key=b", "key=%zz", "a;b",
		} {
			f.Add(uint8(i), query)
		}
	}
	f.Fuzz(func(t *testing.T, index uint8, rawQuery string) {
		rt := &routes[int(index)%len(routes)]
		var body []byte
		if rt.body != nil {
			body = []byte(map[string]string{"/v1/entries": `{"entries": [{"value": "STALE"}]}`, "/v1/page": `{"after": "STALE"}`}[rt.path])
		}
		words, refusal := rt.words(rawQuery, body)
		if refusal != nil {
			return
		}
		var request command.Request
		if refusal := request.Parse(words); refusal != nil {
			if told := rt.reword(refusal); told.Message == "" || told.Code != fsm.BadCommand && told.Code != fsm.TooBig {
				t.Fatalf("%v became %v", refusal, told)
			}
			return
		}
		query := must(url.ParseQuery(rawQuery))
		on := func(name string) bool { return query.Has(name) && query.Get(name) != "false" }
		c := request.Command
		got := []bool{request.Stale, c.Reverse, c.Options.Signed, c.Options.Duplicates, c.Once.Seq != 0, request.Behind, request.Block != 0}
		want := []bool{on("stale"), on("reverse"), on("signed"), on("duplicates"), query.Has("seq"), false, false}
		if request.Spec != specOf(rt) || c.Key != query.Get("key")+query.Get("prefix") || !slices.Equal(got, want) {
			t.Fatalf("%s %s?%s ran %q", rt.method, rt.path, rawQuery, words)
		}
	})
}
