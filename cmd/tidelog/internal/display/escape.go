// Package display shows data to people: text that cannot drive their
// terminal, readable quantities, tables, bar charts and progress.
package display

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape spells out whatever a terminal would act on instead of showing:
// control characters, line breaks, text direction overrides and invalid UTF-8.
func Escape(s string) string {
	var b strings.Builder
	b.Grow(len(s))
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '\n':
			b.WriteString(`\n`)
		case r == '\r':
			b.WriteString(`\r`)
		case r == '\t':
			b.WriteString(`\t`)
		case size == 1 && (r == utf8.RuneError || unicode.IsControl(r)):
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case drivesTerminal(r):
			fmt.Fprintf(&b, `\u%04x`, r)
		default:
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

func drivesTerminal(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// EscapeLines is Escape for a message whose line breaks are meant.
func EscapeLines(s string) string {
	lines := strings.Split(s, "\n")
	for i, line := range lines {
		lines[i] = Escape(line)
	}
	return strings.Join(lines, "\n")
}

var plainNumber = regexp.MustCompile(`^[+-]?\d+(\.\d+)?([eE][+-]?\d+)?$`)

// InertCell puts an apostrophe before text that a spreadsheet would run as a formula.
func InertCell(text string) string {
	first, _ := utf8.DecodeRuneInString(strings.TrimLeft(text, " \x00"))
	if strings.ContainsRune("=+-@\t\r\n＝＋－＠", first) && !plainNumber.MatchString(text) {
		return "'" + text
	}
	return text
}
