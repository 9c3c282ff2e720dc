//go:build upgrade

package upgrade

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const (
	// loadWriters is the number of logs that testdata/load writes to.
	loadWriters = 4
	// progressWrites of each writer count as progress.
	progressWrites = 10
)

// load is a running testdata/load, the program that uses the released Go client.
type load struct {
	t     *testing.T
	stdin io.Closer
	// err is why the program failed, if it did. It is set before exited closes.
	err    error
	exited chan struct{}

	mu sync.Mutex
	// The timestamps that the program has printed, by key.
	acked  map[string][]string
	tailed map[string][]string
}

// startLoad starts the load, and waits for its first writes. A cluster can have one.
func (c *mixedCluster) startLoad() *load {
	t := c.t
	t.Helper()
	var stderr bytes.Buffer
	cmd := cluster.Command(t.Context(), c.release.load, c.Addrs()...)
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	l := &load{t: t, stdin: stdin, exited: make(chan struct{}), acked: map[string][]string{}, tailed: map[string][]string{}}
	go func() {
		defer close(l.exited)
		lines := bufio.NewScanner(stdout)
		for lines.Scan() {
			l.record(lines.Text())
		}
		if err := cmd.Wait(); err != nil {
			l.err = fmt.Errorf("the program with the released client failed: %w\n%s", err, &stderr)
		}
	}()
	t.Cleanup(func() { <-l.exited }) // the end of the test's context kills it
	l.awaitProgress()
	return l
}

func (l *load) record(line string) {
	event, entry, _ := strings.Cut(line, " ")
	key, ts, _ := strings.Cut(entry, " ")
	l.mu.Lock()
	defer l.mu.Unlock()
	if event == "acked" {
		l.acked[key] = append(l.acked[key], ts)
	} else {
		l.tailed[key] = append(l.tailed[key], ts)
	}
}

func loadKey(writer int) string { return "load/" + strconv.Itoa(writer) }

// counts returns how many writes of each writer were both acknowledged and tailed.
func (l *load) counts() (counts [loadWriters]int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for writer := range counts {
		key := loadKey(writer)
		counts[writer] = min(len(l.acked[key]), len(l.tailed[key]))
	}
	return counts
}

// awaitProgress waits until every writer, and the tail, have moved on.
func (l *load) awaitProgress() {
	l.t.Helper()
	before := l.counts()
	eventually(l.t, "the load to progress", func() error {
		select {
		case <-l.exited:
			l.t.Fatalf("the load has ended: %v", l.err)
		default:
		}
		for writer, count := range l.counts() {
			if count < before[writer]+progressWrites {
				return fmt.Errorf("%s went from %d writes to %d", loadKey(writer), before[writer], count)
			}
		}
		return nil
	})
}

// finish stops the load. The program must have seen no error, and each acknowledged
// write must be exactly once in its tail and on each node.
func (l *load) finish(nodes ...*cluster.Node) {
	l.t.Helper()
	l.awaitProgress()
	must(l.t, l.stdin.Close())
	select {
	case <-l.exited:
	case <-time.After(cluster.Patience):
		l.t.Fatal("the load did not stop")
	}
	must(l.t, l.err)
	for _, key := range slices.Sorted(maps.Keys(l.acked)) {
		acked := l.acked[key]
		if !slices.Equal(l.tailed[key], acked) {
			l.t.Fatalf("the tail of %s differs from the %d acknowledged writes: %v", key, len(acked), l.tailed[key])
		}
		for _, n := range nodes {
			var stored []string
			for _, entry := range n.Do("TLOG", "RANGE", key, "-", "+").Elements {
				stored = append(stored, entry.Elements[0].Text)
			}
			if !slices.Equal(stored, acked) {
				l.t.Fatalf("%s on %s differs from the %d acknowledged writes: %v", key, n.Name, len(acked), stored)
			}
		}
	}
}
