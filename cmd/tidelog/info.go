package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func infoCommand() *cli.Command {
	return &cli.Command{
		Name:      "info",
		Category:  categoryData,
		Usage:     "Show a log's size, times and options",
		ArgsUsage: "KEY",
		Flags:     slices.Concat([]cli.Flag{zoneFlag(), staleFlag()}, clientFlags()),
		Action:    onCluster(showInfo, "the log's KEY"),
	}
}

func showInfo(s *session) error {
	if err := s.loadInfo(); err != nil {
		return err
	}
	s.noteIfMissing()
	return s.out.report(describeLog(s.key, s.info))
}

type infoReport struct {
	keyJSON
	Size    int64       `json:"size"`
	Min     *stamp      `json:"min"`
	Max     *stamp      `json:"max"`
	Cutoff  stamp       `json:"cutoff"`
	Version client.TxID `json:"version"`
	optionsJSON
}

func describeLog(key string, info client.Info) infoReport {
	r := infoReport{keyJSON: keyOf(key), Size: info.Size, Cutoff: stampFrom(info.Cutoff, info.Unit),
		Version: info.Version, optionsJSON: describeOptions(info.LogOptions)}
	if info.Size > 0 {
		r.Min, r.Max = new(stampFrom(info.Min, info.Unit)), new(stampFrom(info.Max, info.Unit))
	}
	return r
}

func (r infoReport) writeText(p *textPrinter) error {
	rows := [][]string{{"key", r.key}, {"entries", display.Count(r.Size)}}
	if r.Size > 0 {
		rows = append(rows, []string{"oldest", r.Min.in(p.zone)}, []string{"newest", r.Max.in(p.zone)})
	}
	cutoff := r.Cutoff.in(p.zone)
	if r.Signed && int64(r.Cutoff.bits) == math.MinInt64 || !r.Signed && r.Cutoff.bits == 0 {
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
	return optionsJSON{o.Unit, o.Signed, o.Duplicates, o.TTL.Milliseconds(), o.Retain.Milliseconds(), o.MaxLen, o.MaxAhead.Milliseconds()}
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
