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
	examples []string
}

// NewPoll returns a poll among the known layouts, or of only one if it is not nil.
func NewPoll(only *Layout) *Poll {
	layouts := append(slices.Clip(known), Epoch)
	if only != nil {
		layouts = []*Layout{only}
	}
	return &Poll{layouts: layouts, votes: make([]int, len(layouts)), examples: make([]string, len(layouts))}
}

// AddField counts a text that should be a time and nothing more, and reports
// whether it is.
func (p *Poll) AddField(text string) bool {
	found := false
	for i, layout := range p.layouts {
		if r, ok := layout.Read(text); ok && r.Valid() {
			p.vote(i, text)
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
			longest, voters = n, voters[:0]
		}
		voters = append(voters, i)
	}
	for _, i := range voters {
		p.vote(i, text[:longest])
	}
	return longest
}

func (p *Poll) vote(i int, text string) {
	if p.votes[i]++; p.votes[i] == 1 {
		p.examples[i] = text
	}
}

// Votes returns how many texts the best layout reads.
func (p *Poll) Votes() int { return slices.Max(p.votes) }

// Example returns the first text that the best layout reads.
func (p *Poll) Example() string { return p.examples[slices.Index(p.votes, p.Votes())] }

// Winner returns the best layout. If others do as well, the error lists them.
// There must have been a vote.
func (p *Poll) Winner() (*Layout, error) {
	var best []*Layout
	var choices strings.Builder
	example := p.Example()
	for i, layout := range p.layouts {
		r, ok := layout.Read(example)
		if !ok || !r.Valid() || p.votes[i] < p.Votes() {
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
