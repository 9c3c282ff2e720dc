package main

import (
	"context"
	"flag"
	"fmt"
	"time"
)

// A roomSystem is a server with its client. The leader is nil unless it is tidelog.
type roomSystem struct {
	name, title string
	locate      func(context.Context, *bench) (string, error)
	start       func(ctx context.Context, b *bench, s *site, program string) (store roomStore, leader *node, err error)
}

func (s *roomSystem) String() string { return s.name }

var (
	roomsOnTidelog  = &roomSystem{"tidelog", "tidelog, 3 nodes", locateTidelog, startTidelogRooms}
	roomsOnPostgres = &roomSystem{"postgres", "PostgreSQL, one of two standbys synced", locatePostgres, startPostgresRooms}
	roomsOnRedis    = &roomSystem{"redis", "Redis, one node, synced", locateRedis, startRedisRooms}

	roomSystems = []*roomSystem{roomsOnTidelog, roomsOnPostgres, roomsOnRedis}
)

type roomPhase struct {
	title string
	run   func(*roomTrial, context.Context) (rate float64, err error)
}

var (
	loadPhase  = &roomPhase{"Load", (*roomTrial).load}
	openPhase  = &roomPhase{"Open a room (newest 20)", (*roomTrial).open}
	countPhase = &roomPhase{"Count its last 30 days", (*roomTrial).count}
	postPhase  = &roomPhase{"Post", (*roomTrial).post}

	roomPhases = []*roomPhase{loadPhase, openPhase, countPhase, postPhase}
)

// roomTargets are the least ratios of tidelog's rate to a peer's.
var roomTargets = []struct {
	phase *roomPhase
	peer  *roomSystem
	ratio float64
}{
	{openPhase, roomsOnPostgres, 2},
	{openPhase, roomsOnRedis, 0.4},
	{loadPhase, roomsOnPostgres, 1.5},
	{countPhase, roomsOnPostgres, 1.5},
	{postPhase, roomsOnPostgres, 3},
}

// chatFlags size the chat workload.
type chatFlags struct {
	rooms, entries  *int
	quiet, duration *time.Duration
}

func declareChatFlags(flags *flag.FlagSet) chatFlags {
	return chatFlags{
		rooms:    countFlag(flags, "rooms", 100_000, 1, "spread the entries over `N` rooms"),
		entries:  countFlag(flags, "entries", 3e6, batchEntries, "load `N` entries"),
		quiet:    durationFlag(flags, "quiet", 20*time.Second, "leave the servers idle for this `DURATION` after a load"),
		duration: durationFlag(flags, "duration", 10*time.Second, "time each phase after the load for this `DURATION`"),
	}
}

type roomsRun struct {
	*bench
	chatFlags
	systems *[]*roomSystem
	rates   map[*roomSystem]map[*roomPhase]float64
}

func roomsCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	r := &roomsRun{
		chatFlags: declareChatFlags(flags),
		systems:   choiceFlag(flags, "systems", roomSystems),
		rates:     map[*roomSystem]map[*roomPhase]float64{},
	}
	return func(ctx context.Context, b *bench) error {
		r.bench = b
		return r.run(ctx)
	}
}

func (r *roomsRun) run(ctx context.Context) error {
	contents, err := newChat(r.lines, *r.rooms, *r.entries)
	if err != nil {
		return err
	}
	programs := map[*roomSystem]string{}
	for _, s := range *r.systems {
		if programs[s], err = s.locate(ctx, r.bench); err != nil {
			return err
		}
	}
	fmt.Printf("%s entries in %s rooms over 90 days; after %v of quiet, %d callers for %v a phase; %s.\n",
		asCount(float64(*r.entries)), asCount(float64(*r.rooms)), *r.quiet, maxWorkers, *r.duration, r.conditions())
	header := []string{"Each second"}
	for _, phase := range roomPhases {
		header = append(header, phase.title)
	}
	printHeader(header...)
	for _, s := range *r.systems {
		if r.rates[s], err = r.measure(ctx, s, programs[s], contents); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		row := []string{s.title}
		for _, phase := range roomPhases {
			row = append(row, asCount(r.rates[s][phase]))
		}
		printRow(row...)
	}
	r.printTargets()
	return nil
}

func (r *roomsRun) measure(
	ctx context.Context, s *roomSystem, program string, contents *chat,
) (rates map[*roomPhase]float64, err error) {
	home, err := r.newSite()
	if err != nil {
		return nil, err
	}
	defer home.close()
	defer func() { err = home.explain(err) }()
	t := &roomTrial{bench: r.bench, chat: contents, label: "rooms", quiet: *r.quiet, duration: *r.duration}
	if t.store, t.leader, err = s.start(ctx, r.bench, home, program); err != nil {
		return nil, err
	}
	defer t.store.close()
	rates = map[*roomPhase]float64{}
	for _, phase := range roomPhases {
		if rates[phase], err = phase.run(t, ctx); err != nil {
			return nil, fmt.Errorf("%s: %w", phase.title, err)
		}
		progressf("%-8s  %-23s  %12s", s.name, phase.title, asRate(rates[phase]))
	}
	return rates, t.verify(ctx, contents.rooms)
}

func (r *roomsRun) printTargets() {
	ours := r.rates[roomsOnTidelog]
	if ours == nil || len(r.rates) == 1 {
		return
	}
	startTargetTable()
	for _, target := range roomTargets {
		if theirs := r.rates[target.peer]; theirs != nil {
			r.checkRatio(target.phase.title+", against "+target.peer.title,
				ours[target.phase], theirs[target.phase], asRate, atLeast(target.ratio))
		}
	}
}
