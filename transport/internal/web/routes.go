package web

import (
	"net/http"
	"slices"

	"github.com/tidelogdb/tidelog/fsm"
)

// A route stands for one command. openapi.json describes each.
type route struct {
	method, path string
	// command is the command's leading words, and params give the others, in order.
	command string
	params  []param
	// body, if the route takes one, turns it into the last words.
	body  func([]byte) ([][]byte, *fsm.Error)
	reply shape
	// serve, if set, takes the place of server.answer.
	serve func(*server, *call)
}

var (
	keyParam    = param{name: "key"}
	prefixParam = param{name: "prefix"}
	fromParam   = param{name: "from", fallback: "-", bound: true}
	toParam     = param{name: "to", fallback: "+", bound: true}
	limitParam  = option("limit", "LIMIT")
	staleParam  = flag("stale", "STALE")

	scanParams   = []param{keyParam, fromParam, toParam, flag("reverse", "REV"), limitParam}
	filterParams = []param{option("key", "KEY"), option("prefix", "PREFIX")}
	onceParams   = []param{{name: "writer", argument: "id", once: true}, {name: "seq", once: true}}

	retentionParams = []param{option("ttl", "TTL"), option("retain", "RETAIN"), option("maxlen", "MAXLEN"), option("maxahead", "MAXAHEAD")}
	optionParams    = with([]param{option("unit", "UNIT"), flag("signed", "SIGNED"), flag("duplicates", "DUPLICATES")}, retentionParams...)
)

func with(params []param, more ...param) []param { return slices.Concat(params, more) }

// writing returns the parameters of a write to a log.
func writing(params ...param) []param { return slices.Concat([]param{keyParam}, params, onceParams) }

var routes = []route{
	{method: http.MethodPost, path: "/v1/entries", command: "TLOG ADD", body: entryWords, reply: record("t", "added"),
		params: writing(option("ttl", "TTL"), flag("noexpiry", "NOEXPIRY"))},
	{method: http.MethodGet, path: "/v1/entries", command: "TLOG RANGE", params: with(scanParams, staleParam), reply: entriesShape},
	// Both bounds are required, so that a forgotten one deletes nothing.
	{method: http.MethodDelete, path: "/v1/entries", command: "TLOG DELRANGE", reply: okShape,
		params: writing(param{name: "from", bound: true}, param{name: "to", bound: true})},
	{method: http.MethodGet, path: "/v1/page", command: "TLOG PAGE", reply: pageShape,
		params: with(scanParams, option("after", "AFTER"), staleParam)},
	// A cursor can spell out a whole value, which no URL would hold.
	{method: http.MethodPost, path: "/v1/page", command: "TLOG PAGE", params: with(scanParams, staleParam), body: cursorWords, reply: pageShape},
	{method: http.MethodGet, path: "/v1/count", command: "TLOG COUNT", reply: shape{name: "count"},
		params: []param{keyParam, fromParam, toParam, staleParam}},
	{method: http.MethodGet, path: "/v1/buckets", command: "TLOG COUNT", reply: list("buckets", record("start", "count")),
		params: []param{keyParam, fromParam, toParam, {name: "width", keyword: "BUCKET"}, staleParam}},
	{method: http.MethodPost, path: "/v1/trim", command: "TLOG TRIM", params: writing(param{name: "keep", argument: "count"}), reply: okShape},
	{method: http.MethodPost, path: "/v1/cutoff", command: "TLOG TRIMAT", params: writing(param{name: "ts"}), reply: okShape},

	{method: http.MethodGet, path: "/v1/log", command: "TLOG INFO", params: []param{keyParam, staleParam}},
	{method: http.MethodPut, path: "/v1/log", command: "TLOG CREATE", params: writing(optionParams...), reply: okShape},
	{method: http.MethodPatch, path: "/v1/log", command: "TLOG ALTER", params: writing(retentionParams...), reply: okShape},
	{method: http.MethodDelete, path: "/v1/log", command: "TLOG DROP", params: writing(), reply: okShape},
	{method: http.MethodGet, path: "/v1/keys", command: "TLOG KEYS", reply: list("keys", shape{name: "key"}),
		params: []param{option("prefix", "PREFIX"), option("after", "AFTER"), limitParam, staleParam}},
	{method: http.MethodPut, path: "/v1/rule", command: "TLOG RULE SET", reply: okShape,
		params: slices.Concat([]param{prefixParam}, retentionParams, onceParams)},
	{method: http.MethodDelete, path: "/v1/rule", command: "TLOG RULE DEL", reply: shape{name: "deleted"},
		params: slices.Concat([]param{prefixParam}, onceParams)},
	{method: http.MethodGet, path: "/v1/rules", command: "TLOG RULE LIST", reply: list("rules", record("prefix", "options")),
		params: []param{staleParam}},
	{method: http.MethodPost, path: "/v1/writers", command: "ONCE NEW", reply: shape{name: "writer"}},

	{method: http.MethodGet, path: "/v1/history", command: "TX RANGE", reply: list("transactions", transactionShape),
		params: slices.Concat([]param{{name: "start", fallback: "-", bound: true}, {name: "end", fallback: "+", bound: true}}, filterParams, []param{limitParam})},
	{method: http.MethodGet, path: "/v1/tail", command: "TX TAIL", serve: (*server).tail,
		params: with([]param{{name: "after", fallback: "$"}}, filterParams...)},

	{method: http.MethodGet, path: "/v1/status", command: "NODE STATUS"},
	{method: http.MethodGet, path: "/v1/members", command: "ADMIN MEMBERS", params: []param{flag("full", "FULL")}, reply: shape{name: "members"}},
}
