package timetext

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Resolver completes the readings of one file, which it must be given in the
// file's order: that is all there is to tell when a year turns or a clock is set back.
type Resolver struct {
	Zone *time.Location // For times that name none.
	Year int            // Of the next time that names none.

	Zoneless int64 // How many times took Zone.
	Repeated int64 // How many of those fell in an hour that the zone has twice.

	month    int // Of the last time that took Year.
	previous time.Time
}

// Resolve returns the moment that r stands for.
func (v *Resolver) Resolve(r Reading) (Moment, error) {
	if r.tooFine {
		return Moment{}, errors.New("it is finer than a nanosecond")
	}
	if r.isNumber {
		return r.number, nil
	}
	if !r.hasYear && r.Valid() {
		if v.Year == 0 {
			return Moment{}, errors.New("it has no year")
		}
		r.year = v.yearOf(r.month)
		r.hasYear = true
	}
	if !r.Valid() {
		return Moment{}, errors.New("the calendar has no such time")
	}
	t := time.Date(r.year, time.Month(r.month), r.day, r.hour, r.minute, r.second, r.nanos, time.UTC)
	if r.hasOffset {
		t = t.Add(-time.Duration(r.offsetSeconds) * time.Second)
	} else {
		var err error
		if t, err = v.inZone(t, r.zoneName); err != nil {
			return Moment{}, err
		}
	}
	v.previous = t
	return Moment{Time: t, Digits: r.digits}, nil
}

func (v *Resolver) yearOf(month int) int {
	switch change := month - v.month; {
	case v.month == 0:
	case change <= -6:
		v.Year++
	case change == 11: // A straggler from December, among January's lines.
		v.Year--
	}
	v.month = month
	return v.Year
}

// inZone returns when the zone's clocks showed what UTC's show at wall.
func (v *Resolver) inZone(wall time.Time, name string) (time.Time, error) {
	// The offsets of the day before and the day after are all that can apply.
	var room [2]time.Time
	found := room[:0]
	for _, near := range [...]time.Duration{-24 * time.Hour, 24 * time.Hour} {
		_, offset := wall.Add(near).In(v.Zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second)
		actualName, actual := t.In(v.Zone).Zone()
		if actual == offset && mayName(name, actualName) && (len(found) == 0 || !found[0].Equal(t)) {
			found = append(found, t)
		}
	}
	switch {
	case len(found) == 0 && name != "":
		return wall, fmt.Errorf("%s is not the time of %v then: name the place with --tz, such as --tz America/Chicago", name, v.Zone)
	case len(found) == 0:
		return wall, fmt.Errorf("the clocks of %v skipped that time: check --tz", v.Zone)
	case name == "":
		v.Zoneless++
	}
	if len(found) == 1 {
		return found[0], nil
	}
	v.Repeated++
	// Lines come a little out of order without the clock having been set back.
	const disorder = time.Minute
	if v.previous.After(found[0].Add(disorder)) && v.previous.Before(found[1].Add(time.Hour)) {
		return found[1], nil
	}
	return found[0], nil
}

// mayName reports whether a written name, if any, can be that of a zone's time.
func mayName(written, actual string) bool {
	return written == "" || written == actual || slices.Contains(informalZones, written) && strings.ContainsAny(actual, "+-")
}

// LoadZone takes a name such as Europe/Paris, an offset such as +05:30, UTC or local.
func LoadZone(name string) (*time.Location, error) {
	if strings.EqualFold(name, "local") {
		return time.Local, nil
	}
	if name == "" || strings.EqualFold(name, "utc") {
		return time.UTC, nil
	}
	if s := (scanner{rest: strings.TrimPrefix(name, "UTC")}); s.offset(1) && s.rest == "" {
		return time.FixedZone(name, s.offsetSeconds), nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil, fmt.Errorf("unknown zone %q: use a name such as Europe/Paris, an offset such as +05:30, or local", name)
	}
	return zone, nil
}
