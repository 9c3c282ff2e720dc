package client

import (
	"context"
	"sync"
)

// onceWindowSize is the server's window: it forgets a seq once it has seen one
// this much higher.
const onceWindowSize = 1024

// A writeID is the identity of one write under ONCE. The zero value means no ONCE.
type writeID struct {
	writer *onceWriter
	seq    uint64
}

// A onceWriter is one writer id. Every seq below oldest is finished, and next
// stays within the window of oldest, so no write that may still be resent is
// forgotten on account of a later one.
type onceWriter struct {
	id           uint64
	oldest, next uint64
	finished     [onceWindowSize]bool // by seq modulo the window
}

// A onceWindow hands out write ids.
type onceWindow struct {
	mu       sync.Mutex
	writer   *onceWriter   // nil before the first write, and after EXPIRED
	fetching bool          // some caller is asking for an id
	changed  chan struct{} // if not nil, closed when a waiter should look again
}

// acquire returns a write id, which must be released. It waits while the window is
// full, and has one caller at a time fetch an id when there is none.
func (w *onceWindow) acquire(ctx context.Context, fetchID func(context.Context) (uint64, error)) (writeID, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for {
		switch writer := w.writer; {
		case writer != nil && writer.next-writer.oldest < onceWindowSize:
			writer.next++
			return writeID{writer, writer.next - 1}, nil
		case writer == nil && !w.fetching:
			w.fetching = true
			w.mu.Unlock()
			id, err := fetchID(ctx)
			w.mu.Lock()
			w.fetching = false
			w.notify()
			if err != nil {
				return writeID{}, err
			}
			w.writer = &onceWriter{id: id, oldest: 1, next: 1}
		default:
			if w.changed == nil {
				w.changed = make(chan struct{})
			}
			changed := w.changed
			w.mu.Unlock()
			err := await(ctx, changed)
			w.mu.Lock()
			if err != nil {
				return writeID{}, err
			}
		}
	}
}

// release says that id will not be sent again, and whether its writer has expired.
func (w *onceWindow) release(id writeID, expired bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	writer := id.writer
	writer.finished[id.seq%onceWindowSize] = true
	for writer.finished[writer.oldest%onceWindowSize] {
		writer.finished[writer.oldest%onceWindowSize] = false
		writer.oldest++
	}
	if expired && w.writer == writer {
		w.writer = nil
	}
	if expired || writer.oldest > id.seq {
		w.notify()
	}
}

func (w *onceWindow) notify() {
	if w.changed != nil {
		close(w.changed)
		w.changed = nil
	}
}
