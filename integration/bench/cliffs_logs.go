package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const (
	cliffLogs   = 20_000
	cliffRounds = 24

	opCompact        = "NODE COMPACT for each entry"
	opQuietGet       = "GET of a quiet log"
	opQuietSize      = "SIZE of a quiet log"
	opVerify         = "ADMIN VERIFY"
	opInsertAtMaxLen = "An insert at MAXLEN"
)

// A fleet is small logs that take turns, and each get one entry in a round.
type fleet struct {
	*bench
	logs  int
	round time.Duration
	// values, unless nil, take the place of the lines.
	values [][]byte
}

func (f fleet) log(i int) series {
	log := f.series("device:" + strconv.Itoa(i))
	if f.values != nil {
		log.values = f.values
	}
	log.step = uint64(f.round.Milliseconds())
	log.start += log.step * uint64(shuffled(i, f.logs)) / uint64(f.logs)
	return log
}

// quietLog gets an entry in the first round alone. Its key lies among the others.
func (f fleet) quietLog(i int) series {
	log := f.log(i % f.logs)
	log.key += ":quiet"
	return log
}

func (f fleet) inserting(round int) func(buf []byte, i int) []byte {
	return func(buf []byte, i int) []byte {
		log := f.log(i)
		return appendInsert(buf, log.key, log.entry(round))
	}
}

// createWithQuietLogs alternates between the two kinds. Logs are numbered as they are
// created, and a segment's bounds alone would rule out a run of quiet ones.
func (f fleet) createWithQuietLogs(ctx context.Context, n *node) error {
	_, err := n.loadCommands(ctx, 2*f.logs, func(buf []byte, i int) []byte {
		if i%2 == 0 {
			return harness.Encode(buf, "TLOG", "CREATE", f.log(i/2).key)
		}
		log := f.quietLog(i / 2)
		return appendInsert(buf, log.key, log.entry(0))
	})
	return err
}

// load flushes after each round.
func (f fleet) load(ctx context.Context, n *node, rounds int) error {
	for round := range rounds {
		if _, err := n.loadCommands(ctx, f.logs, f.inserting(round)); err != nil {
			return err
		}
		if _, err := n.do(ctx, "NODE", "FLUSH"); err != nil {
			return err
		}
	}
	return nil
}

// verify checks that a sample of the logs hold the rounds from <= round < to.
func (f fleet) verify(c *conn, from, to int) (err error) {
	const sample = 200
	for i := 0; i < min(f.logs, sample) && err == nil; i++ {
		log := f.log(shuffled(i, f.logs))
		err = c.read(log.oldest(from, to), "TLOG", "RANGE", log.key, "-", "+")
	}
	return err
}

func (r *cliffsRun) compaction(ctx context.Context) error {
	const fewRounds = cliffRounds / 3
	f := fleet{bench: r.bench, logs: r.scaled(cliffLogs), round: 7 * day}
	// Short readings put the most rows into a page, and so the most memory behind each input.
	for tenths := range 400 {
		f.values = append(f.values, fmt.Appendf(nil, "%d.%d", tenths/10, tenths%10))
	}
	return r.compare(ctx, cliff{
		name:       "compact",
		title:      fmt.Sprintf("after %d weekly flushes of %s logs, against %d", cliffRounds, asCount(float64(f.logs)), fewRounds),
		operations: []string{opCompact},
		serveFlags: []string{"--l0-limit", "1000"}, // or the background would do the work first
		measure: func(ctx context.Context, t *cliffCase) error {
			rounds := pick(t, fewRounds, cliffRounds)
			if err := f.load(ctx, t.node, rounds); err != nil {
				return err
			}
			before, err := t.node.stats(ctx)
			if err != nil {
				return err
			}
			if before.l0Segments < int64(rounds) {
				return fmt.Errorf("only %d of %d flushes are left to compact", before.l0Segments, rounds)
			}
			return t.record(ctx, opCompact, func() (float64, error) {
				took, err := timed(func() error {
					_, err := t.node.do(ctx, "NODE", "COMPACT")
					return err
				})
				if err == nil {
					err = t.node.withConn(ctx, func(c *conn) error { return f.verify(c, 0, rounds) })
				}
				return float64(took) / float64(rounds*f.logs), err
			})
		},
	})
}

func (r *cliffsRun) spans(ctx context.Context) error {
	logs := r.scaled(cliffLogs)
	return r.compare(ctx, cliff{
		name:       "spans",
		title:      fmt.Sprintf("with %s logs over 180 days, against one hour", asCount(float64(logs))),
		operations: []string{opQuietGet, opQuietSize, opVerify, opInsertAtMaxLen},
		// Spans of the default size would need gigabytes of entries to be this many.
		serveFlags: []string{"--span-size", fmt.Sprintf("%dKiB", r.scaled(512))},
		measure: func(ctx context.Context, t *cliffCase) error {
			f := fleet{bench: r.bench, logs: logs, round: pick(t, time.Hour, 180*day) / cliffRounds}
			if err := f.createWithQuietLogs(ctx, t.node); err != nil {
				return err
			}
			if err := f.load(ctx, t.node, cliffRounds); err != nil {
				return err
			}
			if _, err := t.node.settle(ctx); err != nil {
				return err
			}
			info, err := t.node.info(ctx)
			if err != nil {
				return err
			}
			progressf("%s has %s segments in L0 and %s in L1", t.label, info["l0_segments"], info["l1_segments"])
			if err := f.recordQuietReads(ctx, t); err != nil {
				return err
			}
			if err := t.recordCalls(ctx, opVerify, 1, verifyReplica); err != nil {
				return err
			}
			return f.recordInsertsAtMaxLen(ctx, t)
		},
	})
}

func (f fleet) recordQuietReads(ctx context.Context, t *cliffCase) error {
	if err := t.recordReads(ctx, opQuietGet, query{
		args:    func(i int) []string { return []string{"TLOG", "GET", f.quietLog(i).key, "10", "STALE"} },
		receive: func(c *conn, i int) error { return c.receiveEntries(f.quietLog(i).newest(1, 1), nil) },
	}); err != nil {
		return err
	}
	return t.recordReads(ctx, opQuietSize, query{
		args:    func(i int) []string { return []string{"TLOG", "SIZE", f.quietLog(i).key, "STALE"} },
		receive: func(c *conn, _ int) error { return c.receiveInt(1) },
	})
}

func (f fleet) recordInsertsAtMaxLen(ctx context.Context, t *cliffCase) error {
	if _, err := t.node.loadCommands(ctx, f.logs, func(buf []byte, i int) []byte {
		return harness.Encode(buf, "TLOG", "ALTER", f.log(i).key, "MAXLEN", strconv.Itoa(cliffRounds))
	}); err != nil {
		return err
	}
	return t.recordWrites(ctx, opInsertAtMaxLen, f.logs, f.inserting(cliffRounds), func(c *conn) error {
		return f.verify(c, 1, cliffRounds+1)
	})
}

func verifyReplica(c *conn) error {
	reply, err := c.do("ADMIN", "VERIFY")
	if err != nil {
		return err
	}
	members := reply.Field("members").Elements
	if len(members) != 1 || members[0].Field("digest").Text == "" || members[0].Field("problem").Text != "" {
		return fmt.Errorf("wrong data: ADMIN VERIFY gave %.300s", harness.Show(reply))
	}
	return nil
}
