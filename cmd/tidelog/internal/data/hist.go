package data

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

const (
	defaultBuckets = 30 // They fit a screen.
	maxBuckets     = 100_000
)

func histCommand() *cli.Command {
	return &cli.Command{
		Name:        "hist",
		Category:    flags.CategoryData,
		Usage:       "Draw how many entries there are over time",
		ArgsUsage:   "KEY",
		Description: session.TimeHelp,
		Flags: slices.Concat(session.SpanFlags(), []cli.Flag{
			&cli.StringFlag{Name: "bucket", DefaultText: "what fits a screen",
				Usage: "the `WIDTH` of a bar: a duration, or a number in the log's unit"},
			flags.Stale(),
		}, connect.Flags()),
		Action: session.OnLog(showHistogram[uint64], showHistogram[int64]),
	}
}

func showHistogram[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	s.NoteIfMissing()
	r, err := session.SelectedRange(s, log)
	if err != nil {
		return err
	}
	oldest, err := r.Limit(1).Read(s.Ctx)
	if err != nil {
		return err
	}
	newest, err := r.Reverse().Limit(1).Read(s.Ctx)
	if err != nil {
		return err
	}
	if len(oldest) == 0 || len(newest) == 0 {
		s.Notef("No entries.")
		return nil
	}
	first := oldest[0].Timestamp
	last := max(oldest[0].Timestamp, newest[0].Timestamp)
	width, err := bucketWidth(s.String("bucket"), uint64(last-first), s.Info.Unit)
	if err != nil {
		return err
	}
	// Entries that arrive meanwhile must not stretch the chart past its bound.
	r = r.Since(first)
	if last+1 > last { // or it is the greatest timestamp, and the range stays open
		r = r.Before(last + 1)
	}
	buckets, err := r.Buckets(s.Ctx, width)
	if err != nil {
		return err
	}
	for _, bar := range bars(buckets, width, s.Info.Unit) {
		if err := s.Out.Report(bar); err != nil {
			return err
		}
	}
	return nil
}

// bucketWidth returns, in the log's unit, the width that was asked for, or else a round one.
func bucketWidth(asked string, extent uint64, unit client.Unit) (uint64, error) {
	if asked == "" {
		return roundWidth(extent/defaultBuckets+1, unit), nil
	}
	width, err := strconv.ParseUint(asked, 10, 64)
	if err != nil {
		d, err := timetext.ParseDuration(asked)
		if err != nil {
			return 0, args.UsageErrorf("--bucket: %w", err)
		}
		if d%unit.Duration() == 0 {
			width = uint64(d / unit.Duration())
		}
	}
	if width == 0 {
		return 0, args.UsageErrorf("--bucket must be a whole number of the log's unit, %s, and not 0", unit)
	}
	if extent/width >= maxBuckets {
		return 0, fmt.Errorf("--bucket %s gives more than %s bars: widen it, or narrow the times", asked, display.Count(maxBuckets))
	}
	return width, nil
}

// roundWidth returns the smallest round width, such as 5 minutes, that is not below least.
func roundWidth(least uint64, unit client.Unit) uint64 {
	const (
		minute = 60
		hour   = 60 * 60
		day    = 24 * 60 * 60
	)
	perSecond := uint64(time.Second / unit.Duration())
	if least > perSecond {
		for _, seconds := range []uint64{2, 5, 10, 15, 30, minute, 2 * minute, 5 * minute, 10 * minute, 15 * minute, 30 * minute,
			hour, 2 * hour, 3 * hour, 6 * hour, 12 * hour, day, 2 * day, 7 * day, 14 * day, 30 * day, 90 * day, 365 * day} {
			if seconds*perSecond >= least {
				return seconds * perSecond
			}
		}
	}
	for power := uint64(1); ; power *= 10 {
		for _, width := range []uint64{power, 2 * power, 5 * power} {
			if width >= least || power > math.MaxUint64/50 {
				return width
			}
		}
	}
}

// bars puts back the empty buckets that the server leaves out.
func bars[T client.Timestamp](buckets []client.Bucket[T], width uint64, unit client.Unit) []barReport {
	var most int64
	for _, b := range buckets {
		most = max(most, b.Count)
	}
	var all []barReport
	for i, b := range buckets {
		if i > 0 {
			// Counted back, since a signed log's first bucket may be cut short.
			missing := (uint64(b.Start-buckets[i-1].Start) - 1) / width
			for gap := missing; gap > 0 && len(all) < maxBuckets; gap-- {
				all = append(all, barReport{Start: output.StampOf(b.Start-T(gap*width), unit), Width: width, most: most})
			}
		}
		all = append(all, barReport{Start: output.StampOf(b.Start, unit), Width: width, Count: b.Count, most: most})
	}
	return all
}

type barReport struct {
	Start output.Stamp `json:"ts"`
	Width uint64       `json:"width"`
	Count int64        `json:"count"`
	most  int64
}

var zeroDecimals = regexp.MustCompile(`\.0+([Z+-])`)

func (r barReport) WriteText(p *output.TextPrinter) error {
	start := r.Start.In(p.Zone)
	if r.Width%uint64(time.Second/r.Start.Unit.Duration()) == 0 {
		start = zeroDecimals.ReplaceAllString(start, "$1")
	}
	label := fmt.Sprintf("%20s  %*s", start, len(display.Count(r.most)), display.Count(r.Count))
	if r.Count == 0 {
		return p.Linef("%s", label)
	}
	return p.Linef("%s  %s", label, display.Bar(r.Count, r.most, max(10, p.Width-len(label)-3)))
}
