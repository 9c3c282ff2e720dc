package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	defaultBatchEntries = 1000
	defaultLinger       = 50 * time.Millisecond
	// A batch is sent once it holds this much, so it stays far below the command limit.
	maxBatchBytes = 1 << 20
)

// WriterOptions tune a Writer. Zero fields take their defaults.
type WriterOptions struct {
	// BatchEntries is the most entries in a batch: by default 1,000, and at most
	// 100,000. A batch is also sent when it reaches 1 MiB.
	BatchEntries int
	// InFlight is how many batches may await their commit at once: by default 4.
	// They commit in any order. With 1 they commit in order, and nothing is
	// written after a batch that failed.
	InFlight int
	// Linger is how long a batch that is not full waits for more: by default
	// 50 ms. If negative, it waits for Flush or Close.
	Linger time.Duration
}

// WriterStats count entries. Those that Add took and are neither Written nor
// InDoubt are still on their way, or, after a failed Flush or Close, not written.
type WriterStats struct {
	Taken   int64 // by Add
	Written int64 // committed
	Added   int64 // of Written, those that the log did not ignore
	InDoubt int64 // in batches that failed with ErrOutcomeUnknown
	// Contiguous is how many entries, from the first on, are all Written. If it
	// equals Written and none is InDoubt, a failed load can go on from there exactly.
	Contiguous int64
}

// A Writer loads entries into one log in batches, each of which is one
// transaction. Add waits when the cluster falls behind, so memory is bounded.
// After the first failure a Writer sends nothing more, and every method returns
// that failure. Its [ErrNotWritten] speaks only of the batches that failed, and
// [Writer.Stats] of the whole load. A Writer is safe for concurrent use.
type Writer[T Timestamp] struct {
	ctx     context.Context
	log     Log[T]
	options WriterOptions

	mu       sync.Mutex
	changed  sync.Cond // a batch finished
	filling  *batch
	sent     []*batch // in order, from the first that is not yet counted as Contiguous
	inFlight int
	spare    [][]byte // buffers of finished batches
	stats    WriterStats
	err      error
	closed   bool
}

type batch struct {
	request
	entries int
	linger  *time.Timer
	due     bool // to be sent even if not full
	written bool
}

// NewWriter returns a Writer that must be closed. Its batches are retried until ctx ends.
func (l Log[T]) NewWriter(ctx context.Context, options WriterOptions) *Writer[T] {
	if options.BatchEntries <= 0 {
		options.BatchEntries = defaultBatchEntries
	}
	options.BatchEntries = min(options.BatchEntries, maxCommandEntries)
	if options.InFlight <= 0 {
		options.InFlight = maxLaneWidth
	}
	options.Linger = cmp.Or(options.Linger, defaultLinger)
	w := &Writer[T]{ctx: ctx, log: l, options: options}
	w.changed.L = &w.mu
	return w
}

// Add copies an entry into the current batch. A nil error does not mean that it
// is written yet. A value that is too big is refused without failing the Writer.
func (w *Writer[T]) Add(ts T, value []byte) error {
	if len(value) > maxValueBytes {
		return writeFailure(false, tooBig("a value", len(value), maxValueBytes, "bytes"))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.err == nil && w.full() {
		w.changed.Wait()
	}
	if w.err != nil {
		return w.err
	}
	if w.closed {
		return writeFailure(false, fmt.Errorf("writer: %w", ErrClosed))
	}
	if w.filling == nil {
		w.startBatch()
	}
	w.filling.addValue(value)
	addNumber(&w.filling.request, ts)
	w.filling.entries++
	w.stats.Taken++
	w.dispatch()
	return nil
}

// Flush waits until every entry added before it is written. If it fails, no
// batch is in flight any more, and Stats is final.
func (w *Writer[T]) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.flush()
}

// Close flushes the Writer and refuses further entries.
func (w *Writer[T]) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	return w.flush()
}

// Stats returns the counts so far.
func (w *Writer[T]) Stats() WriterStats {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stats
}

func (w *Writer[T]) flush() error {
	if w.filling != nil {
		w.filling.due = true
		w.dispatch()
	}
	target := w.stats.Taken
	for w.inFlight > 0 && (w.err != nil || w.stats.Contiguous < target) {
		w.changed.Wait()
	}
	return w.err
}

func (w *Writer[T]) startBatch() {
	b := &batch{request: w.log.startAdd(0)}
	if last := len(w.spare) - 1; last >= 0 {
		b.args = append(w.spare[last][:0], b.args...)
		w.spare = w.spare[:last]
	}
	if w.options.Linger > 0 {
		b.linger = time.AfterFunc(w.options.Linger, func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			b.due = true
			w.dispatch()
		})
	}
	w.filling = b
}

func (w *Writer[T]) full() bool {
	b := w.filling
	return b != nil && (b.entries >= w.options.BatchEntries || b.size() >= maxBatchBytes)
}

// dispatch sends the batch being filled if it is ready and may go. Batches count
// against InFlight until all before them are written too, which bounds how far
// a load can run ahead of one that is stuck.
func (w *Writer[T]) dispatch() {
	b := w.filling
	if b == nil || w.err != nil || len(w.sent) >= w.options.InFlight || !b.due && !w.full() {
		return
	}
	if b.linger != nil {
		b.linger.Stop()
	}
	w.filling = nil
	w.sent = append(w.sent, b)
	w.inFlight++
	go func() {
		result, err := write(w.ctx, w.log.client, command[AddResult]{b.request, decodeAddResult})
		w.finish(b, result, err)
	}()
}

func (w *Writer[T]) finish(b *batch, result AddResult, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	defer w.changed.Broadcast()
	w.inFlight--
	w.spare = append(w.spare, b.args)
	if errors.Is(err, ErrOutcomeUnknown) {
		// An unknown outcome replaces an earlier refusal: the caller must learn of it.
		if w.stats.InDoubt == 0 {
			w.err = err
		}
		w.stats.InDoubt += int64(b.entries)
	}
	if err != nil {
		w.err = cmp.Or(w.err, err)
		return
	}
	b.written = true
	w.stats.Written += int64(b.entries)
	w.stats.Added += int64(result.Added)
	for len(w.sent) > 0 && w.sent[0].written {
		w.stats.Contiguous += int64(w.sent[0].entries)
		w.sent = w.sent[1:]
	}
	w.dispatch()
}
