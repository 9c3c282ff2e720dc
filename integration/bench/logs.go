package main

import (
	"context"
	"flag"
	"fmt"
	"strconv"
	"time"
)

// A logsRun measures single nodes with many small logs. Each load goes to a new one.
type logsRun struct {
	*bench
	chatFlags
	manyLogs, restarts  *int
	spreadLogs, repeats *int
	release             *string
}

func logsCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	r := &logsRun{
		chatFlags:  declareChatFlags(flags),
		manyLogs:   countFlag(flags, "logs", 10e6, 100, "many: make `N` logs of one entry, and a hundredth as many"),
		restarts:   countFlag(flags, "restarts", 5, 1, "many: restart each node `N` times"),
		spreadLogs: countFlag(flags, "spread-logs", 10_000, 1, "disk: spread the lines over `N` logs"),
		repeats:    countFlag(flags, "repeats", 20, 1, "disk: spread the lines once, and then `N` times over"),
		release:    flags.String("release", "", "disk: compare with this `PROGRAM` instead of building release "+diskRelease),
	}
	parts := choiceFlag(flags, "parts", []part{{"growth", r.growth}, {"many", r.many}, {"disk", r.disk}})
	return func(ctx context.Context, b *bench) error {
		r.bench = b
		fmt.Printf("One node; growth is from %s entries in %s rooms; %s.\n",
			asCount(float64(*r.entries)), asCount(float64(*r.rooms)), b.conditions())
		return runParts(ctx, *parts)
	}
}

// chatCosts are the node's time for each entry loaded and each room opened, in nanoseconds.
type chatCosts struct{ load, open float64 }

func (r *logsRun) growth(ctx context.Context) error {
	base, err := r.measureChat(ctx, "base", *r.rooms, *r.entries)
	if err != nil {
		return err
	}
	for _, grown := range []struct {
		what           string
		rooms, entries int
	}{
		{"entries", *r.rooms, 10 * *r.entries},
		{"logs", 10 * *r.rooms, *r.entries},
	} {
		costs, err := r.measureChat(ctx, grown.what, grown.rooms, grown.entries)
		if err != nil {
			return err
		}
		r.checkRatio("Loading an entry, with ten times the "+grown.what, costs.load, base.load, asTime, atMost(1.5))
		r.checkRatio("Opening a room, with ten times the "+grown.what, costs.open, base.open, asTime, atMost(2))
	}
	return nil
}

func (r *logsRun) measureChat(ctx context.Context, label string, rooms, entries int) (costs chatCosts, err error) {
	progressf("loading %s entries into %s rooms", asCount(float64(entries)), asCount(float64(rooms)))
	contents, err := newChat(r.lines, rooms, entries)
	if err != nil {
		return costs, err
	}
	err = r.withNode(ctx, func(n *node) error {
		store, err := dialTidelogRooms(n)
		if err != nil {
			return err
		}
		defer store.close()
		t := &roomTrial{
			bench: r.bench, chat: contents, store: store,
			leader: n, label: "growth-" + label, quiet: *r.quiet, duration: *r.duration,
		}
		loadRate, err := t.load(ctx)
		if err != nil {
			return err
		}
		openRate, err := t.open(ctx)
		if err != nil {
			return err
		}
		costs = chatCosts{load: float64(time.Second) / loadRate, open: float64(time.Second) / openRate}
		return t.verify(ctx, sampledLogs)
	})
	return costs, err
}

func (r *logsRun) many(ctx context.Context) error {
	few := *r.manyLogs / 100
	_, baseRestart, err := r.measureLogs(ctx, few)
	if err != nil {
		return err
	}
	memory, restart, err := r.measureLogs(ctx, *r.manyLogs)
	if err != nil {
		return err
	}
	what := asCount(float64(*r.manyLogs)) + " logs"
	r.checkTarget("Memory with "+what, "the peak, through the load and the quiet time", float64(memory), asBytes, under(2<<30))
	r.checkRatio("A restart with "+what+", against "+asCount(float64(few)),
		float64(restart), float64(baseRestart), asTime, atMost(3))
	return nil
}

// measureLogs creates its logs out of the order of their keys, as devices would.
func (r *logsRun) measureLogs(ctx context.Context, logs int) (memory int64, restart time.Duration, err error) {
	progressf("loading %s logs", asCount(float64(logs)))
	logOf := func(i int) series {
		log := r.series("device:" + strconv.Itoa(shuffled(i, logs)))
		log.start += uint64(i)
		return log
	}
	encode := func(buf []byte, i int) []byte {
		log := logOf(i)
		return appendInsert(buf, log.key, log.entry(0))
	}
	read := func(c *conn, i int) error {
		log := logOf(i)
		return c.read(log.newest(1, 1), "TLOG", "GET", log.key)
	}
	err = r.withNode(ctx, func(n *node) (err error) {
		if memory, err = n.peakMemory(func() error {
			if err := r.profiledThroughout(ctx, n, fmt.Sprintf("many-%d-load", logs), func() error {
				_, err := n.loadCommands(ctx, logs, encode)
				return err
			}); err != nil {
				return err
			}
			return sleep(ctx, *r.quiet)
		}); err != nil {
			return err
		}
		// Only a node that has replayed all of its Raft log has the last log.
		if restart, err = n.timeRestarts(ctx, *r.restarts, func(c *conn) error { return read(c, logs-1) }); err != nil {
			return err
		}
		if err := n.expectLogs(ctx, logs); err != nil {
			return err
		}
		return n.withConn(ctx, func(c *conn) (err error) {
			for i := 0; i < min(logs, sampledLogs) && err == nil; i++ {
				err = read(c, shuffled(i, logs))
			}
			return err
		})
	})
	return memory, restart, err
}

func (n *node) expectLogs(ctx context.Context, logs int) error {
	s, err := n.stats(ctx)
	if err == nil && s.logs != int64(logs) {
		return fmt.Errorf("wrong data: there are %d logs, expected %d", s.logs, logs)
	}
	return err
}
