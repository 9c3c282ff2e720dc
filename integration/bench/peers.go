package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"
)

// A system is a server with one of its clients. It has either connect or start.
type system struct {
	name, title string
	// locate finds or builds the server.
	locate  func(context.Context, *bench) (string, error)
	connect func(*cluster) (store, error)
	start   func(ctx context.Context, s *site, program string) (store, error)
	// pooled has plain connections, each with one call at a time, in place of pipelining.
	pooled bool
}

// runs leaves out the workloads in which a pool changes nothing.
func (s *system) runs(w workload) bool { return !s.pooled || w.workers == maxWorkers }

func (s *system) String() string { return s.name }

func (s *system) isTidelog() bool { return s.connect != nil }

func locateTidelog(ctx context.Context, b *bench) (string, error) { return b.tidelog(ctx) }

func locateTool(path string) func(context.Context, *bench) (string, error) {
	return func(ctx context.Context, _ *bench) (string, error) {
		progressf("finding or building %s", path)
		return goTool(ctx, path)
	}
}

func locateRedis(context.Context, *bench) (string, error) {
	path, err := exec.LookPath("redis-server")
	if err != nil {
		return "", fmt.Errorf("%w: install it, or leave it out with -systems", err)
	}
	return path, nil
}

var (
	locateNATS = locateTool("github.com/nats-io/nats-server/v2")

	tidelogGo     = &system{name: "tidelog", title: "tidelog, Go client", locate: locateTidelog, connect: newGoStore}
	tidelogRESP   = &system{name: "tidelog-resp", title: "tidelog, rueidis", locate: locateTidelog, connect: newRESPStore(true)}
	tidelogPooled = &system{name: "tidelog-pool", title: "tidelog, 50 connections",
		locate: locateTidelog, connect: newRESPStore(false), pooled: true}
	postgresPeer    = &system{name: "postgres", title: "PostgreSQL", locate: locatePostgres, start: startPostgresStore}
	etcdCluster     = &system{name: "etcd", title: "etcd", locate: locateTool("go.etcd.io/etcd/server/v3"), start: startEtcd}
	jetStreamSynced = &system{name: "jetstream-sync", title: "JetStream, synced",
		locate: locateNATS, start: startSyncedJetStream}
	jetStreamDefault = &system{name: "jetstream", title: "JetStream, not synced",
		locate: locateNATS, start: startDefaultJetStream}
	singleRedis = &system{name: "redis", title: "Redis, one node", locate: locateRedis, start: startRedis(true)}
	redisPooled = &system{name: "redis-pool", title: "Redis, 50 connections",
		locate: locateRedis, start: startRedis(false), pooled: true}

	systems = []*system{
		tidelogGo,
		tidelogRESP,
		tidelogPooled,
		postgresPeer,
		etcdCluster,
		jetStreamSynced,
		jetStreamDefault,
		singleRedis,
		redisPooled,
	}
)

// A comparison holds a sample for each round of each workload on each system.
type comparison struct {
	*bench
	systems             *[]*system
	workloads           *[]workload
	rounds, readEntries *int
	duration            *time.Duration
	chartPath           *string

	samples map[cell][]sample
}

type cell struct {
	system   *system
	workload workload
}

func peersCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	c := &comparison{
		systems:     choiceFlag(flags, "systems", systems),
		workloads:   choiceFlag(flags, "workloads", workloads),
		rounds:      countFlag(flags, "rounds", 3, 1, "measure everything `N` times"),
		readEntries: countFlag(flags, "read-entries", 50_000, batchEntries, "read a log of `N` entries"),
		duration:    durationFlag(flags, "duration", 2*time.Second, "time each workload for this `DURATION`"),
		chartPath:   flags.String("chart", "", "draw the results into this SVG `FILE`"),
		samples:     map[cell][]sample{},
	}
	return func(ctx context.Context, b *bench) error {
		c.bench = b
		return c.run(ctx)
	}
}

func (c *comparison) run(ctx context.Context) (err error) {
	programs := map[*system]string{}
	for _, s := range *c.systems {
		if programs[s], err = s.locate(ctx, c.bench); err != nil {
			return err
		}
	}
	// Only one system runs at a time, on fresh files. Every other round goes
	// backwards, so that a drift in the machine's speed favours none.
	order := slices.Clone(*c.systems)
	for round := 1; round <= *c.rounds; round++ {
		for _, s := range order {
			if err := c.measure(ctx, s, programs[s], round); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
		slices.Reverse(order)
	}
	c.printResults()
	c.printTargets()
	if *c.chartPath == "" {
		return nil
	}
	return os.WriteFile(*c.chartPath, c.chart(), 0o644)
}

func (c *comparison) measure(ctx context.Context, s *system, program string, round int) (err error) {
	home, err := c.newSite()
	if err != nil {
		return err
	}
	defer home.close()
	defer func() { err = home.explain(err) }()
	t := &trial{bench: c.bench, label: fmt.Sprintf("%s-%d", s.name, round), duration: *c.duration, readEntries: *c.readEntries}
	if s.isTidelog() {
		var nodes *cluster
		if nodes, err = c.startCluster(ctx, home, 3); err == nil {
			t.leader = nodes.leader
			t.store, err = s.connect(nodes)
		}
	} else {
		t.store, err = s.start(ctx, home, program)
	}
	if err != nil {
		return err
	}
	defer t.store.close()
	for _, w := range *c.workloads {
		if !s.runs(w) {
			continue
		}
		got, err := t.run(ctx, w)
		if errors.Is(err, errors.ErrUnsupported) {
			continue
		}
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		progressf("round %d  %-14s  %-8s  %12s  p50 %-7s  p99 %s",
			round, s.name, w.name, asRate(got.rate), showTime(got.p50), showTime(got.p99))
		c.samples[cell{s, w}] = append(c.samples[cell{s, w}], got)
	}
	return nil
}
