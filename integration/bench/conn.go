package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// A conn speaks plain RESP. Unlike a client it hides no error behind a retry, and it
// takes little of the processors that it shares with the servers.
type conn struct {
	net.Conn
	replies *resp.ReplyReader
	release func() bool
}

// dial returns a connection that breaks when ctx ends.
func dial(ctx context.Context, addr string) (*conn, error) {
	socket, err := (&net.Dialer{Timeout: waitTimeout}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	release := context.AfterFunc(ctx, func() { socket.Close() })
	return &conn{Conn: socket, replies: resp.NewReplyReader(socket), release: release}, nil
}

func (c *conn) close() {
	c.release()
	c.Close()
}

func (c *conn) send(commands []byte) error {
	if err := c.SetDeadline(time.Now().Add(waitTimeout)); err != nil {
		return err
	}
	_, err := c.Write(commands)
	return err
}

// receive returns an error reply as an error.
func (c *conn) receive() (resp.Reply, error) {
	reply := c.replies.Reply()
	if reply.Kind == resp.ReplyError {
		return reply, errors.New(reply.Text)
	}
	return reply, c.replies.Err()
}

func (c *conn) do(args ...string) (reply resp.Reply, err error) {
	if err = c.send(harness.Encode(nil, args...)); err == nil {
		reply, err = c.receive()
	}
	if err != nil {
		return reply, fmt.Errorf("%.80s: %w", strings.Join(args, " "), err)
	}
	return reply, nil
}

// expect runs a command whose reply must be a certain integer.
func (c *conn) expect(want int, args ...string) error {
	reply, err := c.do(args...)
	if err == nil && (reply.Kind != resp.ReplyInt || reply.Int != int64(want)) {
		return fmt.Errorf("wrong data: %s gave %s, expected %d", strings.Join(args, " "), harness.Show(reply), want)
	}
	return err
}

func (c *conn) receiveInt(want int) error {
	reply, err := c.receive()
	if err == nil && (reply.Kind != resp.ReplyInt || reply.Int != int64(want)) {
		return fmt.Errorf("wrong data: got %.200s, expected %d", harness.Show(reply), want)
	}
	return err
}

// read runs a command that gives entries, and checks them as they arrive.
func (c *conn) read(check *checker, args ...string) error { return c.readSlowly(check, nil, args...) }

// readSlowly is read with a pause before each entry.
func (c *conn) readSlowly(check *checker, pause func(seen int), args ...string) error {
	if err := c.send(harness.Encode(nil, args...)); err != nil {
		return err
	}
	return c.receiveEntries(check, pause)
}

func (c *conn) receiveEntries(check *checker, pause func(seen int)) error {
	if text, refused := c.replies.Refusal(); refused {
		return check.result(errors.New(text))
	}
	var value []byte
	n := c.replies.Array()
	for i := 0; i < n && c.replies.Err() == nil; i++ {
		if pause != nil {
			pause(i)
		}
		if i%100_000 == 99_999 {
			if err := c.SetDeadline(time.Now().Add(waitTimeout)); err != nil {
				return err
			}
		}
		c.replies.Tuple(2)
		value = append(value[:0], c.replies.Bytes()...)
		checkEntry(check, c.replies.Uint(), value)
	}
	return check.result(c.replies.Err())
}

func appendInsert(buf []byte, key string, e entry) []byte {
	buf = resp.AppendArgCount(buf, 5)
	buf = resp.AppendArg(buf, "TLOG")
	buf = resp.AppendArg(buf, "INS")
	buf = resp.AppendArg(buf, key)
	buf = resp.AppendArg(buf, e.Value)
	return resp.AppendArgNumber(buf, e.Timestamp)
}

// appendAdd encodes a TLOG ADD, with options such as a TTL.
func appendAdd(buf []byte, key string, entries []entry, options ...string) []byte {
	buf = resp.AppendArgCount(buf, 4+len(options)+2*len(entries))
	buf = resp.AppendArg(buf, "TLOG")
	buf = resp.AppendArg(buf, "ADD")
	buf = resp.AppendArg(buf, key)
	for _, option := range options {
		buf = resp.AppendArg(buf, option)
	}
	buf = resp.AppendArg(buf, "ENTRIES")
	for _, e := range entries {
		buf = resp.AppendArg(buf, e.Value)
		buf = resp.AppendArgNumber(buf, e.Timestamp)
	}
	return buf
}
