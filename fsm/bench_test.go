package fsm

import (
	"fmt"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
)

const logLine = "081109 203615 148 INFO dfs.DataNode$PacketResponder: PacketResponder 1 for block blk_%019d terminating after a normal end"

func benchMachine(b *testing.B) *Machine {
	store := must(storage.Open(b.TempDir(), storage.Config{}))
	store.Start()
	b.Cleanup(func() { check(b, store.Abandon()) })
	return New(store)
}

// inserts returns the nth of a series of entries, whose commands each have a key.
func inserts(n, commands, entriesEach int) []byte {
	var list []*Command
	for key := range commands {
		c := &Command{Op: OpAdd, Key: fmt.Sprint("logs/", key)}
		for i := range entriesEach {
			ts := uint64(n*entriesEach + i + 1)
			c.Entries = append(c.Entries, Entry{Stamp{Bits: ts}, fmt.Appendf(nil, logLine, ts*7919+uint64(key))})
		}
		list = append(list, c)
	}
	return encode(storage.Instant(n), list...)
}

func BenchmarkApply(b *testing.B) {
	for _, shape := range []struct{ commands, entriesEach, tailers int }{{64, 1, 0}, {64, 1, 1000}, {1, 1000, 0}, {1, 1000, 1000}} {
		b.Run(fmt.Sprintf("commands=%d/entries=%d/tailers=%d", shape.commands, shape.entriesEach, shape.tailers), func(b *testing.B) {
			m := benchMachine(b)
			for i := range shape.tailers {
				c := &Command{Op: OpTxTail, Key: fmt.Sprint("idle/", i), Exact: i%2 == 0}
				_, stop := must(m.Tail(c)).Watch()
				defer stop()
			}
			entries := make([][]byte, b.N)
			for n := range entries {
				entries[n] = inserts(n, shape.commands, shape.entriesEach)
			}
			b.ReportAllocs()
			b.ResetTimer()
			for _, entry := range entries {
				must(m.Apply(entry))
			}
			b.ReportMetric(float64(b.N*shape.commands*shape.entriesEach)/b.Elapsed().Seconds(), "inserts/s")
		})
	}
}

func BenchmarkQueryNewest10(b *testing.B) {
	m := benchMachine(b)
	for n := range 100 {
		must(m.Apply(inserts(n, 1, 1000)))
	}
	c := parse("GET logs/0 10")
	out := unbounded{&recorder{}}
	b.ReportAllocs()
	for b.Loop() {
		out.buf = out.buf[:0]
		check(b, m.Query(c, 0, out))
	}
}
