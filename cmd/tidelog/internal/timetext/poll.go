package timetext

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// known are the layouts that are recognised unasked. Where a shape is in use
// with its parts in several orders, all are listed, so that none wins by default.
var known = mustLayouts(
	"%Y-%m-%d %T", "%Y/%m/%d %T", "%Y.%m.%d %T", "%Y/%m/%d - %T", "%Y-%m-%d-%H.%M.%S",
	"%Y%m%d %T", "%Y%m%d-%T", "%Y%m%d %H%M%S", "%Y%m%d%H%M%S",
	"%d/%b/%Y:%T", "%d/%b/%Y %T", "%d-%b-%Y %T", "%d-%b-%y %T", "%d %b %Y %T",
	"%b %d %Y %T", "%b %d %T %Y", "%b %d %T",
	"%d/%m/%Y %T", "%m/%d/%Y %T", "%d-%m-%Y %T", "%m-%d-%Y %T", "%d.%m.%Y %T",
	"%y/%m/%d %T", "%d/%m/%y %T", "%m/%d/%y %T",
	"%y-%m-%d %T", "%d-%m-%y %T", "%m-%d-%y %T", "%y.%m.%d %T", "%d.%m.%y %T",
	"%y%m%d %H%M%S", "%d%m%y %H%M%S", "%m%d%y %H%M%S", "%y%m%d %T", "%d%m%y %T", "%m%d%y %T",
	"%m-%d %T", "%d-%m %T", "%m%d %T",
)

// packedHour has ten digits, as epoch seconds do.
var packedHour = mustLayouts("%Y%m%d%H")[0]

// isPackedHour leaves out the years that would shadow today's epoch numbers.
func isPackedHour(text string) bool {
	r, ok := packedHour.Read(text)
	return ok && r.Valid() && 1970 <= r.year && r.year < 2070
}

func mustLayouts(patterns ...string) []*Layout {
	layouts := make([]*Layout, len(patterns))
	for i, pattern := range patterns {
		var err error
		if layouts[i], err = NewLayout(pattern); err != nil {
			panic(err)
		}
	}
	return layouts
}

// A Poll finds the layout that reads most of a sample.
type Poll struct {
	layouts  []*Layout
	votes    []int
	examples []example

	sawClock    bool
	packedHours int // Among the votes for Epoch.
}

// An example is the first text that a layout read, unless a later one shows
// better which is the day and which the month.
type example struct {
	text    string
	telling bool
}

// NewPoll returns a poll among the known layouts, or of only one if it is not nil.
func NewPoll(only *Layout) *Poll {
	layouts := append(slices.Clip(known), Epoch)
	if only != nil {
		layouts = []*Layout{only}
	}
	return &Poll{layouts: layouts, votes: make([]int, len(layouts)), examples: make([]example, len(layouts))}
}

// AddField counts a text that should be a time and nothing more, and reports
// whether it is.
func (p *Poll) AddField(text string) bool {
	found := false
	for i, layout := range p.layouts {
		if r, ok := layout.Read(text); ok && r.Valid() {
			p.vote(i, text, r)
			found = true
		}
	}
	return found
}

// AddPrefix counts the date and time that text starts with, and returns its
// length, or 0. Numbers do not count, nor a date whose clock was not understood.
func (p *Poll) AddPrefix(text string) int {
	longest := 0
	var voters []int
	for i, layout := range p.layouts {
		if layout.IsNumber() {
			continue
		}
		r, n := layout.Scan(text)
		if n == 0 || n < longest || !r.Valid() || r.HasClock() != layout.HasClock() {
			continue
		}
		if n > longest {
			longest = n
			voters = voters[:0]
		}
		voters = append(voters, i)
	}
	for _, i := range voters {
		r, _ := p.layouts[i].Scan(text)
		p.vote(i, text[:longest], r)
	}
	return longest
}

func (p *Poll) vote(i int, text string, r Reading) {
	p.votes[i]++
	if telling := r.day != r.month; p.votes[i] == 1 || telling && !p.examples[i].telling {
		p.examples[i] = example{text, telling}
	}
	p.sawClock = p.sawClock || r.HasClock()
	if p.layouts[i] == Epoch && isPackedHour(text) {
		p.packedHours++
	}
}

// SawClock reports whether any of the times had a time of day.
func (p *Poll) SawClock() bool { return p.sawClock }

// Votes returns how many texts the best layout reads.
func (p *Poll) Votes() int { return slices.Max(p.votes) }

// Example returns a text that the best layout reads.
func (p *Poll) Example() string { return p.examples[slices.Index(p.votes, p.Votes())].text }

// Winner returns the best layout. If others do as well, the error lists them.
// There must have been a vote.
func (p *Poll) Winner() (*Layout, error) {
	var best []*Layout
	var choices strings.Builder
	example := p.Example()
	if p.packedHours == p.Votes() {
		return nil, fmt.Errorf("the number %s is ambiguous. Add one of:\n  --time-format '%v'   for a date and an hour\n"+
			"  --time-format unix   for seconds since 1970", example, packedHour)
	}
	for i, layout := range p.layouts {
		r, ok := layout.Read(example)
		// Dates alone cannot tell layouts apart that differ only in their clock.
		sameOrder := func(other *Layout) bool { return other.order() == layout.order() }
		if !ok || !r.Valid() || p.votes[i] < p.Votes() || slices.ContainsFunc(best, sameOrder) {
			continue
		}
		best = append(best, layout)
		fmt.Fprintf(&choices, "\n  --time-format '%v'   for %v %d", layout, time.Month(r.month), r.day)
		if r.hasYear {
			fmt.Fprintf(&choices, ", %d", r.year)
		}
	}
	if len(best) > 1 {
		return nil, fmt.Errorf("the order of day, month and year in %q is ambiguous. Add one of:%s", example, &choices)
	}
	return best[0], nil
}
