package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"strconv"

	"github.com/redis/rueidis"
)

// redisStore keeps a log in a sorted set. Members must differ, so each begins with
// its timestamp, which also spares Redis the formatting of scores in replies.
type redisStore struct{ *redisClient }

func startRedis(pipelined bool) func(context.Context, *site, string) (store, error) {
	return func(ctx context.Context, s *site, program string) (store, error) {
		addr, err := startRedisServer(ctx, s, program)
		if err != nil {
			return nil, err
		}
		db, err := newRedisClient(addr, pipelined)
		return redisStore{db}, err
	}
}

func startRedisServer(ctx context.Context, s *site, program string) (addr string, err error) {
	addrs, err := s.addrs()
	if err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(addrs[0])
	if _, err := s.start("redis", program, "--bind", host, "--port", port, "--dir", s.dir,
		"--appendonly", "yes", "--appendfsync", "always", "--save", "", "--auto-aof-rewrite-percentage", "0"); err != nil {
		return "", err
	}
	return addrs[0], awaitPorts(ctx, s, addrs[0])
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

const stampBytes = 8

// stamped returns the timestamp and the value as one string.
func stamped(e entry) []byte {
	data := make([]byte, 0, stampBytes+len(e.Value))
	data = binary.BigEndian.AppendUint64(data, e.Timestamp)
	return append(data, e.Value...)
}

func checkStamped[V string | []byte](check *checker, data V) error {
	if len(data) < stampBytes {
		return fmt.Errorf("wrong data: %q holds no timestamp", data)
	}
	checkEntry(check, binary.BigEndian.Uint64([]byte(data[:stampBytes])), data[stampBytes:])
	return nil
}

func (s redisStore) write(ctx context.Context, key string, entries []entry) error {
	command := s.B().Arbitrary("ZADD").Keys(key)
	for _, e := range entries {
		command = command.Args(strconv.FormatUint(e.Timestamp, 10), rueidis.BinaryString(stamped(e)))
	}
	return s.call(ctx, command.Build()).Error()
}

func (s redisStore) newest(ctx context.Context, check *checker) error {
	return checkMembers(check, s.call(ctx, redisNewest(s.B(), check.key, check.want)))
}

func (s redisStore) scan(ctx context.Context, check *checker) error {
	return checkMembers(check, s.call(ctx, s.B().Zrange().Key(check.key).Min("0").Max("-1").Build()))
}

func checkMembers(check *checker, reply rueidis.RedisResult) error {
	members, err := reply.AsStrSlice()
	for i := 0; i < len(members) && err == nil; i++ {
		err = checkStamped(check, members[i])
	}
	return err
}
