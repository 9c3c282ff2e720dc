package compaction

import (
	"sort"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// stance is what an input rests in front of.
type stance int

const (
	atSegment stance = iota
	atPage
	atRow
	atEnd
)

// input is the one forward cursor over a run. It opens a segment or a page only when
// told to, so that a merge can move or skip it whole.
type input struct {
	version  *fileset.Version
	run      *manifest.Run
	segments []manifest.Segment // from the current one on

	stance stance
	key    rows.Key // of the row in front, or the first one under the segment or page

	scanner  *segment.Scanner // of the current segment, once it is needed
	page     *segment.Page
	fragment int
	rest     []rows.Row    // of the fragment
	within   rows.Interval // the places at which its rows count
}

func newInput(v *fileset.Version, run *manifest.Run, segments []manifest.Segment) *input {
	in := &input{version: v, run: run, segments: segments}
	in.restAtSegment()
	return in
}

// compareInputs puts what is unopened first, since it may hold any value at its key.
func compareInputs(a, b *input) int {
	switch {
	case a.key == b.key:
		return int(a.stance - b.stance)
	case a.key.Less(b.key):
		return -1
	}
	return 1
}

// summary describes the segment or the page in front.
func (in *input) summary() *rows.Summary {
	if in.stance == atSegment {
		return &in.segments[0].Summary
	}
	return in.scanner.Summary()
}

func (in *input) restAtSegment() {
	in.scanner = nil
	in.stance = atEnd
	if len(in.segments) > 0 {
		in.stance = atSegment
		in.key = in.summary().First
	}
}

func (in *input) scan() (_ *segment.Scanner, err error) {
	if in.scanner == nil {
		in.scanner, err = in.version.Segment(&in.segments[0]).Scan(in.run.Floor)
	}
	return in.scanner, err
}

// open moves into the segment or the page in front.
func (in *input) open() (err error) {
	if in.stance == atSegment {
		if _, err := in.scan(); err != nil {
			return err
		}
		return in.nextPage()
	}
	if in.page, err = in.scanner.Page(rows.WithoutValues); err != nil {
		return err
	}
	in.stance = atRow
	in.fragment = -1
	return in.nextFragment()
}

// skip moves past what is in front.
func (in *input) skip() error {
	switch {
	case in.stance == atSegment:
		in.nextSegment()
	case in.stance == atPage:
		return in.nextPage()
	case len(in.rest) == 1:
		return in.nextFragment()
	default:
		in.rest = in.rest[1:]
		in.key.Place = in.rest[0].Place
	}
	return nil
}

func (in *input) nextSegment() {
	in.segments = in.segments[1:]
	in.restAtSegment()
}

func (in *input) nextPage() error {
	more, err := in.scanner.Next()
	if !more {
		in.nextSegment()
		return err
	}
	in.stance = atPage
	in.key = in.summary().First
	return nil
}

func (in *input) nextFragment() error {
	in.fragment++
	if in.fragment == len(in.page.Fragments) {
		return in.nextPage()
	}
	in.rest = in.page.Fragment(in.fragment)
	in.key = rows.Key{Log: in.page.Fragments[in.fragment].Log, Place: in.rest[0].Place}
	in.within = in.run.Within(in.key.Log)
	return nil
}

// row returns the row in front, which is valid until the input moves.
func (in *input) row() *rows.Row { return &in.rest[0] }

// loadValue gives the row in front its value.
func (in *input) loadValue() error {
	_, err := in.scanner.Page(rows.WithValues)
	return err
}

// bytesOfLog estimates how much of the log in front the current segment holds, as level 1
// would store it. It is 0 for a log that ends within its page.
func (in *input) bytesOfLog() (int64, error) {
	log := in.key.Log
	if in.stance != atSegment && in.summary().Last.Log != log {
		return 0, nil
	}
	bytes := in.segments[0].Bytes
	if in.run.Level == 0 {
		bytes = bytes * 2 / 3
	}
	if in.segments[0].Summary.OneLog() {
		return bytes, nil
	}
	scanner, err := in.scan()
	if err != nil {
		return 0, err
	}
	samples := scanner.Index().Samples
	from := sort.Search(len(samples), func(i int) bool { return samples[i].Log >= log })
	to := sort.Search(len(samples), func(i int) bool { return samples[i].Log > log })
	// One sample can fall on any log.
	return bytes * int64(max(to-from-1, 0)) / int64(max(len(samples), 1)), nil
}
