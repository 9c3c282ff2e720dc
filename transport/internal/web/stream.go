package web

import (
	"context"
	"errors"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/fsm"
)

// stream sends a reply in chunks. Until the first has gone, a refusal can still
// take the reply's place.
type stream struct {
	ctx         context.Context
	w           http.ResponseWriter
	longReplies *semaphore.Weighted

	buf []byte
	// longSince is when the reply took one of longReplies, and zero if it holds none.
	longSince time.Time
	err       error
}

func (s *server) newStream(w http.ResponseWriter, r *http.Request, contentType string) *stream {
	w.Header().Set("Content-Type", contentType)
	// A node that stops lets its replies finish, and a client that leaves fails the write.
	return &stream{ctx: context.WithoutCancel(r.Context()), w: w, longReplies: s.longReplies}
}

// Err is not nil once nothing more can be sent.
func (s *stream) Err() error { return s.err }

func (s *stream) put(text string) { s.buf = append(s.buf, text...) }

// begun reports whether a part of the current reply has been sent.
func (s *stream) begun() bool { return !s.longSince.IsZero() }

// spill sends the buffer if it is full.
func (s *stream) spill() {
	if len(s.buf) < chunkBytes {
		return
	}
	if s.err == nil {
		s.err = s.admit()
	}
	s.send()
}

func (s *stream) admit() error {
	if s.begun() {
		if time.Since(s.longSince) > maxReplyAge {
			return errors.New("the client has taken too long over the reply")
		}
		return nil
	}
	ctx, cancel := context.WithTimeout(s.ctx, longReplyTimeout)
	defer cancel()
	if s.longReplies.Acquire(ctx, 1) != nil {
		return fsm.Refuse(fsm.TryAgain, "too many long replies are being sent")
	}
	s.longSince = time.Now()
	return nil
}

func (s *stream) send() {
	if s.err == nil {
		_, s.err = s.w.Write(s.buf)
	}
	s.buf = s.buf[:0]
}

// release ends the current reply. Another may follow.
func (s *stream) release() {
	if s.begun() {
		s.longReplies.Release(1)
		s.longSince = time.Time{}
		s.buf = nil
	}
}
