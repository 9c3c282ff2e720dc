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
	Unit       client.Unit `json:"unit"`
	Signed     bool        `json:"signed"`
	Duplicates bool        `json:"duplicates"`
	retentionJSON
}

func describeOptions(o client.LogOptions) optionsJSON {
	return optionsJSON{o.Unit, o.Signed, o.Duplicates, describeRetention(o.TTL, o.Retain, o.MaxLen, o.MaxAhead)}
}

// summary lists the options that are set.
func (o optionsJSON) summary() string {
	parts := []string{"unit " + string(o.Unit)}
	if o.Signed {
		parts = append(parts, "signed")
	}
	if o.Duplicates {
		parts = append(parts, "duplicates")
	}
	return strings.Join(append(parts, o.settings()...), ", ")
}

// retentionJSON is the options that can be altered, and that rules give.
type retentionJSON struct {
	TTLMillis      int64  `json:"ttl_ms"`
	RetainMillis   int64  `json:"retain_ms"`
	MaxLen         uint64 `json:"maxlen"`
	MaxAheadMillis int64  `json:"maxahead_ms"`
}

func describeRetention(ttl, retain time.Duration, maxLen uint64, maxAhead time.Duration) retentionJSON {
	return retentionJSON{ceilMillis(ttl), ceilMillis(retain), maxLen, ceilMillis(maxAhead)}
}

// ceilMillis rounds up, as the client does when it sends a duration.
func ceilMillis(d time.Duration) int64 {
	if d%time.Millisecond > 0 {
		return d.Milliseconds() + 1
	}
	return d.Milliseconds()
}

// settings lists the options that are set.
func (r retentionJSON) settings() []string {
	var parts []string
	addDuration := func(name string, millis int64) {
		if millis > 0 {
			parts = append(parts, name+" "+timetext.FormatDuration(time.Duration(millis)*time.Millisecond))
		}
	}
	addDuration("ttl", r.TTLMillis)
	addDuration("retain", r.RetainMillis)
	if r.MaxLen > 0 {
		parts = append(parts, fmt.Sprint("maxlen ", r.MaxLen))
	}
	addDuration("maxahead", r.MaxAheadMillis)
	return parts
}
