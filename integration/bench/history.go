package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// A part is a measurement that can be run on its own, and prints its own verdicts.
type part struct {
	name string
	run  func(context.Context) error
}

func (p part) String() string { return p.name }

func runParts(ctx context.Context, parts []part) error {
	startTargetTable()
	for _, p := range parts {
		progressf("%s", p.name)
		if err := p.run(ctx); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return nil
}

type historyRun struct {
	*bench
	transactions, tailers, rounds *int
	duration                      *time.Duration
}

func historyCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	r := &historyRun{
		transactions: countFlag(flags, "transactions", 1e6, batchEntries, "look among `N` transactions, and ten times as many"),
		tailers:      countFlag(flags, "tailers", 1000, 1, "keep `N` tailers waiting"),
		rounds:       countFlag(flags, "rounds", 5, 1, "compare writers `N` times"),
		duration:     durationFlag(flags, "duration", 3*time.Second, "time writers for this `DURATION`"),
	}
	parts := choiceFlag(flags, "parts", []part{{"lookups", r.lookups}, {"tailers", r.idleTailers}, {"bulk", r.bulkCost}})
	return func(ctx context.Context, b *bench) error {
		r.bench = b
		fmt.Printf("Lookups on one node; writers on three, as medians of %d × %v; %s.\n", *r.rounds, *r.duration, b.conditions())
		return runParts(ctx, *parts)
	}
}

func (r *historyRun) lookups(ctx context.Context) error {
	return r.withCluster(ctx, 1, func(c *cluster) error {
		log := r.series("log")
		loaded := 0
		var byTx, byInstant []float64
		for _, size := range []int{*r.transactions, 10 * *r.transactions} {
			if _, err := c.leader.load(ctx, (size-loaded)/batchEntries, log.inserting(loaded)); err != nil {
				return err
			}
			loaded = size
			if _, err := c.leader.settle(ctx); err != nil {
				return err
			}
			if err := c.leader.withConn(ctx, func(c *conn) error {
				tx, instant, err := timeLookups(c, log, size)
				byTx = append(byTx, float64(tx))
				byInstant = append(byInstant, float64(instant))
				return err
			}); err != nil {
				return err
			}
		}
		among := fmt.Sprintf(" among %s transactions, against %s", asCount(float64(loaded)), asCount(float64(*r.transactions)))
		r.checkRatio("Finding a t"+among, byTx[1], byTx[0], asTime, atMost(2))
		r.checkRatio("Finding an instant"+among, byInstant[1], byInstant[0], asTime, atMost(2))
		return nil
	})
}

// inserting encodes a series from a position on, as a transaction for each entry.
func (s series) inserting(from int) encoder {
	return func(buf []byte, batch int) ([]byte, int) {
		for i := range batchEntries {
			buf = appendInsert(buf, s.key, s.entry(from+batch*batchEntries+i))
		}
		return buf, batchEntries
	}
}

// timeLookups returns the median times to find a random transaction.
func timeLookups(c *conn, log series, size int) (byTx, byInstant time.Duration, err error) {
	const lookups = 1000
	if err := c.expect(size, "TX", "NOW"); err != nil {
		return 0, 0, err
	}
	rng := rand.New(rand.NewPCG(1, uint64(size)))
	var sought []transaction
	byTxs, err := timeCalls(lookups, func(int) error {
		id := 1 + rng.Int64N(int64(size))
		found, err := firstTransaction(c, log, strconv.FormatInt(id, 10))
		sought = append(sought, found)
		if err == nil && found.id != id {
			return fmt.Errorf("wrong data: found transaction %d for %d", found.id, id)
		}
		return err
	})
	if err != nil {
		return 0, 0, err
	}
	byInstants, err := timeCalls(lookups, func(i int) error {
		found, err := firstTransaction(c, log, fmt.Sprint("@", sought[i].instant))
		if err == nil && (found.instant != sought[i].instant || found.id > sought[i].id) {
			return fmt.Errorf("wrong data: found transaction %d at %d for the instant %d", found.id, found.instant, sought[i].instant)
		}
		return err
	})
	return median(byTxs), median(byInstants), err
}

type transaction struct{ id, instant int64 }

// firstTransaction checks that transaction t inserts the entry at position t-1.
func firstTransaction(c *conn, log series, bound string) (transaction, error) {
	reply, err := c.do("TX", "RANGE", bound, "+", "LIMIT", "1")
	if err != nil {
		return transaction{}, err
	}
	if len(reply.Elements) == 1 && len(reply.Elements[0].Elements) == 3 {
		fields := reply.Elements[0].Elements
		found := transaction{fields[0].Int, fields[1].Int}
		changes := fields[2].Elements
		if found.id > 0 && len(changes) > 0 {
			e := log.entry(int(found.id - 1))
			if harness.Show(changes[len(changes)-1]) == fmt.Sprintf("[ins %s %s %d nil]", log.key, e.Value, e.Timestamp) {
				return found, nil
			}
		}
	}
	return transaction{}, fmt.Errorf("wrong data: the history from %s is %.300q", bound, harness.Show(reply))
}

// A costSetup prepares a cluster with a feature enabled or not, and then calls write.
type costSetup func(c *cluster, enabled bool, write func() error) error

// checkCost compares a workload's rate with and without a feature, in alternation.
func (r *historyRun) checkCost(ctx context.Context, what, label string, w workload, limit float64, around costSetup) error {
	var ratesWith, ratesWithout []float64
	turns := []bool{false, true}
	for round := 1; round <= *r.rounds; round++ {
		for _, enabled := range turns {
			name := fmt.Sprintf("%s-%t-%d", label, enabled, round)
			s, err := r.freshTrial(ctx, w, name, *r.duration, func(c *cluster, write func() error) error {
				return around(c, enabled, write)
			})
			if err != nil {
				return err
			}
			progressf("round %d  %s=%-5t  %s", round, label, enabled, asRate(s.rate))
			if enabled {
				ratesWith = append(ratesWith, s.rate)
			} else {
				ratesWithout = append(ratesWithout, s.rate)
			}
		}
		slices.Reverse(turns)
	}
	with := median(ratesWith)
	without := median(ratesWithout)
	r.checkTarget(what, asRate(with)+" against "+asRate(without), 1-with/without, asPercent, under(limit))
	return nil
}

func (r *historyRun) bulkCost(ctx context.Context) error {
	const what = "Cost of the history to bulk loads"
	return r.checkCost(ctx, what, "history", bulkWriters, 0.2, func(c *cluster, enabled bool, write func() error) error {
		if !enabled {
			if _, err := c.leader.do(ctx, "CONFIG", "SET", "history-retention", "0"); err != nil {
				return err
			}
		}
		return write()
	})
}

func (r *historyRun) idleTailers(ctx context.Context) error {
	what := fmt.Sprintf("Cost of %s idle tailers on the leader to 64 writers", asCount(float64(*r.tailers)))
	return r.checkCost(ctx, what, "tailers", manyWriters, 0.1, func(c *cluster, enabled bool, write func() error) error {
		if !enabled {
			return write()
		}
		ctx, cancel := context.WithCancel(ctx) // which closes the connections
		defer cancel()
		tailers := make([]*conn, *r.tailers)
		for i := range tailers {
			var err error
			if tailers[i], err = dial(ctx, c.leader.addr); err != nil {
				return err
			}
			if err := tailers[i].send(harness.Encode(nil, "TX", "TAIL", "0", "KEY", idleKey(i), "BLOCK", "0")); err != nil {
				return err
			}
		}
		if err := write(); err != nil {
			return err
		}
		return wake(ctx, c.leader, tailers)
	})
}

func idleKey(i int) string { return "idle-" + strconv.Itoa(i) }

// wake shows that the tailers were waiting: the first reply of each must be the one
// write to its key.
func wake(ctx context.Context, n *node, tailers []*conn) error {
	if _, err := n.load(ctx, 1, func(buf []byte, _ int) ([]byte, int) {
		for i := range tailers {
			buf = harness.Encode(buf, "TLOG", "INS", idleKey(i), "wake", "1")
		}
		return buf, len(tailers)
	}); err != nil {
		return err
	}
	for i, tailer := range tailers {
		if err := tailer.SetDeadline(time.Now().Add(waitTimeout)); err != nil {
			return err
		}
		reply, err := tailer.receive()
		if err != nil {
			return err
		}
		shown := harness.Show(reply)
		if strings.Count(shown, "[ins ") != 1 || !strings.Contains(shown, "[ins "+idleKey(i)+" wake 1 nil]") {
			return fmt.Errorf("wrong data: the tailer of %s got %.300q", idleKey(i), shown)
		}
	}
	return nil
}
