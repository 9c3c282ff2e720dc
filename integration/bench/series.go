package main

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	"github.com/tidelogdb/tidelog/client"
)

// linesFromEnvironment ignores a number, which is what shells keep in LINES.
func linesFromEnvironment() string {
	dir := os.Getenv("LINES")
	if _, err := strconv.Atoi(dir); err == nil {
		return ""
	}
	return dir
}

// readSamples returns the lines of each *.log file in dir, or generated ones.
func readSamples(dir string) (samples [][][]byte, err error) {
	if dir == "" {
		return [][][]byte{generatedLines()}, nil
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".log" {
			continue
		}
		text, err := os.ReadFile(filepath.Join(dir, file.Name()))
		if err != nil {
			return nil, err
		}
		if lines := bytes.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' }); len(lines) > 0 {
			samples = append(samples, lines)
		}
	}
	if len(samples) == 0 {
		return nil, fmt.Errorf("%s holds no *.log file with lines", dir)
	}
	return samples, nil
}

func generatedLines() [][]byte {
	rng := rand.New(rand.NewPCG(1, 1))
	formats := []string{
		"INFO gateway.RequestHandler: served GET /api/v2/orders/%d to 10.0.3.%d with status 200 after %d ms, cache=miss region=eu-west",
		"INFO storage.BlockReceiver: received block blk_%d of the nightly export from /10.2.0.%d:50010, and verified it in %d ms",
		"WARN billing.RetryQueue: the payment of invoice %d was put off, since gateway pay-%d.internal did not answer within %d ms; it will be tried again",
		"DEBUG auth.SessionCache: renewed the session of user %d on shard %d with scopes read,write; %d sessions there are about to expire",
	}
	lines := make([][]byte, 20_000)
	for i := range lines {
		lines[i] = fmt.Appendf(nil, formats[rng.IntN(len(formats))], rng.IntN(1e6), rng.IntN(256), rng.IntN(300))
	}
	return lines
}

type entry = client.Entry[uint64]

const epochMillis = 1_700_000_000_000

// A series is the contents of a log as a function of the position in it, so that
// any read can be checked without a record of the writes.
type series struct {
	key    string
	values [][]byte
	offset int
	// The ith timestamp is start + i*step.
	start, step uint64
	// jittered delays each timestamp by less than a step, since even gaps compress to nothing.
	jittered bool
	// subset, unless nil, lists the positions that this log takes from a series that many share.
	subset []int32
}

// series has an entry each millisecond. Logs begin at different lines, or those
// written side by side would compress better than real ones.
func (b *bench) series(key string) series {
	return series{key: key, values: b.lines, offset: int(crc32.ChecksumIEEE([]byte(key)) >> 8), start: epochMillis, step: 1}
}

func (s series) position(i int) int {
	if s.subset != nil {
		return int(s.subset[i])
	}
	return i
}

func (s series) timestamp(i int) uint64 {
	position := s.position(i)
	ts := s.start + uint64(position)*s.step
	if s.jittered {
		ts += randomAt(s.start, position) % s.step
	}
	return ts
}

// randomAt returns the ith number of a seeded sequence, without those before it.
func randomAt(seed uint64, i int) uint64 {
	const spread = 0x9e3779b97f4a7c15 // neighbouring states would give related numbers
	return rand.NewPCG(seed, uint64(i)*spread).Uint64()
}

func (s series) value(i int) []byte { return s.values[(s.offset+s.position(i))%len(s.values)] }
func (s series) entry(i int) entry  { return entry{Timestamp: s.timestamp(i), Value: s.value(i)} }

// bound is a timestamp as an argument.
func (s series) bound(i int) string { return strconv.FormatUint(s.timestamp(i), 10) }

// fill sets batch to the entries from a position on.
func (s series) fill(batch []entry, from int) []entry {
	for i := range batch {
		batch[i] = s.entry(from + i)
	}
	return batch
}

// A checker compares the entries of a read with a stretch of a series.
type checker struct {
	series
	next, direction int
	want, seen      int
	err             error
}

// oldest expects the positions from <= i < to, in order.
func (s series) oldest(from, to int) *checker {
	return &checker{series: s, next: from, direction: 1, want: to - from}
}

// newest expects the last n of so many entries, newest first.
func (s series) newest(n, size int) *checker {
	return &checker{series: s, next: size - 1, direction: -1, want: n}
}

// checkEntry takes either form of a value, so that no client pays for a conversion.
func checkEntry[V string | []byte](c *checker, ts uint64, value V) {
	if c.err == nil && c.seen < c.want && (ts != c.timestamp(c.next) || string(value) != string(c.value(c.next))) {
		c.err = fmt.Errorf("wrong data in %s: read %.200q at %d, expected %.200q at %d",
			c.key, value, ts, c.value(c.next), c.timestamp(c.next))
	}
	c.next += c.direction
	c.seen++
}

// result takes the outcome of the read, and returns what was wrong, if anything.
func (c *checker) result(err error) error {
	switch {
	case err != nil:
		return fmt.Errorf("reading %s: %w", c.key, err)
	case c.err == nil && c.seen != c.want:
		return fmt.Errorf("wrong data in %s: read %d entries, expected %d", c.key, c.seen, c.want)
	}
	return c.err
}
