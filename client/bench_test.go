package client

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// These measure the client alone, over loopback, against a node that does no work.

var benchValue = bytes.Repeat([]byte("v"), 137)

func BenchmarkInsertFrom64Callers(b *testing.B) {
	log := stubNode(b, array(integer(1), integer(1))).Log("k")
	b.SetParallelism(max(64/runtime.GOMAXPROCS(0), 1))
	b.RunParallel(func(pb *testing.PB) {
		for ts := uint64(1769850000000); pb.Next(); ts++ {
			if err := log.Insert(b.Context(), ts, benchValue); err != nil {
				b.Error(err)
				return
			}
		}
	})
}

func BenchmarkAddBatchOf1000(b *testing.B) {
	log := stubNode(b, array(integer(1), integer(1000))).Log("k")
	entries := make([]Entry[uint64], 1000)
	for i := range entries {
		entries[i] = Entry[uint64]{1769850000000 + uint64(i), benchValue}
	}
	for b.Loop() {
		_, err := log.Add(b.Context(), entries...)
		must(b, err)
	}
}

func BenchmarkWriterEntry(b *testing.B) {
	w := stubNode(b, array(integer(1), integer(1000))).Log("k").NewWriter(b.Context(), WriterOptions{})
	for ts := uint64(1769850000000); b.Loop(); ts++ {
		if err := w.Add(ts, benchValue); err != nil {
			b.Fatal(err)
		}
	}
	must(b, w.Close())
}

func BenchmarkReadOf1000(b *testing.B) {
	log := stubNode(b, "*1000\r\n"+strings.Repeat(array(bulk(string(benchValue)), integer(1769850000000)), 1000)).Log("k")
	for b.Loop() {
		_, err := log.All().Read(b.Context())
		must(b, err)
	}
}

// stubNode returns a client of a node that gives one reply to every TLOG command.
func stubNode(b *testing.B, reply string) *Client {
	b.ReportAllocs()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(b, err)
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() { serveStub(conn, reply) })
		}
	})
	b.Cleanup(func() {
		listener.Close()
		serving.Wait()
	})
	return connect(b, Options{Addrs: []string{listener.Addr().String()}})
}

func serveStub(conn net.Conn, reply string) {
	defer conn.Close()
	replies := bufio.NewWriter(conn)
	requests := resp.NewReplyReader(flushingReader{conn, replies})
	for requests.Err() == nil {
		answer := ":1\r\n" // which will do for HELLO and ONCE NEW
		for n := requests.Array(); n > 0 && requests.Err() == nil; n-- {
			switch string(requests.Bytes()) {
			case "TLOG":
				answer = reply
			case "STATUS":
				answer = mapOf()
			}
		}
		_, _ = replies.WriteString(answer) // the next Flush reports a failure
	}
}

// A flushingReader sends the replies so far before it waits for more requests.
type flushingReader struct {
	io.Reader
	replies *bufio.Writer
}

func (r flushingReader) Read(p []byte) (int, error) {
	if err := r.replies.Flush(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}
