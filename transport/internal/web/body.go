package web

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// bodyReader takes a body's JSON token by token, and remembers its first error.
// Unlike json.Unmarshal it lets no repeated or misspelt name pass, and stops at a
// limit before it has built what lies past it.
type bodyReader struct {
	tokens *json.Decoder
	err    error
}

// readBody calls member for each name in the object that a body must be.
func readBody(body []byte, example string, member func(r *bodyReader, name string) (known bool)) *fsm.Error {
	r := &bodyReader{tokens: json.NewDecoder(bytes.NewReader(body))}
	r.tokens.UseNumber()
	if !utf8.Valid(body) || hasLoneSurrogate(body) { // the decoder would silently replace either
		return badRequest("the body is not valid UTF-8 text; send other bytes as value_base64")
	}
	r.object(func(name string) bool { return member(r, name) })
	if _, err := r.tokens.Token(); !errors.Is(err, io.EOF) {
		r.fail("there is more after the object")
	}
	if refusal, ok := errors.AsType[*fsm.Error](r.err); ok || r.err == nil {
		return refusal
	}
	return badRequest("bad body near byte %d: %v; expected JSON like %s", r.tokens.InputOffset(), r.err, example)
}

func (r *bodyReader) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
	}
}

func (r *bodyReader) next() (token json.Token) {
	if r.err == nil {
		token, r.err = r.tokens.Token()
		if errors.Is(r.err, io.EOF) {
			r.err = errors.New("it ends early")
		}
	}
	return token
}

// each calls item for everything between a pair of brackets.
func (r *bodyReader) each(opening json.Delim, item func()) {
	if r.next() != opening {
		r.fail("missing %v", opening)
	}
	for r.err == nil && r.tokens.More() {
		item()
	}
	r.next()
}

func (r *bodyReader) object(member func(name string) (known bool)) {
	seen := map[string]bool{}
	r.each('{', func() {
		name := r.text("a name")
		if seen[name] {
			r.fail("%s is given twice", name)
			return
		}
		seen[name] = true
		if !member(name) {
			r.fail("unknown name %s", command.Quote([]byte(name)))
		}
	})
}

func (r *bodyReader) text(what string) string {
	text, ok := r.next().(string)
	if !ok {
		r.fail("%s must be a string", what)
	}
	return text
}

// hasLoneSurrogate looks for an escape that is half of a UTF-16 pair.
func hasLoneSurrogate(body []byte) bool {
	escape := func(at int) rune {
		if at+6 > len(body) || body[at] != '\\' || body[at+1] != 'u' {
			return 0
		}
		code, _ := strconv.ParseUint(string(body[at+2:at+6]), 16, 16) // the decoder reports bad digits
		return rune(code)
	}
	for i := 0; i < len(body); i++ {
		if body[i] != '\\' {
			continue
		}
		if r := escape(i); utf16.IsSurrogate(r) {
			i += 6
			if utf16.DecodeRune(r, escape(i)) == utf8.RuneError {
				return true
			}
		}
		i++
	}
	return false
}

// entryWords reads the entries of an insert.
func entryWords(body []byte) ([][]byte, *fsm.Error) {
	const example = `{"entries": [{"ts": "1700000000000", "value": "hello"}]}`
	words := [][]byte{[]byte("ENTRIES")}
	size := 0
	refusal := readBody(body, example, func(r *bodyReader, name string) bool {
		if name != "entries" {
			return false
		}
		r.each('[', func() {
			value, ts := r.entry()
			words = append(words, value, ts)
			size = size + len(value) + len(ts)
			if len(words)/2 > fsm.MaxEntries || size > fsm.MaxCommandBytes {
				r.err = errCommandTooBig
			}
		})
		return true
	})
	if refusal == nil && len(words) == 1 {
		refusal = badRequest("the body has no entries; expected JSON like %s", example)
	}
	return words, refusal
}

func (r *bodyReader) entry() (value, ts []byte) {
	ts = []byte("*")
	values := 0
	r.object(func(name string) bool {
		switch name {
		case "value":
			value = []byte(r.text(name))
			values++
		case "value_base64":
			decoded, err := base64.StdEncoding.DecodeString(r.text(name))
			value = decoded
			values++
			if err != nil {
				r.fail("%s: %w", name, err)
			}
		case "ts":
			switch token := r.next().(type) {
			case string:
				ts = []byte(token)
			case json.Number:
				ts = []byte(token)
			default:
				r.fail("ts must be a whole number, or a string of one")
			}
		default:
			return false
		}
		return true
	})
	if values != 1 {
		r.fail("an entry needs either value or value_base64")
	}
	return value, ts
}

// cursorWords reads where a page starts.
func cursorWords(body []byte) (words [][]byte, refusal *fsm.Error) {
	refusal = readBody(body, `{"after": "CURSOR"}`, func(r *bodyReader, name string) bool {
		if name == "after" {
			words = [][]byte{[]byte("AFTER"), []byte(r.text(name))}
		}
		return name == "after"
	})
	return words, refusal
}
