package client

import (
	"strings"
	"testing"
)

// countAdded answers an insert as if every entry but the value "old" were new.
func countAdded(command string) string {
	_, entries, _ := strings.Cut(command, "ENTRIES ")
	return array(integer(1), integer(len(strings.Fields(entries))/2-strings.Count(entries, "old")))
}

func TestWriterBatchesInOrderAndCounts(t *testing.T) {
	f := newFake(t, countAdded)
	w := f.client(t).Log("k").NewWriter(t.Context(), WriterOptions{BatchEntries: 2, InFlight: 1, Linger: -1})
	for i, value := range strings.Fields("a b old d e") {
		must(t, w.Add(uint64(i), []byte(value)))
	}
	wantFailure(t, w.Add(9, make([]byte, maxValueBytes+1)), ErrNotWritten, ErrTooBig)
	must(t, w.Close())
	wantFailure(t, w.Add(9, nil), ErrNotWritten, ErrClosed)
	wantCommands(t, f, "ONCE 7 1 TLOG ADD k ENTRIES a 0 b 1", "ONCE 7 2 TLOG ADD k ENTRIES old 2 d 3", "ONCE 7 3 TLOG ADD k ENTRIES e 4")
	want := WriterStats{Taken: 5, Written: 5, Added: 4, Contiguous: 5}
	if got := w.Stats(); got != want {
		t.Errorf("stats %+v, want %+v", got, want)
	}
}

func TestWriterSendsAPartialBatchAfterLingering(t *testing.T) {
	w := newFake(t, countAdded).client(t).Log("k").NewWriter(t.Context(), WriterOptions{})
	must(t, w.Add(1, []byte("a")))
	eventually(t, "the entry is written", func() bool { return w.Stats().Written == 1 })
	must(t, w.Close())
}

func TestWriterWaitsForASlowCluster(t *testing.T) {
	script, release := gated(t, countAdded)
	f := newFake(t, script)
	w := f.client(t).Log("k").NewWriter(t.Context(), WriterOptions{Linger: -1})
	const total = 20 * defaultBatchEntries
	result := make(chan error, 1)
	go func() {
		for i := range uint64(total) {
			if err := w.Add(i, []byte("one-value")); err != nil {
				break // Close reports it
			}
		}
		result <- w.Close()
	}()
	eventually(t, "four batches are on four connections and a fifth is full", func() bool {
		return len(f.seen()) == 4 && w.Stats().Taken == 5*defaultBatchEntries
	})
	release()
	must(t, <-result)
	if stats := w.Stats(); stats.Added != total || stats.Contiguous != total {
		t.Errorf("stats %+v", stats)
	}
}

func TestFailedWriterSaysWhatWasWritten(t *testing.T) {
	script, release := gated(t, func(command string) string {
		switch {
		case strings.Contains(command, "refused"):
			return "-NOSPACE\r\n"
		case strings.Contains(command, "garbled"):
			return ok
		}
		return countAdded(command)
	})
	f := newFake(t, script)
	w := f.client(t).Log("k").NewWriter(t.Context(), WriterOptions{BatchEntries: 1})
	for _, value := range strings.Fields("a refused c garbled") {
		must(t, w.Add(1, []byte(value+strings.Repeat("_", bulkBytes))))
	}
	eventually(t, "all four are in flight", func() bool { return len(f.seen()) == 4 })
	release()
	wantFailure(t, w.Flush(), ErrOutcomeUnknown)
	wantFailure(t, w.Add(1, nil), ErrOutcomeUnknown)
	want := WriterStats{Taken: 4, Written: 2, Added: 2, InDoubt: 1, Contiguous: 1}
	if got := w.Stats(); got != want {
		t.Errorf("stats %+v, want %+v", got, want)
	}
}
