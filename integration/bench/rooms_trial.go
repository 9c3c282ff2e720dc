package main

import (
	"context"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A roomStore is a running system that holds a chat.
type roomStore interface {
	// load sends an insert for each message, in one pipeline, and awaits all replies.
	load(ctx context.Context, messages []message) error
	// afterLoad does the upkeep that the system's manual asks for after a bulk load.
	afterLoad(ctx context.Context) error
	post(ctx context.Context, m message) error
	// newest shows the checker up to limit entries of its log, newest first.
	newest(ctx context.Context, check *checker, limit int) error
	countSince(ctx context.Context, key string, from uint64) (int64, error)
	close()
}

const (
	screenEntries = 20
	countedPeriod = 30 * day
	// sampledLogs is how many logs are read back in full, where all would take too long.
	sampledLogs = 1000
)

// A roomTrial runs the phases of the chat workload on one store. Each returns a rate.
type roomTrial struct {
	*bench
	chat  *chat
	store roomStore
	// leader is nil unless the store is tidelog. The label names its profiles.
	leader          *node
	label           string
	quiet, duration time.Duration
}

// load ends with the quiet time, which is not part of the rate.
func (t *roomTrial) load(ctx context.Context) (float64, error) {
	var took time.Duration
	err := t.profiledThroughout(ctx, t.leader, t.label+"-load", func() (err error) {
		took, err = timed(func() error { return t.sendAll(ctx) })
		return err
	})
	if err != nil {
		return 0, err
	}
	if err := t.store.afterLoad(ctx); err != nil {
		return 0, err
	}
	err = t.profiled(ctx, t.leader, t.label+"-quiet", t.quiet, func() error { return sleep(ctx, t.quiet) })
	return float64(t.chat.entries) / took.Seconds(), err
}

func (t *roomTrial) sendAll(ctx context.Context) error {
	batch := make([]message, batchEntries)
	for from := 0; from < t.chat.entries; from += batchEntries {
		for i := range batch {
			batch[i] = t.chat.message(from + i)
		}
		if err := t.store.load(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// drive gives each call a random room. Every system sees the same sequences of rooms.
func (t *roomTrial) drive(ctx context.Context, phase string, call func(ctx context.Context, room int) error) (float64, error) {
	rngs := make([]*rand.Rand, maxWorkers)
	for worker := range rngs {
		rngs[worker] = rand.New(rand.NewPCG(uint64(worker), uint64(crc32.ChecksumIEEE([]byte(phase)))))
	}
	var s sample
	err := t.profiled(ctx, t.leader, t.label+"-"+phase, t.duration, func() (err error) {
		s, err = drive(ctx, maxWorkers, 1, t.duration, func(ctx context.Context, worker int) error {
			return call(ctx, rngs[worker].IntN(t.chat.rooms))
		})
		return err
	})
	return s.rate, err
}

func (t *roomTrial) open(ctx context.Context) (float64, error) {
	return t.drive(ctx, "open", func(ctx context.Context, room int) error {
		return t.checkNewest(ctx, room, screenEntries)
	})
}

func (t *roomTrial) count(ctx context.Context) (float64, error) {
	from := uint64(epochMillis + (chatPeriod - countedPeriod).Milliseconds())
	return t.drive(ctx, "count", func(ctx context.Context, room int) error {
		return t.checkCount(ctx, room, from)
	})
}

// post takes its rooms from the chat, so that the posts can be read back like the load.
func (t *roomTrial) post(ctx context.Context) (float64, error) {
	var posted atomic.Int64
	rate, err := t.drive(ctx, "post", func(ctx context.Context, _ int) error {
		position := t.chat.entries + int(posted.Add(1)) - 1
		return t.store.post(ctx, t.chat.message(position))
	})
	t.chat = t.chat.extended(int(posted.Load()))
	return rate, err
}

func (t *roomTrial) checkNewest(ctx context.Context, room, limit int) error {
	log, size := t.chat.room(room)
	check := log.newest(min(limit, size), size)
	return check.result(t.store.newest(ctx, check, limit))
}

func (t *roomTrial) checkCount(ctx context.Context, room int, from uint64) error {
	key := roomKey(room)
	got, err := t.store.countSince(ctx, key, from)
	if err != nil {
		return fmt.Errorf("counting %s: %w", key, err)
	}
	if want := t.chat.countSince(room, from); got != int64(want) {
		return fmt.Errorf("wrong data in %s: counted %d entries from %d on, expected %d", key, got, from, want)
	}
	return nil
}

// verify counts the entries of up to so many rooms, and reads a sample of them in full.
func (t *roomTrial) verify(ctx context.Context, rooms int) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxWorkers)
	for i := 0; i < min(rooms, t.chat.rooms) && ctx.Err() == nil; i++ {
		group.Go(func() error {
			room := shuffled(i, t.chat.rooms)
			if err := t.checkCount(ctx, room, 0); err != nil || i >= sampledLogs {
				return err
			}
			_, size := t.chat.room(room)
			return t.checkNewest(ctx, room, size+1) // one more would show a stray entry
		})
	}
	return group.Wait()
}
