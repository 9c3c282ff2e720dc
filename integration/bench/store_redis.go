package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"

	"github.com/redis/go-redis/v9"
)

// redisStore keeps a log in a sorted set. Members must differ, so each begins with
// its timestamp, which also spares Redis the formatting of scores in replies.
type redisStore struct{ db *redis.Client }

func startRedis(ctx context.Context, s *site, program string) (store, error) {
	addrs, err := s.addrs()
	if err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(addrs[0])
	if _, err := s.start("redis", program, "--bind", host, "--port", port, "--dir", s.dir,
		"--appendonly", "yes", "--appendfsync", "always", "--save", "", "--auto-aof-rewrite-percentage", "0"); err != nil {
		return nil, err
	}
	if err := awaitPorts(ctx, s, addrs[0]); err != nil {
		return nil, err
	}
	return redisStore{newRedisClient(addrs[0])}, nil
}

func awaitPorts(ctx context.Context, s *site, addrs ...string) error {
	return s.await(ctx, "the servers to listen", func() error {
		for _, addr := range addrs {
			c, err := dial(ctx, addr)
			if err != nil {
				return err
			}
			c.close()
		}
		return nil
	})
}

// newRedisClient serves both Redis and tidelog. RESP2 is the faster in go-redis,
// which under RESP3 looks for push messages around each reply.
func newRedisClient(addr string) *redis.Client {
	return redis.NewClient(&redis.Options{Addr: addr, Protocol: 2, PoolSize: maxWorkers, MaxRetries: -1, ReadTimeout: patience})
}

const stampBytes = 8

// stamped returns the timestamp and the value as one string.
func stamped(e entry) []byte {
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, stampBytes+len(e.Value)), e.Timestamp), e.Value...)
}

func seeStamped[V string | []byte](check *checker, data V) error {
	if len(data) < stampBytes {
		return fmt.Errorf("wrong data: %q holds no timestamp", data)
	}
	see(check, binary.BigEndian.Uint64([]byte(data[:stampBytes])), data[stampBytes:])
	return nil
}

func (s redisStore) write(ctx context.Context, key string, entries []entry) error {
	args := append(make([]any, 0, 2+2*len(entries)), "ZADD", key)
	for _, e := range entries {
		args = append(args, e.Timestamp, stamped(e))
	}
	return s.db.Do(ctx, args...).Err()
}

func (s redisStore) newest(ctx context.Context, check *checker) error {
	return seeMembers(check, s.db.ZRangeArgs(ctx, redis.ZRangeArgs{Key: check.key, Start: 0, Stop: check.want - 1, Rev: true}))
}

func (s redisStore) scan(ctx context.Context, check *checker) error {
	return seeMembers(check, s.db.ZRange(ctx, check.key, 0, -1))
}

func seeMembers(check *checker, reply *redis.StringSliceCmd) error {
	members, err := reply.Result()
	for i := 0; i < len(members) && err == nil; i++ {
		err = seeStamped(check, members[i])
	}
	return err
}

func (s redisStore) close() { _ = s.db.Close() }
