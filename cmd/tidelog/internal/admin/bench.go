package admin

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/load"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

const (
	maxBenchWorkers = 10_000
	// The server's limits for one command, less room for timestamps and framing.
	maxBenchBatch      = 100_000
	maxBenchValueBytes = 1 << 20
	maxBenchBatchBytes = 12 << 20
	// maxBenchBytesInFlight bounds the memory of this process.
	maxBenchBytesInFlight = 1 << 30
	benchNewestEntries    = 10
	benchDropTimeout      = 30 * time.Second
)

func benchCommand() *cli.Command {
	return &cli.Command{
		Name:     "bench",
		Category: flags.CategoryTools,
		Usage:    "Measure a cluster's rates and latencies under load",
		Description: "Each writer adds batches to a log of its own, and each reader asks for the newest 10 entries\n" +
			"of one. The load is real, and slows other clients. The logs are new and are dropped at the end,\n" +
			"but what was written stays in the history, and counts towards history-max-bytes.",
		Flags: slices.Concat([]cli.Flag{
			&cli.IntFlag{Name: "writers", Value: 16, Usage: "run `N` writers"},
			&cli.IntFlag{Name: "batch", Value: 1, Usage: "write `N` entries a call"},
			&cli.IntFlag{Name: "readers", Usage: "run `N` readers"},
			&cli.IntFlag{Name: "value-bytes", Value: 128, Usage: "write values of `N` bytes"},
			&cli.DurationFlag{Name: "duration", Value: 10 * time.Second, Usage: "keep going for this `DURATION`"},
			&cli.StringFlag{Name: "prefix", Value: "bench/", Usage: "start the logs' keys with `PREFIX`, and then a random word"},
		}, connect.Flags()),
		Action: func(c *cli.Context) error {
			plan, err := benchPlan(c)
			if err != nil {
				return err
			}
			return session.OnCluster(func(s *session.Session) error { return runBench(s, plan) })(c)
		},
	}
}

func benchPlan(c *cli.Context) (load.Plan, error) {
	p := load.Plan{
		Prefix:  c.String("prefix") + strings.ToLower(rand.Text()[:12]) + "/",
		Writers: c.Int("writers"), Readers: c.Int("readers"), Batch: c.Int("batch"), ValueBytes: c.Int("value-bytes"),
		NewestEntries: benchNewestEntries, Duration: c.Duration("duration"),
	}
	for _, limit := range []struct {
		name        string
		least, most int
	}{
		{"writers", 0, maxBenchWorkers},
		{"readers", 0, maxBenchWorkers},
		{"batch", 1, maxBenchBatch},
		{"value-bytes", 1, maxBenchValueBytes},
	} {
		if n := c.Int(limit.name); n < limit.least || n > limit.most {
			return p, args.UsageErrorf("--%s must be from %d to %s", limit.name, limit.least, display.Count(int64(limit.most)))
		}
	}
	const entryOverheadBytes = 64
	entriesInFlight := int64(p.Writers*p.Batch + p.Readers*p.NewestEntries)
	switch {
	case p.Writers+p.Readers == 0:
		return p, args.UsageErrorf("there is nothing to do without --writers or --readers")
	case p.Duration <= 0:
		return p, args.UsageErrorf("--duration must be above zero")
	case int64(p.Batch)*int64(p.ValueBytes) > maxBenchBatchBytes:
		return p, args.UsageErrorf("--batch times --value-bytes must be at most %s", display.Bytes(maxBenchBatchBytes))
	case entriesInFlight*int64(p.ValueBytes+entryOverheadBytes) > maxBenchBytesInFlight:
		return p, args.UsageErrorf("more than %s would be in flight: lower --writers, --readers, --batch or --value-bytes",
			display.Bytes(maxBenchBytesInFlight))
	}
	return p, nil
}

func runBench(s *session.Session, plan load.Plan) error {
	s.Notef("Running %s and %s for %v, on logs under %q.",
		display.Plural(int64(plan.Writers), "writer"), display.Plural(int64(plan.Readers), "reader"), plan.Duration, plan.Prefix)
	result, err := plan.Run(s.Ctx, s.DB)
	if err == nil {
		err = s.Out.Report(benchReport{
			Prefix: plan.Prefix, Writers: plan.Writers, Readers: plan.Readers, Batch: plan.Batch, ValueBytes: plan.ValueBytes,
			Seconds: result.Elapsed.Seconds(),
			Writes:  benchCallsOf(result.Writes, result.Elapsed),
			Reads:   benchCallsOf(result.Reads, result.Elapsed),
		})
	}
	// The logs are dropped after an interrupt too.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(s.Ctx), benchDropTimeout)
	defer cancel()
	if dropErr := plan.Drop(ctx, s.DB); dropErr != nil {
		s.Notef("Logs may be left: see 'tidelog keys --prefix %s'.", display.ShellWord(plan.Prefix))
		if err == nil {
			return fmt.Errorf("dropping the logs: %w", dropErr)
		}
	}
	return err
}

type benchReport struct {
	Prefix     string      `json:"prefix"`
	Writers    int         `json:"writers"`
	Readers    int         `json:"readers"`
	Batch      int         `json:"batch"`
	ValueBytes int         `json:"value_bytes"`
	Seconds    float64     `json:"seconds"`
	Writes     *benchCalls `json:"writes,omitempty"`
	Reads      *benchCalls `json:"reads,omitempty"`
}

type benchCalls struct {
	Calls            int64   `json:"calls"`
	Entries          int64   `json:"entries"`
	CallsPerSecond   float64 `json:"calls_per_second"`
	EntriesPerSecond float64 `json:"entries_per_second"`
	P50              float64 `json:"p50_ms"`
	P90              float64 `json:"p90_ms"`
	P99              float64 `json:"p99_ms"`
	Max              float64 `json:"max_ms"`
}

// benchCallsOf returns nil if there were no calls.
func benchCallsOf(t load.Stats, elapsed time.Duration) *benchCalls {
	if t.Calls == 0 {
		return nil
	}
	rate := func(n int64) float64 { return math.Round(10*float64(n)/elapsed.Seconds()) / 10 }
	millis := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	return &benchCalls{
		Calls: t.Calls, Entries: t.Entries,
		CallsPerSecond: rate(t.Calls), EntriesPerSecond: rate(t.Entries),
		P50: millis(t.P50), P90: millis(t.P90), P99: millis(t.P99), Max: millis(t.Max),
	}
}

func (r benchReport) WriteText(p *output.TextPrinter) error {
	rows := [][]string{{"KIND", "CALLS", "CALLS/S", "ENTRIES/S", "P50", "P90", "P99", "MAX"}}
	rounded := func(rate float64) string { return display.Count(int64(math.Round(rate))) }
	add := func(kind string, c *benchCalls) {
		if c == nil {
			return
		}
		row := []string{kind, display.Count(c.Calls), rounded(c.CallsPerSecond), rounded(c.EntriesPerSecond)}
		for _, millis := range []float64{c.P50, c.P90, c.P99, c.Max} {
			row = append(row, fmt.Sprintf("%.2f ms", millis))
		}
		rows = append(rows, row)
	}
	add("writes", r.Writes)
	add("reads", r.Reads)
	return display.WriteTable(p, rows)
}
