package main

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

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

// respStore is tidelog's leader through go-redis. A batch is a pipeline of single
// inserts, and so a transaction for each entry.
type respStore struct{ db *redisClient }

func newRESPStore(pipelined bool) func(*cluster) (store, error) {
	return func(c *cluster) (store, error) {
		db, err := newRedisClient(c.leader.addr, pipelined)
		return respStore{db}, err
	}
}

func (s respStore) write(ctx context.Context, key string, entries []entry) error {
	if len(entries) == 1 {
		return s.db.call(ctx, redis.NewStatusCmd(ctx, "TLOG", "INS", key, entries[0].Value, entries[0].Timestamp))
	}
	pipeline := s.db.Pipeline()
	for _, e := range entries {
		pipeline.Do(ctx, "TLOG", "INS", key, e.Value, e.Timestamp)
	}
	_, err := pipeline.Exec(ctx)
	return err
}

func (s respStore) newest(ctx context.Context, check *checker) error {
	reply := redis.NewCmd(ctx, "TLOG", "GET", check.key, check.want)
	_ = s.db.call(ctx, reply) // the reply holds the error
	return checkReply(check, reply)
}

func (s respStore) scan(ctx context.Context, check *checker) error {
	return checkReply(check, s.db.Do(ctx, "TLOG", "RANGE", check.key, "-", "+"))
}

func checkReply(check *checker, reply *redis.Cmd) error {
	entries, err := reply.Slice()
	for _, e := range entries {
		pair, _ := e.([]any)
		if len(pair) != 2 {
			return fmt.Errorf("wrong data: %v is no entry", e)
		}
		value, _ := pair[0].(string) // the checker rejects the zero values
		ts, _ := pair[1].(int64)
		checkEntry(check, uint64(ts), value)
	}
	return err
}

func (s respStore) close() { _ = s.db.Close() }
