package data

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func infoCommand() *cli.Command {
	return &cli.Command{
		Name:      "info",
		Category:  flags.CategoryData,
		Usage:     "Show a log's size, times and options",
		ArgsUsage: "KEY",
		Flags:     slices.Concat([]cli.Flag{flags.Zone(), flags.Stale()}, connect.Flags()),
		Action:    session.OnCluster(showInfo, "the log's KEY"),
	}
}

func showInfo(s *session.Session) error {
	if err := s.LoadInfo(); err != nil {
		return err
	}
	s.NoteIfMissing()
	return s.Out.Report(describeLog(s.Key, s.Info))
}

type infoReport struct {
	output.KeyJSON
	Size    int64         `json:"size"`
	Min     *output.Stamp `json:"min"`
	Max     *output.Stamp `json:"max"`
	Cutoff  output.Stamp  `json:"cutoff"`
	Version client.TxID   `json:"version"`
	optionsJSON
}

func describeLog(key string, info client.Info) infoReport {
	r := infoReport{KeyJSON: output.KeyOf(key), Size: info.Size, Cutoff: output.StampFrom(info.Cutoff, info.Unit),
		Version: info.Version, optionsJSON: describeOptions(info.LogOptions)}
	if info.Size > 0 {
		r.Min = new(output.StampFrom(info.Min, info.Unit))
		r.Max = new(output.StampFrom(info.Max, info.Unit))
	}
	return r
}

func (r infoReport) WriteText(p *output.TextPrinter) error {
	rows := [][]string{{"key", r.RawKey}, {"entries", display.Count(r.Size)}}
	if r.Size > 0 {
		rows = append(rows, []string{"oldest", r.Min.In(p.Zone)}, []string{"newest", r.Max.In(p.Zone)})
	}
	cutoff := r.Cutoff.In(p.Zone)
	if r.Signed && int64(r.Cutoff.Bits) == math.MinInt64 || !r.Signed && r.Cutoff.Bits == 0 {
		cutoff = "none"
	}
	rows = append(rows, []string{"cutoff", cutoff}, []string{"version", fmt.Sprint(r.Version)}, []string{"options", r.summary()})
	return display.WriteTable(p, rows)
}

type optionsJSON struct {
	Unit           client.Unit `json:"unit"`
	Signed         bool        `json:"signed"`
	Duplicates     bool        `json:"duplicates"`
	TTLMillis      int64       `json:"ttl_ms"`
	RetainMillis   int64       `json:"retain_ms"`
	MaxLen         uint64      `json:"maxlen"`
	MaxAheadMillis int64       `json:"maxahead_ms"`
}

func describeOptions(o client.LogOptions) optionsJSON {
	return optionsJSON{
		Unit:           o.Unit,
		Signed:         o.Signed,
		Duplicates:     o.Duplicates,
		TTLMillis:      o.TTL.Milliseconds(),
		RetainMillis:   o.Retain.Milliseconds(),
		MaxLen:         o.MaxLen,
		MaxAheadMillis: o.MaxAhead.Milliseconds(),
	}
}

// summary lists the options that are set.
func (o optionsJSON) summary() string {
	parts := []string{"unit " + string(o.Unit)}
	add := func(set bool, text string) {
		if set {
			parts = append(parts, text)
		}
	}
	duration := func(millis int64) string { return timetext.FormatDuration(time.Duration(millis) * time.Millisecond) }
	add(o.Signed, "signed")
	add(o.Duplicates, "duplicates")
	add(o.TTLMillis > 0, "ttl "+duration(o.TTLMillis))
	add(o.RetainMillis > 0, "retain "+duration(o.RetainMillis))
	add(o.MaxLen > 0, fmt.Sprint("maxlen ", o.MaxLen))
	add(o.MaxAheadMillis > 0, "maxahead "+duration(o.MaxAheadMillis))
	return strings.Join(parts, ", ")
}
