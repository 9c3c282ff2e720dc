//go:build compat

package compat

import (
	"context"
	"errors"
	"io"
	"net"
	"reflect"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"
)

// expectReply checks a reply, in the types that go-redis gives to any command's.
func expectReply(t *testing.T, cmd *redis.Cmd, want any) {
	t.Helper()
	if got, err := cmd.Result(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%v gave %#v, %v; want %#v", cmd.Args(), got, err, want)
	}
}

func testGoRedis(t *testing.T, on target, protocol int) {
	ctx := t.Context()
	key := on.key
	r := redis.NewClient(&redis.Options{Addr: on.addr, Protocol: protocol})
	defer r.Close()

	expectReply(t, r.Do(ctx, "TLOG", "INS", key, "\x00\xff\r\n", uint64(1)<<63-1), "OK")
	expectReply(t, r.Do(ctx, "TLOG", "INS", key, "", uint64(1)<<63), "OK")
	expectReply(t, r.Do(ctx, "TLOG", "GET", key), []any{[]any{"", "9223372036854775808"}, []any{"\x00\xff\r\n", int64(1<<63 - 1)}})
	expectReply(t, r.Do(ctx, "TLOG", "PAGE", key, 0, 1), []any{nil, []any{}})
	if err := r.Do(ctx, "TLOG", "INS", key).Err(); !redis.HasErrorPrefix(err, "BADCOMMAND") {
		t.Errorf("too few arguments gave %v", err)
	}
	info, err := r.Do(ctx, "TLOG", "INFO", key).Result()
	if _, isMap := info.(map[any]any); err != nil || isMap != (protocol == 3) {
		t.Errorf("TLOG INFO gave %#v, %v", info, err)
	}
	if commands, err := r.Command(ctx).Result(); err != nil || commands["tlog"] == nil {
		t.Errorf("COMMAND gave %v, %v", commands, err)
	}

	var sizes []*redis.Cmd
	_, err = r.Pipelined(ctx, func(p redis.Pipeliner) error {
		for ts := range 100 {
			p.Do(ctx, "TLOG", "INS", key, "piped", ts)
			sizes = append(sizes, p.Do(ctx, "TLOG", "SIZE", key))
		}
		return nil
	})
	must(t, err)
	for i, size := range sizes {
		expectReply(t, size, int64(3+i))
	}

	var size *redis.Cmd
	trim := func(p redis.Pipeliner) error {
		p.Do(ctx, "TLOG", "TRIM", key, 10)
		size = p.Do(ctx, "TLOG", "SIZE", key)
		return nil
	}
	err = r.Watch(ctx, func(tx *redis.Tx) error {
		expectReply(t, r.Do(ctx, "TLOG", "INS", key, "meddling", 0), "OK")
		_, err := tx.TxPipelined(ctx, trim)
		return err
	}, key)
	if !errors.Is(err, redis.TxFailedErr) {
		t.Errorf("a broken WATCH gave %v", err)
	}
	expectReply(t, r.Do(ctx, "TLOG", "SIZE", key), int64(103))
	_, err = r.TxPipelined(ctx, trim)
	must(t, err)
	expectReply(t, size, int64(10))
}

// A lossyConn breaks as a reply arrives, if told to: the command has run, and
// the client cannot know.
type lossyConn struct {
	net.Conn
	lose *atomic.Bool
}

func (c lossyConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.lose.Swap(false) {
		c.Close()
		return 0, io.EOF
	}
	return n, err
}

func testGoRedisResending(t *testing.T, on target) {
	ctx := t.Context()
	key := on.key
	var lose atomic.Bool
	r := redis.NewClient(&redis.Options{Addr: on.addr, Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return lossyConn{conn, &lose}, err
	}})
	defer r.Close()
	expectReply(t, r.Do(ctx, "TLOG", "CREATE", key, "DUPLICATES"), "OK")
	writer, err := r.Do(ctx, "ONCE", "NEW").Int64()
	must(t, err)

	lose.Store(true)
	expectReply(t, r.Do(ctx, "TLOG", "INS", key, "bare", 1), "OK")
	lose.Store(true)
	expectReply(t, r.Do(ctx, "ONCE", writer, 1, "TLOG", "INS", key, "once", 2), "OK")
	lose.Store(true)
	p := r.Pipeline()
	p.Do(ctx, "MULTI")
	p.Do(ctx, "TLOG", "INS", key, "queued", 3)
	p.Do(ctx, "ONCE", writer, 2, "EXEC")
	_, err = p.Exec(ctx)
	must(t, err)

	expectReply(t, r.Do(ctx, "TLOG", "RANGE", key, "-", "+"), []any{
		[]any{"bare", int64(1)}, []any{"bare", int64(1)}, []any{"once", int64(2)}, []any{"queued", int64(3)},
	})
}
