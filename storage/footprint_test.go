package storage_test

import (
	"bytes"
	"runtime"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/storage"
)

// BenchmarkMillionLogs gives each log one entry in each of five rounds, the hardest
// order. The peak is that of the process, so it is to be run alone.
func BenchmarkMillionLogs(b *testing.B) {
	w := workload{entries: 5e6, logs: 1e6, order: ascending}
	for b.Loop() {
		s := loaded(b, w)
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		equal(b, "size of a log", size(s, logKey(777_777)), 5)
		b.ReportMetric(float64(memory.HeapAlloc>>20), "live-MiB")
		b.ReportMetric(float64(memory.Sys>>20), "peak-MiB")
		b.ReportMetric(float64(s.Stats().Files), "files")
		check(s.Abandon())
	}
	reportPerEntry(b, w.entries)
}

// BenchmarkCompactedSize gives each sample file a log, with a line every few
// hundred milliseconds, and compares the store with zstd on the bare lines.
func BenchmarkCompactedSize(b *testing.B) {
	const limit = 1.25
	files := samples()
	if len(files) == 0 {
		b.Skip("set LINES to a directory of *.log files")
	}
	encoder := must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest)))
	for b.Loop() {
		s := openDisk(b)
		g := newGenerator(1)
		update(s, epochMillis, func(batch *storage.Batch) { batch.RecordHistory(false) })
		var count, baseline int
		for n, file := range files {
			ts := storage.Timestamp(epochMillis)
			for chunk := range slices.Chunk(file, batchEntries) {
				entries := make([]storage.Entry, len(chunk))
				for i, line := range chunk {
					ts += storage.Timestamp(1 + g.IntN(500))
					entries[i] = storage.Entry{Timestamp: ts, Value: line}
				}
				add(s, logKey(n), storage.DefaultTTL, entries...)
			}
			for block := range slices.Chunk(bytes.Join(file, []byte("\n")), 64<<10) {
				baseline += len(encoder.EncodeAll(block, nil))
			}
			count += len(file)
		}
		check(s.Compact())
		kept := float64(s.Stats().FileBytes)
		b.ReportMetric(kept/float64(count), "bytes/line")
		b.ReportMetric(kept/float64(baseline), "times-zstd")
		if kept > limit*float64(baseline) {
			b.Errorf("the store takes %.3f times what zstd does, and the limit is %v", kept/float64(baseline), limit)
		}
	}
}
