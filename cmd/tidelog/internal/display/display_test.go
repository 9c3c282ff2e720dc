package display

import (
	"bytes"
	"encoding/json"
	"math"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestTextIsShownAsExpected(t *testing.T) {
	for _, test := range []struct{ got, want string }{
		{Escape("é 日本 \ufffd"), "é 日本 \ufffd"},
		{Escape("a\x1b[2J\r\n\t\x7f\xff"), `a\x1b[2J\r\n\t\x7f\xff`},
		{Escape("\u009b\u202e\u2028"), `\u009b\u202e\u2028`},
		{EscapeLines("a\x07\nb"), "a\\x07\nb"},
		{Count(999), "999"},
		{Count(-123456), "-123,456"},
		{Count(math.MinInt64), "-9,223,372,036,854,775,808"},
		{Plural(1, "entry"), "1 entry"},
		{Plural(0, "entry"), "0 entries"},
		{Plural(2000, "row"), "2,000 rows"},
		{Bytes(1023), "1023 B"},
		{Bytes(1<<20 - 1), "1.0 MiB"},
		{Bytes(math.MaxInt64), "8.0 EiB"},
		{Shorten("héllo", 5), "héllo"},
		{Shorten("héllo", 2), "hé..."},
		{ShellWord("jobs/1"), "jobs/1"},
		{ShellWord(""), "''"},
		{ShellWord("a'$(b)c"), `'a'\''$(b)c'`},
		{Bar(0, 10, 4), ""},
		{Bar(1, 1e9, 4), "▏"},
		{Bar(5, 8, 4), "██▌"},
		{Bar(8, 8, 4), "████"},
	} {
		if test.got != test.want {
			t.Errorf("got %q, want %q", test.got, test.want)
		}
	}
}

func TestFormulasAreMadeInertAndNumbersAreNot(t *testing.T) {
	for _, formula := range []string{"=1+1", "+A1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "＝1"} {
		if got := InertCell(formula); got != "'"+formula {
			t.Errorf("%q became %q", formula, got)
		}
	}
	for _, plain := range []string{"", "a=b", "-3.5", "+1e-9"} {
		if got := InertCell(plain); got != plain {
			t.Errorf("%q became %q", plain, got)
		}
	}
}

func TestCellsCannotBreakATable(t *testing.T) {
	var b strings.Builder
	err := WriteTable(&b, [][]string{{"KEY", "N"}, {"a\tb\nc", "1"}, {"d", ""}})
	if want := "KEY      N\na\\tb\\nc  1\nd\n"; err != nil || b.String() != want {
		t.Errorf("got %q, %v; want %q", &b, err, want)
	}
}

func TestProgressIsSilentOffATerminal(t *testing.T) {
	var b bytes.Buffer
	progress := NewProgress(&b, "Importing", 10)
	progress.Set(5)
	progress.Clear()
	if b.Len() > 0 {
		t.Errorf("it wrote %q", &b)
	}
}

func FuzzOutputIsHarmlessAndJSONExact(f *testing.F) {
	for _, seed := range []string{"", "plain", "\"\\\x00\x1b\x7f\n", "\u0085\u202e\u2066😀", "\xc2\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		harmless := func(s string) {
			if !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Bidi_Control) }) {
				t.Errorf("%q is shown as %q", text, s)
			}
		}
		harmless(Escape(text))
		if !utf8.ValidString(text) {
			return
		}
		var line strings.Builder
		if err := WriteJSON(&line, text); err != nil {
			t.Fatal(err)
		}
		for _, encoded := range []string{string(AppendJSONString(nil, text)), strings.TrimSuffix(line.String(), "\n")} {
			harmless(encoded)
			var decoded string
			if err := json.Unmarshal([]byte(encoded), &decoded); err != nil || decoded != text {
				t.Errorf("%q came back from %s as %q, %v", text, encoded, decoded, err)
			}
		}
	})
}
