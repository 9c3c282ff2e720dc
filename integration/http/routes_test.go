package http

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestEveryRouteAnswersOnAFollower(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1)
	a := connect(t, c.Join("--non-voter"))
	a.play(`
		GET /v1/entries?key=k => 200 {"entries":[]}
		GET /v1/log?key=k => 200 {"size":0,"cutoff":"0","min":null,"max":null,"version":0,...}
		POST /v1/entries?key=k {"entries":[{"ts":"30","value":"c"},{"ts":10,"value":"a"},{"ts":"20","value":"b"},{"ts":45,"value":"d"}]} => 200 {"t":1,"added":4}
		POST /v1/entries?key=k {"entries":[{"ts":"30","value":"c"}]} => 200 {"t":1,"added":0}
		GET /v1/entries?key=k&from=10&to=30 => 200 {"entries":[{"ts":"10","value":"a"},{"ts":"20","value":"b"}]}
		GET /v1/entries?key=k&from=-&to=+&reverse&limit=1&stale=true => 200 {"entries":[{"ts":"45","value":"d"}]}
		GET /v1/entries?key=k&to=%2B&reverse=false&limit=1 => 200 {"entries":[{"ts":"10","value":"a"}]}
		GET /v1/page?key=k&limit=1 => 200 {"cursor":"...","entries":[{"ts":"10","value":"a"}]}
		POST /v1/page?key=k&from=45 {} => 200 {"cursor":null,"entries":[{"ts":"45","value":"d"}]}
		GET /v1/count?key=k&from=20 => 200 {"count":3}
		GET /v1/buckets?key=k&width=20 => 200 {"buckets":[{"start":"0","count":1},{"start":"20","count":2},{"start":"40","count":1}]}
		DELETE /v1/entries?key=k&from=45&to=+ => 200 {"ok":true}
		POST /v1/trim?key=k&keep=2 => 200 {"ok":true}
		GET /v1/log?key=k => 200 {"size":2,"cutoff":"20","min":"20","max":"30","version":3,"unit":"ms","signed":false,...}
		POST /v1/cutoff?key=k&ts=21 => 200 {"ok":true}
		GET /v1/entries?key=k => 200 {"entries":[{"ts":"30","value":"c"}]}
		PUT /v1/log?key=o&unit=s&signed&duplicates&ttl=600000&maxlen=5&maxahead=1000 => 200 {"ok":true}
		PUT /v1/log?key=o => 409 {"error":{"code":"EXISTS",...
		PATCH /v1/log?key=o&maxlen=0&retain=3600000 => 200 {"ok":true}
		GET /v1/log?key=o => 200 {...,"unit":"s","signed":true,"duplicates":true,"ttl":600000,"retain":3600000,"maxlen":0,"maxahead":1000}
		POST /v1/entries?key=o {"entries":[{"ts":"99999999999","value":"x"}]} => 422 {"error":{"code":"AHEAD",...
		POST /v1/entries?key=o {"entries":[{"value":"fleeting"}]} => 200 {"t":7,"added":1}
		POST /v1/entries?key=o&noexpiry {"entries":[{"value":"lasting"}]} => 200 {"t":8,"added":1}
		GET /v1/keys => 200 {"keys":[{"key":"k"},{"key":"o"}]}
		GET /v1/keys?after=k => 200 {"keys":[{"key":"o"}]}
		GET /v1/keys?limit=1 => 200 {"keys":[{"key":"k"}]}
		GET /v1/keys?prefix=o => 200 {"keys":[{"key":"o"}]}
		DELETE /v1/log?key=o => 200 {"ok":true}
		GET /v1/history?limit=1 => 200 {"transactions":[{"t":1,"instant_ms":...,"changes":[{"kind":"create","key":"k",...{"kind":"ins","key":"k","value":"d","ts":"45","expires_ms":null}]}]}
		GET /v1/history?start=2&end=4 => 200 {"transactions":[{"t":2,...[{"kind":"delrange","key":"k","from":"45","to":"+"}]},{"t":3,...[{"kind":"cutoff","key":"k","ts":"20"}]}]}
		GET /v1/history?key=o&start=@2020-01-01T00:00:00+01:00 => 200 {"transactions":[{"t":5,..."kind":"alter",..."fleeting",..."expires_ms":1..."lasting",..."expires_ms":null...{"kind":"drop","key":"o"}]}]}
		GET /v1/history?prefix=x => 200 {"transactions":[]}
		GET /v1/status => 200 {...,"name":"n1",...,"raft_state":"follower","raft_leader":"n0",...,"last_t":9,...,"token":{"name":"","rights":"admin","prefix":""}}
		GET /v1/members => 200 {"members":[{...,"name":"n0",...,"role":"leader","reachable":true,...,"name":"n1",...,"role":"nonvoter",...}]}
		GET /v1/members?full => 200 {"members":[{...,"problem":"","condition":"ok","cluster_version":2,"max_cluster_version":2,"heals":0,"scrubbed_ms":...,"set_aside":[]},...}]}
		PUT /v1/rule?prefix=&maxlen=5 => 200 {"ok":true}
		PUT /v1/rule?prefix=%ff&ttl=1000 => 200 {"ok":true}
		GET /v1/rules => 200 {"rules":[{"prefix":"","options":{"unit":"ms","signed":false,...,"maxlen":5,"maxahead":0}},{"prefix_base64":"/w==",..."ttl":1000,...}]}
		DELETE /v1/rule?prefix= => 200 {"deleted":1}
		DELETE /v1/rule?prefix= => 200 {"deleted":0}
		GET /v1/rules => 200 {"rules":[{"prefix_base64":"/w==",...}]}
		GET /v1/rules?stale => 200 {"rules":[{"prefix_base64":"/w==",...}]}`)

	once := fmt.Sprint("d&seq=1&writer=", decode[struct{ Writer uint64 }](a, "POST /v1/writers").Writer)
	a.want("PUT /v1/log?key=d&duplicates", "200 ...",
		insert(once, "1", "v"), `200 {"t":11,"added":1}`, insert(once, "1", "v"), `200 {"t":11,"added":1}`,
		"GET /v1/count?key=d", `200 {"count":1}`,
		insert("d&seq=1&writer=7", "1", "v"), `410 {"error":{"code":"EXPIRED",...`,
		insert("d&ttl=1", "2", "v"), `200 {"t":12,"added":1}`)
	cluster.Eventually(t, "the entry to expire", func() error {
		if got := a.do("GET /v1/count?key=d"); got.body != `{"count":1}` {
			return errors.New(got.body)
		}
		return nil
	})
	a.node.Do("TX", "TRIM", "5")
	a.want("GET /v1/history?start=1", `410 {"error":{"code":"TRUNCATED",...`,
		"GET /v1/tail?after=1", `410 {"error":{"code":"TRUNCATED",...`)
}

func TestABadRequestIsToldItsCauseAndChangesNothing(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	a.want(insert("k", "1", "v"), "200 ...")
	a.play(`
		GET /v1/nothing => 404 ...see /v1/openapi.json...
		PUT /v1/entries => 405 ...takes POST, GET, DELETE...
		GET /v1/trim?key=k&keep=0 => 405 ...takes POST...
		GET /v1/entries => 400 ...the parameter key is missing...
		DELETE /v1/entries?key=k&from=0 => 400 ...the parameter to is missing...
		DELETE /v1/entries?key=k&from=&to= => 400 ...from must be a 64-bit whole number...
		DELETE /v1/log?key=k&from=5 => 400 ...unknown parameter \"from\"...
		DELETE /v1/log?key=k {"from":5} => 400 ...takes no body...
		DELETE /v1/log?key=k&key=j => 400 ...only once...
		DELETE /v1/log?key=k;x => 400 ...bad query...
		DELETE /v1/log?key=k&seq=1 => 400 ...writer and seq must be given together...
		DELETE /v1/log?key=k&seq=1&writer=me => 400 ..."writer must be a whole number...
		POST /v1/trim?key=k&keep=-1 => 400 ..."keep must be a whole number from 0 to 18446744073709551615, not \"-1\""}}
		GET /v1/buckets?key=k&width=0 => 400 ..."width must be a whole number from 1...
		GET /v1/entries?key=k&reverse=yes => 400 ...reverse must be true or false...
		GET /v1/page?key=k&after=nonsense => 400 ...cursor...
		PUT /v1/rule?ttl=5 => 400 ...the parameter prefix is missing...
		PUT /v1/rule?prefix=a&ttl=1d => 400 ..."ttl must be a whole number...
		GET /v1/status?x => 400 ...takes no parameters...
		GET /v1/tail?after=9 => 400 ...in the future...
		PUT /v1/log?key=j&unit=days => 400 ..."unit must be s, ms, us or ns...
		POST /v1/entries?key=k value=v => 400 ...expected JSON like...
		POST /v1/entries?key=k {"entries":[{"ts":2,"value":"good"},{"ts":1e3,"value":"v"}]} => 400 ...ts must be a 64-bit whole number, not \"1e3\"...
		POST /v1/entries?key=k {"entries":[{"ts":2,"value":"good"},{"ts":-1,"value":"v"}]} => 400 ...not created SIGNED...
		POST /v1/entries?key=k {"entries":[{"ts":18446744073709551616,"value":"v"}]} => 400 ...ts must be a 64-bit whole number...
		GET /v1/status => 200 ..."last_t":1,...`)
}

func TestTimestampsAndBytesSurviveJSON(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	a.play(`
		POST /v1/entries?key=u {"entries":[{"ts":18446744073709551615,"value":"max"},{"ts":9007199254740993,"value":"odd"}]} => 200 ...
		GET /v1/entries?key=u => 200 {"entries":[{"ts":"9007199254740993","value":"odd"},{"ts":"18446744073709551615","value":"max"}]}
		GET /v1/buckets?key=u&width=9223372036854775808 => 200 {"buckets":[{"start":"0","count":1},{"start":"9223372036854775808","count":1}]}
		PUT /v1/log?key=s&signed => 200 ...
		POST /v1/entries?key=s {"entries":[{"ts":"-9223372036854775808","value":"min"},{"ts":"9223372036854775807","value":"max"}]} => 200 ...
		GET /v1/log?key=s => 200 {"size":2,"cutoff":"-9223372036854775808","min":"-9223372036854775808","max":"9223372036854775807",...
		DELETE /v1/entries?key=s&from=-&to=-9007199254740993 => 200 ...
		GET /v1/history?start=3 => 200 ..."ts":"-9223372036854775808",..."to":"-9007199254740993"}]}]}`)
	if got := cluster.Show(a.node.Do("TLOG", "GET", "u")); got != "[[max 18446744073709551615] [odd 9007199254740993]]" {
		t.Errorf("RESP reads %s", got)
	}

	var everyByte []byte
	for b := range 256 {
		everyByte = append(everyByte, byte(b))
	}
	encoded := base64.StdEncoding.EncodeToString(everyByte)
	for _, key := range []string{string(everyByte), "", "a/../b c+%&=#", "STALE", "ENTRIES"} {
		query := "?key=" + url.QueryEscape(key)
		sent := `{"entries":[{"ts":1,"value_base64":"` + encoded + `"},` +
			`{"ts":2,"value":"\u0000\"é\ud83c\udf0a\n"},{"ts":3,"value_base64":""}]}`
		read := `{"entries":[{"ts":"1","value_base64":"` + encoded + `"},` +
			`{"ts":"2","value":"\u0000\"é🌊\n"},{"ts":"3","value":""}]}`
		a.want("POST /v1/entries"+query+" "+sent, "200 ...")
		a.want("GET /v1/entries"+query, "200 "+read)
		want := "[[" + string(everyByte) + " 1] [\x00\"é🌊\n 2] [ 3]]"
		if got := cluster.Show(a.node.Do("TLOG", "RANGE", key, "-", "+")); got != want {
			t.Errorf("under %q, RESP reads %q", key, got)
		}
	}
	a.want("GET /v1/keys?prefix=%00%01", `200 {"keys":[{"key_base64":"`+encoded+`"}]}`,
		"GET /v1/history?prefix=%00", `200 ...{"kind":"ins","key_base64":"`+encoded+`","value_base64":"`+encoded+`","ts":"1",...`)
}

func TestPagesHoldEachEntryOnceEvenAmongLongTies(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	walk := func(next func(cursor string) string, first string) (values []string) {
		for p := decode[page](a, first); ; p = decode[page](a, next(*p.Cursor)) {
			for _, e := range p.Entries {
				values = append(values, e.Value)
			}
			if p.Cursor == nil {
				return values
			}
		}
	}
	var short, long []string
	command := []string{"TLOG", "ADD", "short", "ENTRIES"}
	for i := range 250 {
		short = append(short, fmt.Sprintf("%03d?>\u00ff", i))
		command = append(command, short[i], strconv.Itoa(i/40))
	}
	a.node.Do(command...)
	// A cursor needs no escaping.
	inQuery := func(cursor string) string { return "GET /v1/page?key=short&limit=7&after=" + cursor }
	if got := walk(inQuery, "GET /v1/page?key=short"); !slices.Equal(got, short) {
		t.Errorf("the pages held %q", got)
	}
	for _, last := range "cba" {
		long = append(long, strings.Repeat("x", 1<<20-1)+string(last))
		a.node.Do("TLOG", "INS", "long", long[len(long)-1], "1")
	}
	const request = "POST /v1/page?key=long&limit=1&reverse "
	inBody := func(cursor string) string { return request + `{"after":"` + cursor + `"}` }
	if got := walk(inBody, request+"{}"); !slices.Equal(got, long) {
		t.Errorf("the pages held %d long values, or not in order", len(got))
	}
}
