package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strings"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// maxCliffRatio is how much more a hard case may cost than its easy case.
const maxCliffRatio = 3

type cliffsRun struct {
	*bench
	shrink          *int
	limit, duration *time.Duration
}

// A cliff is the same work in an easy and a hard case, each on a new node.
type cliff struct {
	// The name labels profiles, and the title follows each operation in the report.
	name, title string
	operations  []string
	serveFlags  []string
	// measure records a cost for each operation.
	measure func(context.Context, *cliffCase) error
}

type cliffCase struct {
	*cliffsRun
	node  *node
	hard  bool
	label string
	// costs are in nanoseconds for a unit of work, by operation.
	costs map[string]float64
}

func cliffsCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	r := &cliffsRun{
		shrink:   countFlag(flags, "shrink", 1, 1, "divide the size of each case by `N`, at most 100"),
		limit:    durationFlag(flags, "limit", 100*time.Second, "give each case, with its setup, this `DURATION` to finish"),
		duration: durationFlag(flags, "duration", time.Second, "repeat each read for this `DURATION`"),
	}
	parts := choiceFlag(flags, "parts", []part{
		{"compact", r.compaction},
		{"spans", r.spans},
		{"deletes", r.deleteOrder},
		{"head", r.deletedHead},
		{"holes", r.holes},
		{"keys", r.changedKeys},
		{"quiet-key", r.quietKey},
	})
	return func(ctx context.Context, b *bench) error {
		if *r.shrink > 100 {
			return errors.New("-shrink must be at most 100")
		}
		if *r.limit >= waitTimeout {
			return fmt.Errorf("-limit must be under %v, which bounds each wait for a server", waitTimeout)
		}
		r.bench = b
		fmt.Printf("Hard cases against easy ones, on one node, with %v for each; %s.\n", *r.limit, b.conditions())
		return runParts(ctx, *parts)
	}
}

func (r *cliffsRun) scaled(size int) int { return size / *r.shrink }

func (r *cliffsRun) compare(ctx context.Context, c cliff) error {
	easy, err := r.runCase(ctx, c, false)
	if err != nil {
		return fmt.Errorf("the easy case: %w", err)
	}
	hard, err := r.runCase(ctx, c, true)
	if err != nil {
		return fmt.Errorf("the hard case: %w", err)
	}
	for _, operation := range c.operations {
		what := operation + ", " + c.title
		switch {
		case easy[operation] == 0:
			r.missTarget(what, "the easy case did not finish", asTimes, atMost(maxCliffRatio))
		case hard[operation] == 0:
			r.missTarget(what, "did not finish, against "+asTime(easy[operation]), asTimes, atMost(maxCliffRatio))
		default:
			r.checkRatio(what, hard[operation], easy[operation], asTime, atMost(maxCliffRatio))
		}
	}
	return nil
}

// runCase returns the costs of the operations that finished within the limit.
func (r *cliffsRun) runCase(ctx context.Context, c cliff, hard bool) (map[string]float64, error) {
	if _, err := r.tidelog(ctx); err != nil {
		return nil, err
	}
	// A slow command must show as its cost, and not as a refusal of those behind it.
	server := r.serving(append([]string{"--request-timeout", waitTimeout.String()}, c.serveFlags...)...)
	t := &cliffCase{cliffsRun: r, hard: hard, label: c.name + "-easy", costs: map[string]float64{}}
	if hard {
		t.label = c.name + "-hard"
	}
	err := server.withNode(ctx, func(n *node) error {
		t.node = n
		limited, cancel := context.WithTimeout(ctx, *r.limit)
		defer cancel()
		err := c.measure(limited, t)
		if err != nil && limited.Err() != nil && ctx.Err() == nil {
			progressf("%s did not finish: %v", t.label, err)
			return nil
		}
		return err
	})
	return t.costs, err
}

// pick returns the one of two values that belongs to this case.
func pick[T any](t *cliffCase, easy, hard T) T {
	if t.hard {
		return hard
	}
	return easy
}

// record keeps the cost that measure returns. Reading back what it wrote is part of
// measure, so that no cost is reported for work that was not checked.
func (t *cliffCase) record(ctx context.Context, operation string, measure func() (float64, error)) error {
	name := t.label + "-" + strings.ReplaceAll(strings.ToLower(operation), " ", "-")
	var cost float64
	err := t.profiledThroughout(ctx, t.node, name, func() (err error) {
		cost, err = measure()
		return err
	})
	if err != nil {
		return fmt.Errorf("%s: %w", operation, err)
	}
	t.costs[operation] = cost
	return nil
}

// recordWrites times pipelined commands, and then has verify read their effect.
func (t *cliffCase) recordWrites(
	ctx context.Context, operation string, commands int, encode func(buf []byte, i int) []byte, verify func(*conn) error,
) error {
	return t.record(ctx, operation, func() (float64, error) {
		took, err := t.node.loadCommands(ctx, commands, encode)
		if err != nil {
			return 0, err
		}
		return float64(took) / float64(commands), t.node.withConn(ctx, verify)
	})
}

// A query gives the words of its ith command, and receives and checks that one's reply.
type query struct {
	args    func(i int) []string
	receive func(c *conn, i int) error
}

// recordReads takes the median of pipelines that are deep enough to hide the round trip.
func (t *cliffCase) recordReads(ctx context.Context, operation string, q query) error {
	const (
		maxDepth     = 512 // all of a pipeline must fit the socket's buffers
		longEnough   = 20 * time.Millisecond
		minPipelines = 3
	)
	return t.record(ctx, operation, func() (float64, error) {
		var costs []float64
		err := t.node.withConn(ctx, func(c *conn) error {
			depth := 1
			sent := 0
			end := time.Now().Add(*t.duration)
			for len(costs) < minPipelines || time.Now().Before(end) {
				took, err := q.timePipeline(c, sent, depth)
				if err != nil {
					return err
				}
				sent += depth
				if took < longEnough && depth < maxDepth {
					depth *= 2
					costs = costs[:0]
					continue
				}
				costs = append(costs, float64(took)/float64(depth))
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
		return median(costs), nil
	})
}

func (q query) timePipeline(c *conn, from, depth int) (time.Duration, error) {
	var commands []byte
	for i := range depth {
		commands = harness.Encode(commands, q.args(from+i)...)
	}
	return timed(func() error {
		err := c.send(commands)
		for i := 0; i < depth && err == nil; i++ {
			err = q.receive(c, from+i)
		}
		return err
	})
}

// recordCalls takes the median of a few calls, each of which does so many units of work.
func (t *cliffCase) recordCalls(ctx context.Context, operation string, units int, call func(*conn) error) error {
	return t.record(ctx, operation, func() (cost float64, err error) {
		err = t.node.withConn(ctx, func(c *conn) error {
			times, err := timeCalls(3, func(int) error { return call(c) })
			cost = float64(median(times)) / float64(units)
			return err
		})
		return cost, err
	})
}
