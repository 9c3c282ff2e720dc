package main

import (
	"context"
	"flag"
	"fmt"
	"time"
)

// A scaleRun measures single nodes. Each load goes to a new one.
type scaleRun struct {
	*bench
	small, logs, deadEntries *int
	idle                     *time.Duration
	// baselines holds the results of ascending loads by size, which several parts share.
	baselines map[int]*baseline
}

func scaleCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	r := &scaleRun{
		small:       countFlag(flags, "entries", 2e6, batchEntries, "load `N` entries, and ten times as many"),
		logs:        countFlag(flags, "logs", 1e6, logsInBatch, "make `N` logs of 5 entries"),
		deadEntries: countFlag(flags, "dead-entries", 1e6, batchEntries, "read past `N` deleted or expired entries"),
		idle:        durationFlag(flags, "idle", 2*time.Minute, "give idle nodes this `DURATION` to free space"),
		baselines:   map[int]*baseline{},
	}
	parts := choiceFlag(flags, "parts", []part{
		{"growth", r.growth},
		{"window", r.oneWindow},
		{"order", r.order},
		{"memory", r.memory},
		{"logs", r.manyLogs},
		{"sparse", r.sparse},
		{"dead", r.behindDead},
		{"reclaim", r.reclaim},
		{"compression", r.compression},
	})
	return func(ctx context.Context, b *bench) error {
		r.bench = b
		fmt.Printf("One node, with %s and %s entries; %s.\n", asCount(float64(*r.small)), asCount(float64(r.large())), b.conditions())
		return runParts(ctx, *parts)
	}
}

func (r *scaleRun) large() int { return 10 * *r.small }

// loadProfiled is loadSeries, with a profile of about its first half.
func (r *scaleRun) loadProfiled(
	ctx context.Context, n *node, name string, log series, entries int, in order,
) (took time.Duration, err error) {
	progressf("loading %s entries, %s", asCount(float64(entries)), name)
	err = r.profiled(ctx, n, fmt.Sprintf("load-%s-%d", name, entries), time.Duration(entries)*time.Microsecond, func() error {
		took, err = n.loadSeries(ctx, log, entries, in)
		return err
	})
	return took, err
}
