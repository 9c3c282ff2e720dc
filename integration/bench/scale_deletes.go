package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// expiryLag is how long after its time an entry may still be seen, and some more.
const expiryLag = 500 * time.Millisecond

// expiryDeadline leaves room for a load like one that took so long.
func expiryDeadline(load time.Duration) time.Time { return time.Now().Add(load*3/2 + 5*time.Second) }

var errExpiredEarly = errors.New("the load was too slow, and its entries expired before it was measured")

// behindDead reads ten live entries that are older than all the dead ones.
func (r *scaleRun) behindDead(ctx context.Context) error {
	const live = 10
	log := r.series("log")
	entries := make([]entry, batchEntries)
	var took time.Duration
	server := r.serving("--l0-limit", "1000") // or the node would compact while the entries expire
	for _, death := range []string{"deleted", "expired"} {
		if err := server.withNode(ctx, func(n *node) (err error) {
			deadline := expiryDeadline(took)
			if took, err = n.load(ctx, 1+*r.deadEntries/batchEntries, func(buf []byte, batch int) ([]byte, int) {
				if batch == 0 {
					return appendAdd(buf, log.key, log.fill(entries[:live], 0)), 1
				}
				var options []string
				if death == "expired" {
					options = ttlUntil(deadline)
				}
				return appendAdd(buf, log.key, log.fill(entries, live+(batch-1)*batchEntries), options...), 1
			}); err != nil {
				return err
			}
			if death == "deleted" {
				_, err = n.do(ctx, "TLOG", "DELRANGE", log.key, log.bound(live), "+")
			} else if time.Now().After(deadline) {
				err = errExpiredEarly
			} else {
				err = sleep(ctx, time.Until(deadline)+expiryLag)
			}
			if err != nil {
				return err
			}
			return r.checkReadsBehind(ctx, n, log, live, asCount(float64(*r.deadEntries))+" "+death+" entries")
		}); err != nil {
			return err
		}
	}
	return nil
}

func (r *scaleRun) checkReadsBehind(ctx context.Context, n *node, log series, live int, dead string) error {
	return n.withConn(ctx, func(c *conn) error {
		const calls = 5
		gets, err := timeCalls(calls, func(int) error { return c.read(log.newest(live, live), "TLOG", "GET", log.key) })
		if err != nil {
			return err
		}
		sizes, err := timeCalls(calls, func(int) error { return c.expect(live, "TLOG", "SIZE", log.key) })
		if err != nil {
			return err
		}
		s, err := n.stats(ctx)
		if err != nil {
			return err
		}
		detail := fmt.Sprintf("the slowest of the first %d calls", calls)
		limit := under(float64(10 * time.Millisecond))
		r.checkTarget("GET behind "+dead, detail, float64(slices.Max(gets)), asTime, limit)
		r.checkTarget("SIZE behind "+dead, detail, float64(slices.Max(sizes)), asTime, limit)
		r.checkTarget("Compactions before those reads", "one would make them too easy", float64(s.compactions), asCount, atMost(0))
		return nil
	})
}

// A purge is one way for the oldest 90% of a node's entries to go. One in every
// 10,000 outlasts it, by being permanent or far in the future.
type purge struct {
	name string
	// command is nil if the entries expire.
	command    []string
	node       *node
	stragglers int

	before, after int64
	freedIn       time.Duration
}

const (
	stragglerEvery = 10_000
	shareToFree    = 0.8
)

func (p *purge) freed() float64 { return 1 - float64(p.after)/float64(p.before) }

// reclaim loads a node for each purge, and then lets them all wait side by side.
func (r *scaleRun) reclaim(ctx context.Context) (err error) {
	home, err := r.newSite()
	if err != nil {
		return err
	}
	defer home.close()
	defer func() { err = home.explain(err) }()
	log := r.series("log")
	doomed := r.large() / 10 * 9
	purges := []*purge{
		{name: "trimmed", command: []string{"TLOG", "TRIMAT", log.key, log.bound(doomed)}},
		{name: "range-deleted", command: []string{"TLOG", "DELRANGE", log.key, "-", log.bound(doomed)}},
		{name: "expired"}, // last, so that the others tell how long a load takes
	}
	var slowest time.Duration
	var deadline time.Time
	for _, p := range purges {
		progressf("loading %s entries, to be %s", asCount(float64(r.large())), p.name)
		c, err := r.startCluster(ctx, home, 1)
		if err != nil {
			return err
		}
		p.node = c.leader
		deadline = expiryDeadline(slowest)
		took, err := timed(func() error { return p.load(ctx, log, r.large(), doomed, deadline) })
		if err != nil {
			return err
		}
		slowest = max(slowest, took)
	}
	if time.Now().After(deadline) {
		return errExpiredEarly
	}
	if err := sleep(ctx, time.Until(deadline)); err != nil {
		return err
	}
	if err := r.awaitSpace(ctx, purges); err != nil {
		return err
	}
	for _, p := range purges {
		detail := fmt.Sprintf("from %s to %s in %s", asBytes(float64(p.before)), asBytes(float64(p.after)), showTime(p.freedIn))
		what := fmt.Sprintf("Space freed within %v by an idle node, with 90%% %s", *r.idle, p.name)
		r.checkTarget(what, detail, p.freed(), asPercent, atLeast(shareToFree))
		if err := p.node.withConn(ctx, func(c *conn) error {
			return errors.Join(c.expect(r.large()-doomed+p.stragglers, "TLOG", "SIZE", log.key),
				c.read(log.oldest(doomed, r.large()), "TLOG", "RANGE", log.key, log.bound(doomed), log.bound(r.large())))
		}); err != nil {
			return err
		}
	}
	return nil
}

func (p *purge) load(ctx context.Context, log series, size, doomed int, deadline time.Time) error {
	const century = 100 * 365 * 24 * 3600 * 1000
	entries := make([]entry, batchEntries)
	if _, err := p.node.load(ctx, size/batchEntries, func(buf []byte, batch int) ([]byte, int) {
		from := batch * batchEntries
		straggler := entry{Timestamp: log.timestamp(from), Value: []byte("stays")}
		var options []string
		if p.command != nil {
			straggler.Timestamp += century
		} else if from < doomed {
			options = ttlUntil(deadline)
		}
		buf = appendAdd(buf, log.key, log.fill(entries, from), options...)
		if from%stragglerEvery != 0 || from >= doomed {
			return buf, 1
		}
		p.stragglers++
		return appendAdd(buf, log.key, []entry{straggler}), 2
	}); err != nil {
		return err
	}
	if _, err := p.node.settle(ctx); err != nil {
		return err
	}
	// The new snapshot holds every live segment, and no old one that would be freed anyway.
	if _, err := p.node.do(ctx, "NODE", "SNAPSHOT"); err != nil {
		return err
	}
	files, err := measureFiles(p.node.dir, indexFile)
	p.before = files.bytes
	p.after = files.bytes
	return err
}

// awaitSpace starts the purges, and from then on looks only at the nodes' files.
func (r *scaleRun) awaitSpace(ctx context.Context, purges []*purge) error {
	progressf("waiting up to %v", *r.idle)
	start := time.Now()
	for _, p := range purges {
		if p.command != nil {
			if _, err := p.node.do(ctx, p.command...); err != nil {
				return err
			}
		}
	}
	waiting := slices.Clone(purges)
	for len(waiting) > 0 && time.Since(start) < *r.idle {
		if err := sleep(ctx, min(expiryLag, *r.idle-time.Since(start))); err != nil {
			return err
		}
		for _, p := range waiting {
			files, err := measureFiles(p.node.dir, indexFile)
			if err != nil {
				return err
			}
			p.after = files.bytes
			p.freedIn = time.Since(start)
		}
		waiting = slices.DeleteFunc(waiting, func(p *purge) bool { return p.freed() >= shareToFree })
	}
	return nil
}
