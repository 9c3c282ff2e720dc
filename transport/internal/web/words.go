package web

import (
	"bytes"
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// A param is a query parameter, and the words that it stands for. A value is always
// one word in a place that takes any word, so it cannot pass for a keyword.
type param struct {
	name string
	// keyword, if any, precedes the value, or for a flag stands alone.
	keyword        string
	optional, flag bool
	// argument is what the command calls a value without a keyword, if not name.
	argument string
	// fallback is the value if none is given.
	fallback string
	// A bound may hold a plus sign, which in a query reads as a space.
	bound bool
	// once marks the two that go before the command, after the word ONCE.
	once bool
}

func option(name, keyword string) param { return param{name: name, keyword: keyword, optional: true} }

func flag(name, keyword string) param {
	return param{name: name, keyword: keyword, optional: true, flag: true}
}

func (p param) required() bool { return !p.optional && !p.once && p.fallback == "" }

func (p param) words(query url.Values) (words [][]byte, refusal *fsm.Error) {
	value := query.Get(p.name)
	switch given := query.Has(p.name); {
	case len(query[p.name]) > 1:
		return nil, badRequest("the parameter %s may be given only once", p.name)
	case !given && p.required():
		return nil, badRequest("the parameter %s is missing", p.name)
	case !given && p.fallback != "":
		value = p.fallback
	case !given, p.flag && value == "false":
		return nil, nil
	case p.flag && value != "true" && value != "":
		return nil, badRequest("%s must be true or false, not %s", p.name, command.Quote([]byte(value)))
	case p.bound:
		value = strings.ReplaceAll(value, " ", "+")
	}
	if p.keyword != "" {
		words = append(words, []byte(p.keyword))
	}
	if !p.flag {
		words = append(words, []byte(value))
	}
	return words, nil
}

// words returns the command that a request stands for.
func (rt *route) words(rawQuery string, body []byte) ([][]byte, *fsm.Error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, badRequest("bad query: %v", err)
	}
	if refusal := rt.checkNames(query); refusal != nil {
		return nil, refusal
	}
	words := bytes.Fields([]byte(rt.command))
	var once, stale, last [][]byte
	for _, p := range rt.params {
		switch more, refusal := p.words(query); {
		case refusal != nil:
			return nil, refusal
		case p.once:
			once = append(once, more...)
		case p == staleParam: // is the very last word
			stale = more
		default:
			words = append(words, more...)
		}
	}
	switch len(once) {
	case 1:
		return nil, badRequest("writer and seq must be given together")
	case 2:
		once = slices.Insert(once, 0, []byte("ONCE"))
	}
	if rt.body != nil {
		var refusal *fsm.Error
		if last, refusal = rt.body(body); refusal != nil {
			return nil, refusal
		}
	} else if len(body) > 0 {
		return nil, badRequest("%s %s takes no body; its parameters go in the query", rt.method, rt.path)
	}
	words = slices.Concat(once, words, last, stale)
	size := 0
	for _, word := range words { // all of them count, as they do over RESP
		size += len(word)
	}
	if size > fsm.MaxCommandBytes {
		return nil, errCommandTooBig
	}
	return words, nil
}

// reword puts a problem with the command's words in terms of the route's parameters.
func (rt *route) reword(err *command.ParseError) *fsm.Error {
	reworded := command.ParseError{Code: fsm.BadCommand, Argument: err.Argument, Problem: err.Problem} // also in place of Redis's ERR
	if err.Code == fsm.TooBig {
		reworded.Code = fsm.TooBig
	}
	for _, p := range rt.params {
		if err.Argument != "" && err.Argument == cmp.Or(p.keyword, p.argument) {
			reworded.Argument = p.name
		}
	}
	return reworded.Refusal()
}

// checkNames refuses unknown parameters, since a misspelt one would widen a request.
func (rt *route) checkNames(query url.Values) *fsm.Error {
	var known []string
	for _, p := range rt.params {
		known = append(known, p.name)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if len(known) == 0 {
			return badRequest("%s takes no parameters", rt.path)
		} else if !slices.Contains(known, name) {
			return badRequest("unknown parameter %s; there are %s", command.Quote([]byte(name)), strings.Join(known, ", "))
		}
	}
	return nil
}
