package timetext

import (
	"slices"
	"strings"
	"time"
)

// A Reading is what a time's text says, which may be incomplete or impossible.
type Reading struct {
	year, month, day     int
	hour, minute, second int
	nanos, digits        int
	offsetSeconds        int
	zoneName             string // Such as CET, which is an offset only in a known place.

	hasYear, hasClock, hasOffset bool
	tooFine                      bool // There are digits below the nanosecond.

	isNumber bool
	number   Moment
}

// HasClock reports whether r has a time of day.
func (r *Reading) HasClock() bool { return r.hasClock || r.isNumber }

// Valid reports whether the calendar has such a date and time.
func (r *Reading) Valid() bool {
	if r.isNumber {
		return true
	}
	year := r.year
	if !r.hasYear {
		year = 2000 // A leap year, so that February 29 is in.
	}
	if r.month < 1 || r.month > 12 || r.day < 1 || r.hour > 23 || r.minute > 59 || r.second > 60 {
		return false
	}
	return r.day <= 28 || time.Date(year, time.Month(r.month), r.day, 0, 0, 0, 0, time.UTC).Day() == r.day
}

// Scan reads a time at the start of text, and returns its length in bytes, or 0
// if the text has another shape.
func (l *Layout) Scan(text string) (Reading, int) {
	if l.IsNumber() {
		return scanNumber(text, l.number)
	}
	s := scanner{layout: l, rest: text}
	if l.steps[0].verb != 'a' && s.name(weekdays) > 0 && !s.spaces() {
		return Reading{}, 0
	}
	for i, step := range l.steps {
		next := byte(0)
		if i+1 < len(l.steps) {
			next = l.steps[i+1].verb
		}
		if s.rest == "" && next == 'T' && i+2 == len(l.steps) {
			break // A date alone, as spreadsheets write midnight.
		}
		if !s.step(step, next) {
			return Reading{}, 0
		}
	}
	if s.rest != "" && isDigit(s.rest[0]) {
		return Reading{}, 0
	}
	return s.Reading, len(text) - len(s.rest)
}

// Read is Scan for a text that must hold nothing else.
func (l *Layout) Read(text string) (Reading, bool) {
	reading, n := l.Scan(text)
	return reading, n > 0 && n == len(text)
}

// IsClock reports whether text is a time of day, without a date.
func IsClock(text string) bool {
	s := scanner{layout: new(Layout), rest: text}
	return s.clock() && s.rest == ""
}

var (
	weekdays = []string{"sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"}
	months   = []string{"january", "february", "march", "april", "may", "june", "july",
		"august", "september", "october", "november", "december"}
)

// A scanner's methods consume a part of a time and report whether it was there.
type scanner struct {
	Reading
	layout *Layout
	rest   string
	// detached is set while an optional part is sought beyond a space, where it
	// might be the first word of a message instead.
	detached bool
}

func (s *scanner) step(step step, next byte) bool {
	width := 1
	if step.packed {
		width = 2
	}
	switch step.verb {
	case 'Y':
		s.hasYear = true
		return s.integer(&s.year, 4, 4)
	case 'y':
		ok := s.integer(&s.year, 2, 2)
		s.hasYear = true
		s.year = 1969 + (s.year+31)%100 // As in POSIX: 1969 to 2068.
		return ok
	case 'm':
		return s.integer(&s.month, width, 2)
	case 'b':
		s.month = s.name(months)
		return s.month > 0
	case 'd':
		return s.integer(&s.day, width, 2)
	case 'a':
		return s.name(weekdays) > 0
	case 'H', 'I':
		s.hasClock = true
		return s.integer(&s.hour, width, 2)
	case 'M':
		return s.integer(&s.minute, 2, 2)
	case 'S':
		return s.seconds() && (s.layout.has("p") || s.afterClock())
	case 'f':
		return s.decimals() && s.afterClock()
	case 'T':
		return s.clock()
	case 'p':
		return s.meridiem()
	case 'z':
		return s.zone()
	}
	if step.literal == ' ' {
		return s.spaces() || (next == 'T' || next == 'H') && (s.take("T") || s.take("t") || s.take("_"))
	}
	return s.take(string([]byte{step.literal}))
}

func (s *scanner) take(prefix string) (ok bool) {
	s.rest, ok = strings.CutPrefix(s.rest, prefix)
	return ok
}

// spaces also takes a comma before them, as in "Jan 31, 2026".
func (s *scanner) spaces() bool {
	word := strings.TrimPrefix(s.rest, ",")
	rest := strings.TrimLeft(word, " \t\u00a0\u202f")
	if len(rest) == len(word) {
		return false
	}
	s.rest = rest
	return true
}

func (s *scanner) integer(into *int, minDigits, maxDigits int) bool {
	value := 0
	n := 0
	for ; n < maxDigits && n < len(s.rest) && isDigit(s.rest[n]); n++ {
		value = 10*value + int(s.rest[n]-'0')
	}
	if n < minDigits {
		return false
	}
	*into = value
	s.rest = s.rest[n:]
	return true
}

// name returns the position, from 1, of the name that the next word abbreviates.
func (s *scanner) name(names []string) int {
	word := leading(s.rest, isLetter)
	if len(word) < 3 {
		return 0
	}
	for i, name := range names {
		if len(word) <= len(name) && strings.EqualFold(word, name[:len(word)]) {
			s.rest = s.rest[len(word):]
			return i + 1
		}
	}
	return 0
}

func (s *scanner) clock() bool {
	s.hasClock = true
	if !s.integer(&s.hour, 1, 2) || !s.take(":") || !s.integer(&s.minute, 2, 2) {
		return false
	}
	if len(s.rest) > 1 && isDigit(s.rest[1]) && s.take(":") && !s.seconds() {
		return false
	}
	return s.afterClock()
}

func (s *scanner) seconds() bool {
	if !s.integer(&s.second, 2, 2) {
		return false
	}
	if s.layout.ownFraction || s.rest == "" {
		return true
	}
	// A comma or a colon may as well begin the line's next field.
	digits := leading(s.rest[1:], isDigit)
	after := s.rest[1+len(digits):]
	usual := len(digits)%3 == 0 && !strings.HasPrefix(after, ",") && !strings.HasPrefix(after, ".")
	endsWord := after == "" || strings.IndexByte(" \t]Z+", after[0]) >= 0
	if mark := s.rest[0]; digits != "" && (mark == '.' || mark == ',' && (usual || endsWord) || mark == ':' && usual) {
		s.rest = s.rest[1:]
		s.decimals()
	}
	return true
}

func (s *scanner) decimals() bool {
	digits := leading(s.rest, isDigit)
	s.rest = s.rest[len(digits):]
	s.digits = len(digits)
	s.nanos, s.tooFine = nanosOf(digits)
	return digits != ""
}

// nanosOf converts the decimals of a second.
func nanosOf(decimals string) (nanos int, tooFine bool) {
	for i := range 9 {
		nanos *= 10
		if i < len(decimals) {
			nanos += int(decimals[i] - '0')
		}
	}
	return nanos, len(strings.TrimRight(decimals, "0")) > 9
}

// afterClock takes AM or PM and a zone, if they are there.
func (s *scanner) afterClock() bool {
	if !s.layout.has("p") {
		s.optional((*scanner).meridiem)
	}
	if !s.layout.ownZone {
		s.optional((*scanner).zone)
	}
	return true
}

func (s *scanner) optional(part func(*scanner) bool) {
	before := s.rest
	s.detached = !strings.HasPrefix(s.rest, ",") && s.spaces()
	if !part(s) {
		s.rest = before
	}
	s.detached = false
}

func (s *scanner) meridiem() bool {
	if s.rest == "" || s.hour < 1 || s.hour > 12 {
		return false
	}
	half := s.rest[0] | 0x20
	if half != 'a' && half != 'p' {
		return false
	}
	for _, ending := range [...]string{"m", ".m.", ".m", ". m.", ".\u00a0m.", ".\u202fm."} {
		end := 1 + len(ending)
		if len(s.rest) < end || !strings.EqualFold(s.rest[1:end], ending) {
			continue
		}
		// Linux logs its power management as "PM: suspend entry".
		if rest := s.rest[end:]; rest != "" && (isLetter(rest[0]) || rest[0] == ':') {
			return false
		}
		s.rest = s.rest[end:]
		s.hour = s.hour % 12
		if half == 'p' {
			s.hour += 12
		}
		return true
	}
	return false
}

// These tell a zone from a word such as INFO. The zone database has listedZones. For
// informalZones it has only offsets, such as +08.
var (
	listedZones = strings.Fields(`ACDT ACST ADT AEDT AEST AKDT AKST AST AWST BST CAT CDT CEST CET ChST CST EAT EDT EEST EET
		EST HDT HKT HST IDT IST JST KST MDT MEST MET MSK MST NDT NST NZDT NZST PDT PKT PST SAST SST WAT WEST WET WIB WIT WITA`)
	informalZones = strings.Fields("BRST BRT CLST CLT GST ICT IRST MYT NPT PHT SGT TRT")
)

func (s *scanner) zone() bool {
	switch word := leading(s.rest, isLetter); {
	case word == "UTC" || word == "GMT" || (word == "Z" || word == "z") && (!s.detached || s.rest == word):
		s.rest = s.rest[len(word):]
		s.hasOffset = true
		s.offset(1)
	case slices.Contains(listedZones, word) || slices.Contains(informalZones, word):
		s.rest = s.rest[len(word):]
		s.zoneName = word
	case s.offset(2):
		// Go prints the zone's name too, which adds nothing.
		if name := leading(strings.TrimPrefix(s.rest, " "), isLetter); s.rest == " "+name && len(name) > 2 {
			s.rest = ""
		}
	default:
		return false
	}
	return true
}

// offset takes any offset in the form of RFC 3339. In other forms it takes only
// those that some place has, so that it leaves most negative numbers alone.
func (s *scanner) offset(minHourDigits int) bool {
	t := scanner{rest: s.rest}
	west := t.take("-")
	var hours, minutes int
	if !west && !t.take("+") || !t.integer(&hours, minHourDigits, 2) {
		return false
	}
	colon := len(t.rest) > 1 && isDigit(t.rest[1]) && t.take(":")
	hasMinutes := t.integer(&minutes, 2, 2)
	plausible := hours <= 14 && minutes%15 == 0 || colon && !s.detached && hours < 24
	if !plausible || minutes > 59 || leading(t.rest, isDigit) != "" {
		return false
	}
	if s.detached && !hasMinutes && minHourDigits > 1 && t.rest != "" {
		return false
	}
	s.rest = t.rest
	s.hasOffset = true
	s.offsetSeconds = 3600*hours + 60*minutes
	if west {
		s.offsetSeconds = -s.offsetSeconds
	}
	return true
}

func leading(text string, in func(byte) bool) string {
	n := 0
	for n < len(text) && in(text[n]) {
		n++
	}
	return text[:n]
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }
