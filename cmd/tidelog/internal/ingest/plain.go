package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A plainParser reads a log whose entries are a line with a time, and the lines
// without one that follow it.
type plainParser struct {
	lines *lines
	clock *clock
	word  int
	// others spots a line that starts with a time in another layout, which must
	// not pass for a line without one. It is nil if the layout was given.
	others *timetext.Poll

	ahead     lineTime // Of the line that ended the last entry.
	aheadLine int64
	value     []byte

	leading, continuing int64
}

// A lineTime is the time that was found in a line. Its text is empty if none was.
type lineTime struct {
	text    string
	reading timetext.Reading
	foreign bool
}

func newPlainParser(q *lines, sample []line, c *clock, options Options) (*plainParser, error) {
	if options.ValueField != "" {
		return nil, errors.New("a plain log has no fields for --value-field. If this is not one, name its --format")
	}
	p := &plainParser{lines: q, clock: c}
	var err error
	p.word, err = findPlace(sample, c, options)
	if options.Layout == nil && p.word == 1 {
		p.others = timetext.NewPoll(nil)
	}
	return p, err
}

func (p *plainParser) timeOf(l line) lineTime {
	if l.number == p.aheadLine {
		return p.ahead
	}
	if p.word == anyWord && indented(l.text) {
		return lineTime{}
	}
	for at := range spots(l.text) {
		if p.word != anyWord && at.word > p.word {
			break
		} else if at.word < p.word {
			continue
		}
		if reading, n := scanAt(p.clock.layout, l.text, at); n > 0 {
			return lineTime{text: l.text[at.offset : at.offset+n], reading: reading}
		}
		if p.others != nil && at.offset <= len("[") && !indented(l.text) {
			if n := p.others.AddPrefix(l.text[at.offset:]); n > 0 {
				return lineTime{text: l.text[at.offset : at.offset+n], foreign: true}
			}
		}
	}
	return lineTime{}
}

func (p *plainParser) next() (Row, error) {
	var row Row
	var start lineTime
	var fault error
	p.value = p.value[:0]
	kept := 0 // Blank lines count only if more of the entry follows them.
	for {
		l, err := p.lines.peek()
		if errors.Is(err, io.EOF) && row.Line > 0 {
			break
		} else if err != nil {
			return Row{}, err
		}
		found := p.timeOf(l)
		// Nothing is known of a line that was too long to keep, so it stands alone.
		if start.text != "" && (found.text != "" || errors.Is(l.fault, errLineTooLong)) {
			p.ahead = found
			p.aheadLine = l.number
			break
		}
		p.lines.take()
		if row.Line == 0 && l.blank() {
			continue
		}
		row.Line = cmp.Or(row.Line, l.number)
		if errors.Is(l.fault, errLineTooLong) {
			return Row{}, &RowError{row.Line, l.fault}
		}
		if l.fault != nil && fault == nil {
			fault = l.fault
			if l.number != row.Line {
				fault = fmt.Errorf("in line %d, which continues it: %w", l.number, l.fault)
			}
		}
		if len(p.value) <= maxValueBytes {
			p.value = append(append(p.value, l.text...), '\n')
		} else if !l.blank() {
			fault = cmp.Or(fault, errValueTooLong)
		}
		if l.blank() {
			continue
		}
		kept = len(p.value) - 1
		switch {
		case found.text != "":
			start = found
		case start.text == "":
			p.leading++
		default:
			p.continuing++
		}
	}

	var err error
	row.Time, err = p.resolve(start)
	if err = cmp.Or(fault, err); err != nil {
		return Row{}, &RowError{row.Line, err}
	}
	row.Value = string(p.value[:kept])
	return row, nil
}

func (p *plainParser) resolve(t lineTime) (timetext.Moment, error) {
	switch {
	case t.text == "":
		return timetext.Moment{}, errors.New("the line has no time, and follows no entry")
	case t.foreign:
		return timetext.Moment{}, fmt.Errorf("%s is not a time like the others. With --time-format '%v' such a line continues the entry before it",
			excerpt(t.text), p.clock.layout)
	}
	return p.clock.resolve(t.text, t.reading)
}

// buffered looks for the start of the entry after the next, which ends it.
func (p *plainParser) buffered() bool {
	timed := func(l line) bool { return p.timeOf(l).text != "" }
	first := slices.IndexFunc(p.lines.ready, timed)
	return first >= 0 && slices.ContainsFunc(p.lines.ready[first+1:], timed)
}

func (p *plainParser) describe() string {
	where := fmt.Sprintf("the time in word %d", p.word)
	if p.word == anyWord {
		where = "the first time in each line"
	}
	return fmt.Sprintf("a plain log, with %s (%v)", where, p.clock.layout)
}

func (p *plainParser) notes() []string {
	var notes []string
	if p.leading > 0 {
		notes = append(notes, fmt.Sprintf("%s with no entry to continue went into the next one.", display.Plural(p.leading, "line")))
	}
	if p.continuing > 0 {
		notes = append(notes, fmt.Sprintf("%s without a time continued the entry before.", display.Plural(p.continuing, "line")))
	}
	return notes
}
