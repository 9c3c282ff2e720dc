package main

import (
	"context"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/tidelogdb/tidelog/client"
)

// goStore is tidelog through its Go client.
type goStore struct{ db *client.Client }

func newGoStore(c *cluster) (store, error) {
	var options client.Options
	for _, n := range c.nodes {
		options.Addrs = append(options.Addrs, n.addr)
	}
	db, err := client.New(options)
	return goStore{db}, err
}

func (s goStore) write(ctx context.Context, key string, entries []entry) error {
	_, err := s.db.Log(key).Add(ctx, entries...)
	return err
}

func (s goStore) newest(ctx context.Context, check *checker) error {
	entries, err := s.db.Log(check.key).Newest(ctx, check.want)
	checkEntries(check, entries)
	return err
}

func (s goStore) scan(ctx context.Context, check *checker) error {
	entries, err := s.db.Log(check.key).All().Read(ctx)
	checkEntries(check, entries)
	return err
}

func checkEntries(check *checker, entries []entry) {
	for _, e := range entries {
		checkEntry(check, e.Timestamp, e.Value)
	}
}

func (s goStore) close() { _ = s.db.Close() }

// respStore is tidelog's leader through rueidis.
type respStore struct{ *redisClient }

func newRESPStore(pipelined bool) func(*cluster) (store, error) {
	return func(c *cluster) (store, error) {
		db, err := newRedisClient(c.leader.addr, pipelined)
		return respStore{db}, err
	}
}

func (s respStore) write(ctx context.Context, key string, entries []entry) error {
	if len(entries) == 1 {
		return s.call(ctx, tidelogInsert(s.B(), message{key, entries[0]})).Error()
	}
	command := s.B().Arbitrary("TLOG", "ADD").Keys(key).Args("ENTRIES")
	for _, e := range entries {
		command = command.Args(rueidis.BinaryString(e.Value), strconv.FormatUint(e.Timestamp, 10))
	}
	return s.call(ctx, command.Build()).Error()
}

func (s respStore) newest(ctx context.Context, check *checker) error {
	return checkPairs(check, s.call(ctx, tidelogNewest(s.B(), check.key, check.want)))
}

func (s respStore) scan(ctx context.Context, check *checker) error {
	return checkPairs(check, s.call(ctx, s.B().Arbitrary("TLOG", "RANGE").Keys(check.key).Args("-", "+").Build()))
}
