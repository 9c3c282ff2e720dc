package web

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
)

const jsonType = "application/json"

// encoder is the fsm.Sink that writes one line of JSON for each reply, in memory
// that does not depend on the reply's length.
type encoder struct {
	*stream
	root shape
	// open are the arrays and maps that still lack items, outermost first.
	open []container
	// ended, if set, is called after each reply's line.
	ended func()
}

type container struct {
	shape
	next, items int
	// A map takes its items' names from the reply. key is the latest, if keyed.
	isMap, keyed bool
	key          string
}

func (c *container) isObject() bool { return c.isMap || c.fields != nil }

// slot returns the shape of the next item.
func (e *encoder) slot() shape {
	if len(e.open) == 0 {
		return e.root
	}
	switch c := &e.open[len(e.open)-1]; {
	case c.isMap:
		return shape{name: c.key}
	case c.next < len(c.fields):
		return c.fields[c.next]
	case c.fields != nil:
		e.err = fmt.Errorf("a reply has %d items, of which %d have names", c.items, len(c.fields))
	case c.item != nil:
		return *c.item
	}
	return shape{}
}

// boxed reports whether the next item needs an object to itself.
func (e *encoder) boxed() bool {
	return (len(e.open) == 0 || !e.open[len(e.open)-1].isObject()) && e.slot().name != ""
}

// begin writes what comes before an item.
func (e *encoder) begin(suffix string) {
	if len(e.open) > 0 && e.open[len(e.open)-1].next > 0 {
		e.put(",")
	}
	if e.boxed() {
		e.put("{")
	}
	if name := e.slot().name; name != "" {
		e.buf = append(appendString(e.buf, name+suffix), ':')
	}
}

// end writes what comes after an item, and closes the containers that it completes.
func (e *encoder) end() {
	if e.boxed() {
		e.put("}")
	}
	if len(e.open) == 0 {
		e.put("\n")
		if e.ended != nil {
			e.ended()
		}
	} else {
		c := &e.open[len(e.open)-1]
		c.next++
		c.keyed = false
		e.closeIfFull()
	}
	e.spill()
}

func (e *encoder) push(c container) {
	e.begin("")
	if c.isObject() {
		e.put("{")
	} else {
		e.put("[")
	}
	e.open = append(e.open, c)
	e.closeIfFull()
}

func (e *encoder) closeIfFull() {
	c := &e.open[len(e.open)-1]
	switch {
	case c.next < c.items:
		return
	case c.isObject():
		e.put("}")
	default:
		e.put("]")
	}
	e.open = e.open[:len(e.open)-1]
	e.end()
}

func (e *encoder) literal(text string) {
	e.begin("")
	e.put(text)
	e.end()
}

func (e *encoder) OK()         { e.literal("true") }
func (e *encoder) Null()       { e.literal("null") }
func (e *encoder) NullArray()  { e.Null() }
func (e *encoder) Array(n int) { e.push(container{shape: e.slot(), items: n}) }
func (e *encoder) Map(n int)   { e.push(container{isMap: true, items: n}) }

func (e *encoder) Error(refusal *fsm.Error) { e.err = refusal }

func (e *encoder) Number(n uint64) {
	if isFlag(e.slot().name) {
		e.literal(strconv.FormatBool(n != 0))
	} else {
		e.literal(strconv.FormatUint(n, 10))
	}
}

// Timestamp writes a string, since JavaScript rounds numbers past 2^53.
func (e *encoder) Timestamp(ts storage.Timestamp, signed bool) {
	e.begin("")
	e.put(`"`)
	if signed {
		e.buf = strconv.AppendInt(e.buf, int64(ts), 10)
	} else {
		e.buf = strconv.AppendUint(e.buf, uint64(ts), 10)
	}
	e.put(`"`)
	e.end()
}

var entryShape = record("ts", "value")

func (e *encoder) Entry(value []byte, ts storage.Timestamp, signed bool) {
	e.push(container{shape: entryShape, items: 2})
	e.Timestamp(ts, signed)
	e.Bytes(value)
}

func (e *encoder) Text(text string) {
	if len(e.open) > 0 {
		switch c := &e.open[len(e.open)-1]; {
		case c.isMap && !c.keyed:
			c.key = text
			c.keyed = true
			return
		case c.next == 0 && c.kinds[text] != nil:
			c.fields = c.kinds[text]
		}
	}
	e.Bytes([]byte(text))
}

func (e *encoder) Bytes(b []byte) {
	if isBinary(e.slot().name) && !utf8.Valid(b) {
		e.begin("_base64")
		e.buf = append(base64.StdEncoding.AppendEncode(append(e.buf, '"'), b), '"')
	} else {
		e.begin("")
		e.buf = appendString(e.buf, string(b))
	}
	e.end()
}

// appendString appends a JSON string. Beyond what JSON asks, it escapes the control
// characters that a terminal would obey, and all that could pass for a line's end.
func appendString(dst []byte, text string) []byte {
	dst = append(dst, '"')
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		case r == '\t':
			dst = append(dst, `\t`...)
		case r < ' ' || r >= 0x7f && r < 0xa0 || r == '\u2028' || r == '\u2029':
			const hex = "0123456789abcdef"
			dst = append(dst, '\\', 'u', hex[r>>12], hex[r>>8&15], hex[r>>4&15], hex[r&15])
		default:
			dst = utf8.AppendRune(dst, r)
		}
	}
	return append(dst, '"')
}
