package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const (
	opSingleDelete = "A single DELRANGE"
	opHead         = "The oldest 10"
	opFlushedHead  = "The oldest 10 after a flush"
)

// spacedLog leaves room between its timestamps, so that the ranges which delete
// neighbouring entries do not touch.
func (r *cliffsRun) spacedLog() series {
	log := r.series("log")
	log.step = 10
	return log
}

// loadFlushed puts a log's first entries into segments.
func (n *node) loadFlushed(ctx context.Context, log series, entries int) error {
	if _, err := n.loadCommands(ctx, entries, func(buf []byte, i int) []byte {
		return appendInsert(buf, log.key, log.entry(i))
	}); err != nil {
		return err
	}
	_, err := n.settle(ctx)
	return err
}

func (s series) appendDelete(buf []byte, i int) []byte {
	return harness.Encode(buf, "TLOG", "DELRANGE", s.key, s.bound(i), strconv.FormatUint(s.timestamp(i)+1, 10))
}

// without returns what is left of the first entries, once the last of each stride is deleted.
func (s series) without(stride, entries int) series {
	s.subset = make([]int32, 0, entries)
	for i := range entries {
		if i%stride != stride-1 {
			s.subset = append(s.subset, int32(i))
		}
	}
	return s
}

func (r *cliffsRun) deleteOrder(ctx context.Context) error {
	// Entries stay between the deleted ones, so no tombstones can join, and too
	// little is dead to start a compaction.
	const stride = 10
	deletes := r.scaled(30_000)
	log := r.spacedLog()
	left := log.without(stride, deletes*stride)
	oldestFirst := make([]int, deletes)
	for i := range oldestFirst {
		oldestFirst[i] = i
	}
	newestFirst := slices.Clone(oldestFirst)
	slices.Reverse(newestFirst)
	for _, hard := range []struct {
		name, title string
		order       []int
	}{
		{"deletes-newest", "newest first", newestFirst},
		{"deletes-shuffled", "shuffled", rand.New(rand.NewPCG(1, 1)).Perm(deletes)},
	} {
		err := r.compare(ctx, cliff{
			name:       hard.name,
			title:      fmt.Sprintf("among %s %s, against oldest first", asCount(float64(deletes)), hard.title),
			operations: []string{opSingleDelete},
			measure: func(ctx context.Context, t *cliffCase) error {
				if err := t.node.loadFlushed(ctx, log, deletes*stride); err != nil {
					return err
				}
				order := pick(t, oldestFirst, hard.order)
				encode := func(buf []byte, i int) []byte { return log.appendDelete(buf, (order[i]+1)*stride-1) }
				return t.recordWrites(ctx, opSingleDelete, deletes, encode, func(c *conn) error {
					return c.read(left.oldest(0, len(left.subset)), "TLOG", "RANGE", log.key, "-", "+")
				})
			},
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *cliffsRun) deletedHead(ctx context.Context) error {
	dead := r.scaled(50_000)
	entries := 8 * dead // too little is dead to start a compaction
	log := r.spacedLog()
	head := query{
		args:    func(int) []string { return []string{"TLOG", "RANGE", log.key, "-", "+", "LIMIT", "10", "STALE"} },
		receive: func(c *conn, _ int) error { return c.receiveEntries(log.oldest(dead, dead+10), nil) },
	}
	return r.compare(ctx, cliff{
		name:       "head",
		title:      fmt.Sprintf("behind %s single deletes, against one range", asCount(float64(dead))),
		operations: []string{opHead, opFlushedHead},
		measure: func(ctx context.Context, t *cliffCase) error {
			err := t.node.loadFlushed(ctx, log, entries)
			if err != nil {
				return err
			}
			if t.hard {
				_, err = t.node.loadCommands(ctx, dead, log.appendDelete)
			} else {
				_, err = t.node.do(ctx, "TLOG", "DELRANGE", log.key, log.bound(0), log.bound(dead))
			}
			if err != nil {
				return err
			}
			if err := t.recordReads(ctx, opHead, head); err != nil {
				return err
			}
			if _, err := t.node.settle(ctx); err != nil {
				return err
			}
			return t.recordReads(ctx, opFlushedHead, head)
		},
	})
}

func (r *cliffsRun) holes(ctx context.Context) error {
	const stride = 500
	entries := r.scaled(200_000)
	inserts := entries / 20 // each trims an entry, and most of the holes must stay
	log := r.spacedLog()
	return r.compare(ctx, cliff{
		name:       "holes",
		title:      fmt.Sprintf("with one in %d of %s entries deleted, against none", stride, asCount(float64(entries))),
		operations: []string{opSize, opInsertAtMaxLen},
		measure: func(ctx context.Context, t *cliffCase) error {
			deletes := pick(t, 0, entries/stride)
			size := entries - deletes
			if err := t.node.loadFlushed(ctx, log, entries); err != nil {
				return err
			}
			if _, err := t.node.loadCommands(ctx, deletes, func(buf []byte, i int) []byte {
				return log.appendDelete(buf, (i+1)*stride-1)
			}); err != nil {
				return err
			}
			if err := t.recordReads(ctx, opSize, query{
				args:    func(int) []string { return []string{"TLOG", "SIZE", log.key, "STALE"} },
				receive: func(c *conn, _ int) error { return c.receiveInt(size) },
			}); err != nil {
				return err
			}
			if _, err := t.node.do(ctx, "TLOG", "ALTER", log.key, "MAXLEN", strconv.Itoa(size)); err != nil {
				return err
			}
			encode := func(buf []byte, i int) []byte { return appendInsert(buf, log.key, log.entry(entries+i)) }
			return t.recordWrites(ctx, opInsertAtMaxLen, inserts, encode, func(c *conn) error {
				if err := c.expect(size, "TLOG", "SIZE", log.key); err != nil {
					return err
				}
				return c.read(log.newest(inserts, entries+inserts), "TLOG", "GET", log.key, strconv.Itoa(inserts))
			})
		},
	})
}
