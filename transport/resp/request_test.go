package resp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

var testLimits = Limits{Args: 8, Bytes: 12 << 10, ArgBytes: func([]byte) int { return 8 << 10 }}

// meter is a Memory with a cap, which remembers its peak.
type meter struct{ limit, used, peak int }

func (m *meter) Resize(from, to int) bool {
	if m.used+to-from > m.limit {
		return false
	}
	m.used += to - from
	m.peak = max(m.peak, m.used)
	return true
}

// readAll returns each command quoted, or the name of what happened in its place.
func readAll(source io.Reader, memory *meter) (events []string) {
	r := NewReader(source, testLimits, memory)
	defer r.Release()
	for {
		args, err := r.Next()
		if args == nil && err == nil {
			err = r.Fill()
		}
		switch {
		case args != nil:
			events = append(events, fmt.Sprintf("%q", args))
		case errors.Is(err, ErrTooBig):
			events = append(events, "too big")
		case errors.Is(err, ErrNoMemory):
			events = append(events, "no memory")
		case errors.Is(err, ErrProtocol):
			return append(events, "broken")
		case err != nil:
			return events
		}
	}
}

func encode(args ...string) string {
	buf := AppendArgCount(nil, len(args))
	for _, arg := range args {
		buf = AppendArg(buf, arg)
	}
	return string(buf)
}

func TestReaderParses(t *testing.T) {
	long := strings.Repeat("x", 7<<10)
	for input, want := range map[string][]string{
		encode("a", "", "\r\n") + "*0\r\n" + encode("b"):  {`["a" "" "\r\n"]`, `["b"]`},
		"\r\n\n  a \t b\r\nc\n":                           {`["a" "b"]`, `["c"]`},
		`a "b c\n\x41\"\xZ" 'd\'\n' ""` + "\n":            {`["a" "b c\nA\"xZ" "d'\\n" ""]`},
		"a \"b\n":                                         {"broken"},
		"a \"b\"c\n":                                      {"broken"},
		"*1\r\n$2\r\nabc\r\n":                             {"broken"},
		"*-1\r\n":                                         {"broken"},
		"*1\n":                                            {"broken"},
		"*\r\n":                                           {"broken"},
		"*1\r\n$99999999999999999999\r\n":                 {"broken"},
		"GET / HTTP/1.1\r\na\r\n":                         {"broken"},
		"POST /a b HTTP/1.1\r\na\r\n":                     {"broken"},
		"Host: example\r\na\r\n":                          {"broken"},
		strings.Repeat("x", 13<<10):                       {"broken"},
		"*2\r\n$1\r\na\r\n$1\r\n":                         nil,
		"*1\r\n$9000\r\n":                                 {"too big"},
		encode("a", long+long, "b") + "c\n":               {"too big", `["c"]`},
		encode(long, long, "b") + "c\n":                   {"too big", `["c"]`},
		encode(strings.Split("123456789", "")...) + "c\n": {"too big", `["c"]`},
	} {
		for _, source := range []io.Reader{strings.NewReader(input), iotest.OneByteReader(strings.NewReader(input))} {
			if got := readAll(source, &meter{limit: 1 << 30}); !slices.Equal(got, want) {
				t.Errorf("%.60q: got %v, want %v", input, got, want)
			}
		}
	}
}

func TestReaderSkipsWhatItHasNoMemoryFor(t *testing.T) {
	memory := &meter{limit: firstBufferBytes}
	got := readAll(strings.NewReader(encode("a", strings.Repeat("x", 7<<10), "b")+encode("c")), memory)
	if !slices.Equal(got, []string{"no memory", `["c"]`}) || memory.used != 0 {
		t.Errorf("got %v, and %d bytes were not given back", got, memory.used)
	}
}

func TestDeclaredLengthTakesNoMemory(t *testing.T) {
	memory := &meter{limit: 1 << 30}
	readAll(io.MultiReader(strings.NewReader("*1\r\n$999999999\r\n"), bytes.NewReader(make([]byte, 8<<20))), memory)
	if memory.peak > pipelineBufferBytes {
		t.Errorf("skipping took %d bytes", memory.peak)
	}
}

func TestCommandsSurviveAnySplit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var wire string
		var want []string
		for _, args := range rapid.SliceOf(rapid.SliceOfN(rapid.StringN(0, 300, 1200), 1, 8)).Draw(t, "commands") {
			wire += encode(args...)
			want = append(want, fmt.Sprintf("%q", args))
		}
		var pieces []io.Reader
		for wire != "" {
			n := rapid.IntRange(1, len(wire)).Draw(t, "piece")
			pieces = append(pieces, strings.NewReader(wire[:n]))
			wire = wire[n:]
		}
		if got := readAll(io.MultiReader(pieces...), &meter{limit: 1 << 30}); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

// How the bytes are split must never change what they mean.
func FuzzReader(f *testing.F) {
	for _, seed := range []string{encode("TLOG", "GET", "k"), "a 'b' \"\\x41\"\r\n", "*1\r\n$9000\r\n", "*9\r\n$0\r\n\r\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		whole := readAll(bytes.NewReader(data), &meter{limit: 1 << 30})
		if split := readAll(iotest.OneByteReader(bytes.NewReader(data)), &meter{limit: 1 << 30}); !slices.Equal(whole, split) {
			t.Fatalf("whole: %v\nsplit: %v", whole, split)
		}
	})
}
