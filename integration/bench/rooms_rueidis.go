package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/redis/rueidis"
)

// rueidisRooms is what tidelog and Redis share: one client, with the same options.
type rueidisRooms struct {
	db     rueidis.Client
	insert func(rueidis.Builder, message) rueidis.Completed
}

func (s rueidisRooms) load(ctx context.Context, messages []message) error {
	commands := make(rueidis.Commands, len(messages))
	for i, m := range messages {
		commands[i] = s.insert(s.db.B(), m)
	}
	for _, reply := range s.db.DoMulti(ctx, commands...) {
		if err := reply.Error(); err != nil {
			return err
		}
	}
	return nil
}

func (rueidisRooms) afterLoad(context.Context) error { return nil }

func (s rueidisRooms) post(ctx context.Context, m message) error {
	return s.db.Do(ctx, s.insert(s.db.B(), m)).Error()
}

func (s rueidisRooms) close() { s.db.Close() }

type tidelogRooms struct{ rueidisRooms }

func startTidelogRooms(ctx context.Context, b *bench, s *site, _ string) (roomStore, *node, error) {
	c, err := b.startCluster(ctx, s, 3)
	if err != nil {
		return nil, nil, err
	}
	store, err := dialTidelogRooms(c.leader)
	return store, c.leader, err
}

func dialTidelogRooms(n *node) (tidelogRooms, error) {
	db, err := dialRueidis(n.addr)
	return tidelogRooms{rueidisRooms{db, tidelogInsert}}, err
}

func tidelogInsert(b rueidis.Builder, m message) rueidis.Completed {
	return b.Arbitrary("TLOG", "INS").Keys(m.key).Args(rueidis.BinaryString(m.Value), strconv.FormatUint(m.Timestamp, 10)).Build()
}

func (s tidelogRooms) newest(ctx context.Context, check *checker, limit int) error {
	return checkPairs(check, s.db.Do(ctx, tidelogNewest(s.db.B(), check.key, limit)))
}

func tidelogNewest(b rueidis.Builder, key string, limit int) rueidis.Completed {
	return b.Arbitrary("TLOG", "GET").Keys(key).Args(strconv.Itoa(limit)).Build()
}

func checkPairs(check *checker, reply rueidis.RedisResult) error {
	entries, err := reply.ToArray()
	for i := 0; i < len(entries) && err == nil; i++ {
		err = checkPair(check, &entries[i])
	}
	return err
}

func checkPair(check *checker, reply *rueidis.RedisMessage) error {
	pair, err := reply.ToArray()
	if err != nil || len(pair) != 2 || !pair[0].IsString() || !pair[1].IsInt64() {
		return fmt.Errorf("wrong data: %.200s is no entry", reply.String())
	}
	value, _ := pair[0].ToString() // the types are checked above
	ts, _ := pair[1].ToInt64()
	checkEntry(check, uint64(ts), value)
	return nil
}

func (s tidelogRooms) countSince(ctx context.Context, key string, from uint64) (int64, error) {
	command := s.db.B().Arbitrary("TLOG", "COUNT").Keys(key).Args(strconv.FormatUint(from, 10), "+").Build()
	return s.db.Do(ctx, command).ToInt64()
}

// redisRooms lays out its sorted sets as redisStore does.
type redisRooms struct{ rueidisRooms }

func startRedisRooms(ctx context.Context, _ *bench, s *site, program string) (roomStore, *node, error) {
	addr, err := startRedisServer(ctx, s, program)
	if err != nil {
		return nil, nil, err
	}
	db, err := dialRueidis(addr)
	return redisRooms{rueidisRooms{db, redisInsert}}, nil, err
}

func redisInsert(b rueidis.Builder, m message) rueidis.Completed {
	return b.Arbitrary("ZADD").Keys(m.key).Args(strconv.FormatUint(m.Timestamp, 10), rueidis.BinaryString(stamped(m.entry))).Build()
}

func (s redisRooms) newest(ctx context.Context, check *checker, limit int) error {
	return checkMembers(check, s.db.Do(ctx, redisNewest(s.db.B(), check.key, limit)))
}

func redisNewest(b rueidis.Builder, key string, limit int) rueidis.Completed {
	return b.Zrange().Key(key).Min("0").Max(strconv.Itoa(limit - 1)).Rev().Build()
}

func (s redisRooms) countSince(ctx context.Context, key string, from uint64) (int64, error) {
	command := s.db.B().Zcount().Key(key).Min(strconv.FormatUint(from, 10)).Max("+inf").Build()
	return s.db.Do(ctx, command).ToInt64()
}
