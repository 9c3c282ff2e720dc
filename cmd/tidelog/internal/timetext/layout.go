package timetext

import (
	"fmt"
	"regexp"
	"strings"
)

// A Layout is one way to write a time: a number, or a pattern in the notation of
// strftime. Unlike time.Parse it can find where a time ends within a line, and it
// lets pass what does not change the meaning: a weekday in front, runs of spaces,
// a T before the clock, decimals and a zone after it.
type Layout struct {
	name   string
	number numberKind // If it is notNumber, steps apply.
	steps  []step
	// With %f or %z spelled out, the seconds leave that part to them.
	ownFraction, ownZone bool
}

// A step is a strftime directive, or, if verb is 0, a literal byte.
type step struct {
	verb, literal byte
	packed        bool // It touches another number, so only its width delimits it.
}

func (l *Layout) String() string { return l.name }

// IsNumber reports whether l reads a count since 1970 rather than a date.
func (l *Layout) IsNumber() bool { return l.number != notNumber }

// HasClock reports whether l can read a time of day.
func (l *Layout) HasClock() bool { return l.IsNumber() || l.has("THI") }

// HasYear reports whether l tells the year.
func (l *Layout) HasYear() bool { return l.IsNumber() || l.has("Yy") }

func (l *Layout) has(verbs string) bool {
	for _, s := range l.steps {
		if strings.IndexByte(verbs, s.verb) >= 0 {
			return true
		}
	}
	return false
}

// order returns the parts of the date, in the order in which l has them.
func (l *Layout) order() string {
	var verbs []byte
	for _, s := range l.steps {
		if strings.IndexByte("Yymbd", s.verb) >= 0 {
			verbs = append(verbs, s.verb)
		}
	}
	return string(verbs)
}

var layoutAliases = map[string]string{
	"rfc3339": "%Y-%m-%d %T", "iso8601": "%Y-%m-%d %T", "syslog": "%b %d %T", "apache": "%d/%b/%Y:%T",
	"%s": "unix", "s": "unix", "ms": "unix-ms", "us": "unix-us", "ns": "unix-ns",
}

var (
	goFraction = regexp.MustCompile(`05[.,](0+|9+)`)
	// Longer words go first, since the first that matches is taken.
	fromGo = strings.NewReplacer(
		"2006", "%Y", "January", "%b", "Jan", "%b", "Monday", "%a", "Mon", "%a", "MST", "%z",
		"Z07:00", "%z", "Z0700", "%z", "-07:00", "%z", "-0700", "%z", "-07", "%z", "PM", "%p", "pm", "%p",
		"01", "%m", "02", "%d", "_2", "%d", "15", "%H", "03", "%I", "04", "%M", "05", "%S", "06", "%y",
		"1", "%m", "2", "%d", "3", "%I", "4", "%M", "5", "%S")
	synonyms = strings.NewReplacer("%%", "%%", "%F", "%Y-%m-%d", "%D", "%m/%d/%y", "%R", "%H:%M",
		"%e", "%d", "%B", "%b", "%h", "%b", "%A", "%a", "%Z", "%z", "%:z", "%z", "%-d", "%d", "%-m", "%m", "%-H", "%H")
)

// NewLayout takes a strftime pattern, a layout of Go's time package, or a name:
// unix, unix-ms, unix-us, unix-ns, excel, raw, rfc3339, syslog or apache.
func NewLayout(text string) (*Layout, error) {
	pattern := text
	if alias, ok := layoutAliases[strings.ToLower(text)]; ok {
		pattern = alias
	}
	if kind, ok := numberKinds[strings.ToLower(pattern)]; ok {
		return &Layout{name: text, number: kind}, nil
	}
	if !strings.Contains(pattern, "%") {
		pattern = fromGo.Replace(goFraction.ReplaceAllString(pattern, "05"))
	}
	l := &Layout{name: text}
	if err := l.compile(synonyms.Replace(strings.TrimSpace(pattern))); err != nil {
		return nil, err
	}
	if !l.has("mb") || !l.has("d") {
		return nil, fmt.Errorf("%q has no month and day: write a layout such as '%%d/%%m/%%Y %%H:%%M:%%S', "+
			"or one of unix, unix-ms, unix-us, unix-ns, excel and raw", text)
	}
	l.ownFraction = l.has("f")
	l.ownZone = l.has("z")
	return l, nil
}

func (l *Layout) compile(pattern string) error {
	const (
		numeric = "YymdHIMS"
		others  = "Tfbapz"
	)
	for i := 0; i < len(pattern); i++ {
		s := step{literal: pattern[i]}
		if pattern[i] == '%' {
			i++
			if i == len(pattern) || strings.IndexByte(numeric+others+"%", pattern[i]) < 0 {
				return fmt.Errorf("unknown directive %q: use %%Y %%y %%m %%b %%d %%a %%H %%I %%p %%M %%S %%f %%T %%z",
					pattern[i-1:min(i+1, len(pattern))])
			}
			if pattern[i] != '%' {
				s = step{verb: pattern[i]}
			}
		}
		if n := len(l.steps); n > 0 {
			last := &l.steps[n-1]
			if s.literal == ' ' && last.literal == ' ' {
				continue
			}
			if strings.IndexByte(numeric, s.verb) >= 0 && strings.IndexByte(numeric, last.verb) >= 0 {
				s.packed = true
				last.packed = true
			}
		}
		l.steps = append(l.steps, s)
	}
	return nil
}
