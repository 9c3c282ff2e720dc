package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A clock reads the times of one file, which all have one layout.
type clock struct {
	layout    *timetext.Layout
	resolver  timetext.Resolver
	zoneGiven bool

	dates, clocks int64 // How many times came without a time of day, and with one.
	rounded       int64
}

func newClock(options Options) *clock {
	return &clock{
		layout:    options.Layout,
		resolver:  timetext.Resolver{Zone: cmp.Or(options.Zone, time.UTC), Year: options.Year},
		zoneGiven: options.Zone != nil,
	}
}

// adopt takes the layout that won a poll.
func (c *clock) adopt(poll *timetext.Poll) (err error) {
	if c.layout, err = poll.Winner(); err != nil {
		return err
	}
	if !c.layout.HasYear() && c.resolver.Year == 0 {
		return fmt.Errorf("times such as %q have no year. Give that of the first one with --year YYYY", poll.Example())
	}
	return nil
}

// read reads a field that holds a time and nothing else.
func (c *clock) read(text string) (timetext.Moment, error) {
	if text == "" {
		return timetext.Moment{}, errors.New("the row has no time")
	}
	reading, ok := c.layout.Read(text)
	if !ok {
		return timetext.Moment{}, fmt.Errorf("%s is not a time like the others (%v)", excerpt(text), c.layout)
	}
	if reading.HasClock() {
		c.clocks++
	} else {
		c.dates++
	}
	if c.layout.IsNumber() && strings.Contains(text, "E+") {
		c.rounded++
	}
	return c.resolve(text, reading)
}

func (c *clock) resolve(text string, reading timetext.Reading) (timetext.Moment, error) {
	moment, err := c.resolver.Resolve(reading)
	if err != nil {
		return moment, fmt.Errorf("the time %s, read as %v: %w", excerpt(text), c.layout, err)
	}
	return moment, nil
}

func (c *clock) notes() []string {
	var notes []string
	if c.resolver.Zoneless > 0 && !c.zoneGiven {
		notes = append(notes, "Times without a zone were read as UTC; --tz names another.")
	}
	if n := c.resolver.Repeated; n > 0 {
		notes = append(notes, fmt.Sprintf("%s fell in an hour that %v has twice, and the order of the rows decided which.",
			display.Plural(n, "time"), c.resolver.Zone))
	}
	if c.dates > 0 && c.clocks > 0 {
		notes = append(notes, fmt.Sprintf("%s had a date and no time of day, which was taken as midnight.", display.Plural(c.dates, "row")))
	}
	if c.rounded > 0 {
		notes = append(notes, fmt.Sprintf("%s had an exponent, as in 1.76985E+12: a spreadsheet may have rounded digits away.", display.Plural(c.rounded, "time")))
	}
	return notes
}
