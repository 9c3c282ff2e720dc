package web

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/fsm"
)

const (
	// maxBodyBytes holds the largest command in base64, with the JSON around it.
	maxBodyBytes = 2 * fsm.MaxCommandBytes
	// A body gets freeBodyBytes, so small writes are served whatever others hold, and
	// takes the rest from bodyBudgetBytes. Decoding needs about three times as much.
	freeBodyBytes   = 16 << 10
	bodyBudgetBytes = 2 * maxBodyBytes

	// chunkBytes of a reply are sent at a time. A reply of several chunks holds a
	// page, or pins files, while it waits for its client, so there are only
	// maxLongReplies of them. One waits longReplyTimeout for its turn, and lasts
	// maxReplyAge at most.
	chunkBytes       = 32 << 10
	maxLongReplies   = 64
	longReplyTimeout = time.Second
	maxReplyAge      = time.Hour
)

var (
	errBodyTooBig    = fsm.Refuse(fsm.TooBig, "a body may have at most %d bytes", maxBodyBytes)
	errCommandTooBig = fsm.Refuse(fsm.TooBig, "a command may have at most %d entries and %d bytes", fsm.MaxEntries, fsm.MaxCommandBytes)
)

// limits are what all requests share.
type limits struct{ bodyBytes, longReplies, tails *semaphore.Weighted }

func newLimits(connections int) limits {
	maxTails := int64(connections / 2) // which leaves as many to other requests
	return limits{semaphore.NewWeighted(bodyBudgetBytes), semaphore.NewWeighted(maxLongReplies), semaphore.NewWeighted(maxTails)}
}

// meteredBody pays for a body as it arrives, so a declared length claims nothing.
type meteredBody struct {
	request    *http.Request
	budget     *semaphore.Weighted
	read, paid int64
}

func (b *meteredBody) Read(p []byte) (int, error) {
	n, err := b.request.Body.Read(p)
	b.read += int64(n)
	if b.read > maxBodyBytes {
		return 0, errBodyTooBig
	}
	if due := b.read - freeBodyBytes - b.paid; due > 0 {
		if !b.budget.TryAcquire(due) {
			return 0, fsm.Refuse(fsm.TryAgain, "too many large requests are in progress")
		}
		b.paid += due
	}
	return n, err
}

func (b *meteredBody) all() ([]byte, *fsm.Error) {
	if b.request.ContentLength > maxBodyBytes {
		return nil, errBodyTooBig
	}
	body, err := io.ReadAll(b)
	if refusal, ok := errors.AsType[*fsm.Error](err); ok || err == nil {
		return body, refusal
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, badRequest("the body did not arrive in time")
	}
	return nil, badRequest("the body is incomplete: %v", err)
}

func (b *meteredBody) release() { b.budget.Release(b.paid) }

// withDeadlines gives a client the timeout to send its body, and again to take each
// chunk of the reply.
func withDeadlines(timeout time.Duration, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		timed := timedWriter{w, timeout}
		// Without a body the server is already watching for the client to leave, and
		// would take a deadline for that. It clears this one at the body's end.
		if r.ContentLength != 0 {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(timeout)) // fails only on a closed connection
			timed.extend()                                                             // for "100 Continue"
		}
		defer timed.extend() // for what the server still holds in its buffer
		next.ServeHTTP(timed, r)
	})
}

type timedWriter struct {
	http.ResponseWriter
	timeout time.Duration
}

func (w timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w timedWriter) extend() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.timeout)) // as above
}

func (w timedWriter) Write(p []byte) (written int, err error) {
	for n := 0; err == nil && written < len(p); written += n {
		w.extend()
		n, err = w.ResponseWriter.Write(p[written:min(len(p), written+chunkBytes)])
	}
	return written, err
}
