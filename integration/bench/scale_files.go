package main

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	smallLogEntries = 5
	logsInBatch     = batchEntries / smallLogEntries
	maxFiles        = 1000
)

// peakFiles counts all files of a node while it takes a load and then compacts it.
func (n *node) peakFiles(ctx context.Context, load func() error) (peak int64, err error) {
	err = during(100*time.Millisecond, func() error {
		now, err := measureFiles(n.dir, anyFile)
		peak = max(peak, now.files)
		return err
	}, func() error {
		if err := load(); err != nil {
			return err
		}
		_, err := n.do(ctx, "NODE", "COMPACT")
		return err
	})
	return peak, err
}

func (r *scaleRun) manyLogs(ctx context.Context) error {
	logOf := func(i int) series { return r.series("device:" + strconv.Itoa(i)) }
	entries := make([]entry, smallLogEntries)
	encode := func(buf []byte, batch int) ([]byte, int) {
		for i := range logsInBatch {
			log := logOf(batch*logsInBatch + i)
			buf = appendAdd(buf, log.key, log.fill(entries, 0))
		}
		return buf, logsInBatch
	}
	return r.withNode(ctx, func(n *node) error {
		var files int64
		memory, err := n.peakMemory(func() (err error) {
			files, err = n.peakFiles(ctx, func() error {
				_, err := n.load(ctx, *r.logs/logsInBatch, encode)
				return err
			})
			return err
		})
		if err != nil {
			return err
		}
		if err := n.expectLogs(ctx, *r.logs); err != nil {
			return err
		}
		if err := n.withConn(ctx, func(c *conn) (err error) {
			for i := 0; i < min(*r.logs, 10_000) && err == nil; i++ {
				log := logOf(shuffled(i, *r.logs))
				err = c.read(log.oldest(0, smallLogEntries), "TLOG", "RANGE", log.key, "-", "+")
			}
			return err
		}); err != nil {
			return err
		}
		what := asCount(float64(*r.logs)) + " logs of 5 entries"
		r.checkTarget("Memory with "+what, peakDetail, float64(memory), asBytes, under(1<<30))
		r.checkTarget("Files with "+what, peakDetail, float64(files), asCount, under(maxFiles))
		return nil
	})
}

const peakDetail = "the peak, through load and compaction"

func (r *scaleRun) sparse(ctx context.Context) error {
	nanoseconds := r.series("log")
	daily := r.series("log")
	nanoseconds.start = epochMillis * uint64(time.Millisecond)
	nanoseconds.step = uint64(time.Millisecond)
	daily.step = uint64((24 * time.Hour).Milliseconds())
	for _, load := range []struct {
		what    string
		log     series
		entries int
	}{
		{"nanosecond timestamps in a default log", nanoseconds, *r.small},
		{"an entry a day for 30 years", daily, 11_000},
	} {
		if err := r.withNode(ctx, func(n *node) error {
			files, err := n.peakFiles(ctx, func() error {
				_, err := n.loadSeries(ctx, load.log, load.entries, ascending)
				return err
			})
			if err != nil {
				return err
			}
			r.checkTarget("Files with "+load.what, asCount(float64(load.entries))+" entries; "+peakDetail,
				float64(files), asCount, under(maxFiles))
			return n.verify(ctx, load.log, load.entries)
		}); err != nil {
			return err
		}
	}
	return nil
}

// compression gives each sample file a log, with lines up to half a second apart.
func (r *scaleRun) compression(ctx context.Context) error {
	compressor, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest))
	if err != nil {
		return err
	}
	defer compressor.Close()
	return r.withNode(ctx, func(n *node) error {
		rng := rand.New(rand.NewPCG(1, 1))
		baseline := 0
		logs := make([][]entry, len(r.samples))
		for i, lines := range r.samples {
			for block := range slices.Chunk(bytes.Join(lines, []byte("\n")), 64<<10) {
				baseline += len(compressor.EncodeAll(block, nil))
			}
			ts := uint64(epochMillis)
			for _, line := range lines {
				ts += 1 + rng.Uint64N(500)
				logs[i] = append(logs[i], entry{Timestamp: ts, Value: line})
			}
			batches := slices.Collect(slices.Chunk(logs[i], batchEntries))
			if _, err := n.load(ctx, len(batches), func(buf []byte, batch int) ([]byte, int) {
				return appendAdd(buf, sampleKey(i), batches[batch]), 1
			}); err != nil {
				return err
			}
		}
		if _, err := n.do(ctx, "NODE", "COMPACT"); err != nil {
			return err
		}
		kept, err := measureFiles(n.dir, func(path string) bool { return indexFile(path) && filepath.Dir(path) == "store" })
		if err != nil {
			return err
		}
		r.checkRatio("The lines, compacted, against zstd's fastest level on 64 KiB blocks",
			float64(kept.bytes), float64(baseline), asBytes, atMost(1.25))
		for i, want := range logs {
			reply, err := n.do(ctx, "TLOG", "RANGE", sampleKey(i), "-", "+")
			if err != nil {
				return err
			}
			if !slices.EqualFunc(reply.Elements, want, func(got resp.Reply, e entry) bool {
				return len(got.Elements) == 2 && got.Elements[0].Text == string(e.Value) && got.Elements[1].Int == int64(e.Timestamp)
			}) {
				return errors.New("wrong data in " + sampleKey(i))
			}
		}
		return nil
	})
}

func sampleKey(i int) string { return "sample-" + strconv.Itoa(i) }
