package importer

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/ingest"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
)

// A report accounts for every row: Read = Added + BeforeCutoff + Equal + Bad.
type report struct {
	output.KeyJSON
	DryRun       bool          `json:"dry_run"`
	Format       string        `json:"read_as"`
	Created      bool          `json:"created"`
	Unit         client.Unit   `json:"unit"`
	Read         int64         `json:"read"`
	Added        int64         `json:"added"`
	BeforeCutoff int64         `json:"before_cutoff"`
	Equal        int64         `json:"equal"`
	Bad          int64         `json:"bad"`
	Truncated    int64         `json:"times_truncated"`
	Min          *output.Stamp `json:"min"`
	Max          *output.Stamp `json:"max"`

	cutoffMoves bool
}

// setWriterStats records what was added. It works out why the other entries were
// ignored, since the server does not say.
func (r *report) setWriterStats(stats client.WriterStats, options client.LogOptions) {
	ignored := stats.Written - stats.Added
	if options.Duplicates || r.BeforeCutoff > ignored {
		r.BeforeCutoff = ignored
	}
	r.Added = stats.Added
	r.Equal = ignored - r.BeforeCutoff
	r.cutoffMoves = options.Retain > 0 || options.MaxLen > 0
}

func (r report) WriteText(p *output.TextPrinter) error {
	var b strings.Builder
	fmt.Fprintf(&b, "Read %s from %s.\n", display.Plural(r.Read, "row"), r.Format)
	if r.Min != nil {
		fmt.Fprintf(&b, "Their times run from %s to %s.\n", r.Min.In(p.Zone), r.Max.In(p.Zone))
	}
	if r.Truncated > 0 {
		fmt.Fprintf(&b, "Cut %s down to whole %s.\n", display.Plural(r.Truncated, "time"), r.Unit)
	}
	switch {
	case r.DryRun:
		fmt.Fprintf(&b, "A new log would get %s (unit %s)", display.Plural(r.Read-r.Bad, "entry"), r.Unit)
	case r.Created:
		fmt.Fprintf(&b, "Added %s to the new log %q (unit %s, keeps duplicates)", display.Plural(r.Added, "entry"), r.RawKey, r.Unit)
	default:
		fmt.Fprintf(&b, "Added %s to %q", display.Plural(r.Added, "entry"), r.RawKey)
	}
	equal := "equal to an entry in the log, which keeps no duplicates"
	if r.cutoffMoves {
		equal += ", or overtaken by its cutoff"
	}
	fmt.Fprintf(&b, "; ignored %s", display.Count(r.Bad+r.BeforeCutoff+r.Equal))
	separator := ": "
	for _, why := range []struct {
		rows   int64
		reason string
	}{{r.Bad, "bad"}, {r.BeforeCutoff, "before the log's cutoff"}, {r.Equal, equal}} {
		if why.rows > 0 {
			fmt.Fprintf(&b, "%s%s %s", separator, display.Count(why.rows), why.reason)
			separator = "; "
		}
	}
	if r.DryRun {
		b.WriteString(". Nothing was written")
	}
	return p.Linef("%s.", display.EscapeLines(b.String()))
}

// A writePosition tells how far into the file a writer got.
type writePosition struct {
	client.WriterStats
	// lines is a ring of the lines of the latest entries. It is longer than the
	// batch in flight and the one being filled, so it holds the last one written.
	lines []int64
}

func (p writePosition) record(entry, line int64) { p.lines[entry%int64(len(p.lines))] = line }

// lineAfter returns a --from-line that leaves out exactly the first n entries.
func (p writePosition) lineAfter(n, fromLine int64) int64 {
	if n == 0 {
		return fromLine
	}
	return p.lines[(n-1)%int64(len(p.lines))] + 1
}

// withResumeAdvice adds to a failure what was written, and how to go on without doubling it.
func (j *job) withResumeAdvice(err error, position writePosition) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	bad, isBad := errors.AsType[*ingest.RowError](err)
	resume := position.lineAfter(position.Written, j.fromLine)
	if isBad && position.Written > 0 {
		resume = bad.Line
	}
	written := fmt.Sprintf("The rows before line %d are written (%s added by this run).", resume, display.Plural(position.Added, "entry"))
	var advice string
	switch {
	case position.InDoubt > 0:
		further := position.lineAfter(position.Written+position.InDoubt, j.fromLine)
		check := "count"
		without := fmt.Sprintf("says %d", j.Info.Size+position.Added)
		with := "says more"
		if o := j.Info.LogOptions; o.TTL > 0 || o.Retain > 0 || o.MaxLen > 0 { // its size also falls
			check = "history"
			without = "shows none of those rows"
			with = "shows any"
		}
		advice = fmt.Sprintf("%s The next %s may be written too, all or none.\n"+
			"Once the cluster is well, run 'tidelog %s %s'. Unless something else changed the log:\n"+
			"  if it %s, repeat the command with --from-line %d\n  if it %s, with --from-line %d",
			written, display.Plural(position.InDoubt, "row"), check, display.ShellWord(j.Key), without, resume, with, further)
	case position.Written == 0 && isBad:
		advice = "Nothing was written. Mend the row, or leave out bad rows with --skip-bad-rows."
	case position.Written == 0:
		advice = "Nothing was written."
	case isBad:
		advice = fmt.Sprintf("%s\nTo go on without doubling them, mend the row and repeat the command with --from-line %d,\n"+
			"or leave out bad rows with --from-line %d --skip-bad-rows.", written, resume, resume)
	default:
		advice = fmt.Sprintf("%s\nTo go on without doubling them, repeat the command with --from-line %d.", written, resume)
	}
	return fmt.Errorf("%s: %w\n%s", j.source.name, err, advice)
}
