package importer

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/ingest"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

const (
	batchEntries = 5000
	// The first rows are read before any is written. They decide a new log's
	// options, and a small file with a bad row leaves nothing behind.
	maxHeadRows  = 5000
	maxHeadBytes = 8 << 20
	// More than these would scroll the summary away.
	maxBadRowsShown = 20
)

// A job moves the rows of one file into one log.
type job struct {
	*session.Session
	source   *source
	rows     *ingest.Reader
	progress display.Progress
	fromLine int64

	head    []ingest.Row // Read, and not yet written.
	summary report
}

func (j *job) run() error {
	j.summary = report{KeyJSON: output.KeyOf(j.Key), DryRun: j.Bool("dry-run"), Format: j.rows.Describe()}
	err := j.readHead()
	if err == nil {
		err = j.chooseOptions()
	}
	switch {
	case err != nil:
		err = j.withResumeAdvice(err, writePosition{})
	case j.Info.Signed:
		err = importRows[int64](j)
	default:
		err = importRows[uint64](j)
	}
	j.progress.Clear()
	for _, note := range j.rows.Notes() {
		j.Notef("%s", note)
	}
	if err != nil {
		return err
	}
	j.summary.Unit = j.Info.Unit
	return j.Out.Report(j.summary)
}

// next returns the next row to import, or io.EOF.
func (j *job) next() (ingest.Row, error) {
	for calls := 0; ; calls++ {
		if (j.summary.Read+int64(calls))%1024 == 0 {
			j.progress.Set(j.source.read.Load())
			if err := j.Ctx.Err(); err != nil {
				return ingest.Row{}, err
			}
		}
		row, err := j.rows.Next()
		bad, isBad := errors.AsType[*ingest.RowError](err)
		switch {
		case err == nil && row.Line < j.fromLine, isBad && bad.Line < j.fromLine:
		case err == nil:
			j.summary.Read++
			return row, nil
		case !isBad:
			return row, err
		default:
			j.summary.Read++
			if err := j.skip(bad); err != nil {
				return row, err
			}
		}
	}
}

// skip returns a bad row's error, unless such rows are to be skipped.
func (j *job) skip(bad *ingest.RowError) error {
	if !j.Bool("skip-bad-rows") {
		return bad
	}
	j.summary.Bad++
	if j.summary.Bad <= maxBadRowsShown {
		j.progress.Clear()
		j.Notef("Skipped %v", bad)
	}
	return nil
}

func (j *job) readHead() error {
	size := 0
	for len(j.head) == 0 || len(j.head) < maxHeadRows && size < maxHeadBytes && j.rows.Buffered() {
		row, err := j.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		j.head = append(j.head, row)
		size += len(row.Value)
	}
	return nil
}

// chooseOptions chooses a new log's options, or checks that the rows suit the log.
func (j *job) chooseOptions() error {
	written, known := writtenUnit(j.head)
	asked := client.Unit(j.String("unit"))
	raw := len(j.head) > 0 && j.head[0].Time.Raw
	if j.LogExists() {
		if asked != "" && asked != j.Info.Unit {
			return fmt.Errorf("--unit is for a new log, and %q exists with unit %s", j.Key, j.Info.Unit)
		}
		if raw && known && written != j.Info.Unit && !j.IsSet("time-format") {
			return fmt.Errorf("timestamps such as %v look like %s, and the unit of %q is %s. Add one of:\n"+
				"  --time-format %s   to convert them\n  --time-format raw   to keep the numbers as they are",
				j.head[0].Time, written, j.Key, j.Info.Unit, unixLayouts[written])
		}
		return nil
	}

	// Identical lines in one second are real events.
	j.Info.LogOptions = client.LogOptions{Unit: client.Milliseconds, Duplicates: true}
	if asked != "" {
		j.Info.Unit = asked
	} else if known && (raw || written != client.Seconds) {
		j.Info.Unit = written
	}
	for _, row := range j.head {
		j.Info.Signed = j.Info.Signed || row.Time.Negative()
	}
	return nil
}

var unixLayouts = map[client.Unit]string{
	client.Seconds: "unix", client.Milliseconds: "unix-ms", client.Microseconds: "unix-us", client.Nanoseconds: "unix-ns",
}

// writtenUnit returns the finest unit among the rows' times. Raw numbers have a
// known unit only if all agree.
func writtenUnit(rows []ingest.Row) (finest client.Unit, known bool) {
	for _, row := range rows {
		unit, ok := row.Time.Unit()
		if !ok || row.Time.Raw && finest != "" && unit != finest {
			return "", false
		}
		if finest == "" || unit.Duration() < finest.Duration() {
			finest = unit
		}
	}
	return finest, finest != ""
}

// timestampOf returns a row's time in the log's unit.
func timestampOf[T client.Timestamp](j *job, row ingest.Row) (T, *ingest.RowError) {
	ts, err := timetext.Timestamp[T](row.Time, j.Info.Unit)
	switch {
	case err != nil && row.Time.Negative() && !j.Info.Signed:
		err = fmt.Errorf("%v is before 1970, which needs a log made with 'tidelog create --signed --duplicates'", row.Time)
	case err != nil:
		err = fmt.Errorf("%v is beyond the timestamps of a log in %s", row.Time, j.Info.Unit)
	case !row.Time.Fits(j.Info.Unit) && !j.Bool("truncate-times"):
		unit, _ := row.Time.Unit()
		err = fmt.Errorf("%v is finer than the log's unit, %s. Drop those digits with --truncate-times, "+
			"or import into a new log with --unit %s", row.Time, j.Info.Unit, unit)
	default:
		return ts, nil
	}
	return 0, &ingest.RowError{Line: row.Line, Err: err}
}

// eachEntry calls add for each good row, in order.
func eachEntry[T client.Timestamp](j *job, add func(line int64, ts T, value string) error) error {
	for {
		var row ingest.Row
		var err error
		if len(j.head) > 0 {
			row = j.head[0]
			j.head = j.head[1:]
		} else if row, err = j.next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if ts, bad := timestampOf[T](j, row); bad != nil {
			err = j.skip(bad)
		} else {
			countRow(j, row, ts)
			err = add(row.Line, ts, row.Value)
		}
		if err != nil {
			return err
		}
	}
}

func countRow[T client.Timestamp](j *job, row ingest.Row, ts T) {
	r := &j.summary
	if r.Min == nil {
		r.Min = new(output.StampOf(ts, j.Info.Unit))
		r.Max = new(output.StampOf(ts, j.Info.Unit))
	}
	*r.Min = output.StampOf(min(ts, T(r.Min.Bits)), j.Info.Unit)
	*r.Max = output.StampOf(max(ts, T(r.Max.Bits)), j.Info.Unit)
	if !row.Time.Fits(j.Info.Unit) {
		r.Truncated++
	}
	if j.LogExists() && ts < T(j.Info.Cutoff.Uint64()) {
		r.BeforeCutoff++
	}
}

func importRows[T client.Timestamp](j *job) error {
	for _, row := range j.head {
		if _, bad := timestampOf[T](j, row); bad != nil && !j.Bool("skip-bad-rows") {
			return j.withResumeAdvice(bad, writePosition{})
		}
	}
	if j.summary.DryRun {
		return j.withResumeAdvice(preview[T](j), writePosition{})
	}
	if len(j.head) == 0 {
		return nil
	}
	log := session.LogOf[T](j.Session)
	j.summary.Created = !j.LogExists()
	if j.summary.Created {
		if err := log.Create(j.Ctx, j.Info.LogOptions); err != nil {
			return j.withResumeAdvice(fmt.Errorf("creating %q: %w", j.Key, err), writePosition{})
		}
		// A rule may have added options, on which the advice after a failure depends.
		created, err := log.Info(j.Ctx)
		if err != nil {
			return j.withResumeAdvice(err, writePosition{})
		}
		j.Info.LogOptions = created.LogOptions
	}

	// With one batch in flight, what is written is always the start of the file.
	// An interrupt lets that batch finish, or its outcome would be unknown.
	writer := log.NewWriter(context.WithoutCancel(j.Ctx), client.WriterOptions{BatchEntries: batchEntries, InFlight: 1})
	position := writePosition{lines: make([]int64, 2*batchEntries+2)}
	var taken int64
	err := eachEntry(j, func(line int64, ts T, value string) error {
		position.record(taken, line)
		taken++
		return writer.Add(ts, []byte(value))
	})
	// A failure to write comes first: it is earlier in the file than a bad row.
	if closeErr := writer.Close(); closeErr != nil {
		err = closeErr
	}
	position.WriterStats = writer.Stats()
	j.summary.setWriterStats(position.WriterStats, j.Info.LogOptions)
	return j.withResumeAdvice(err, position)
}

func preview[T client.Timestamp](j *job) error {
	left := j.Int("limit")
	return eachEntry(j, func(_ int64, ts T, value string) error {
		if left == 0 {
			return nil
		}
		left--
		j.progress.Clear()
		return errors.Join(j.Out.Entry(output.StampOf(ts, j.Info.Unit), []byte(value)), j.Out.Flush())
	})
}
