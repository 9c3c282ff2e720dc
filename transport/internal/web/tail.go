package web

import (
	"net/http"
	"strconv"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/service"
)

// heartbeatMillis is the longest that a tail stays silent. It keeps proxies from
// closing the connection.
const heartbeatMillis = "10000"

// tail sends the replies of one TX TAIL after another as server-sent events.
func (s *server) tail(c *call) {
	if !s.tails.TryAcquire(1) {
		s.refuse(c.w, fsm.Refuse(fsm.TryAgain, "too many tails are open"))
		return
	}
	defer s.tails.Release(1)
	const position = 2 // among the words
	if id := c.r.Header.Get("Last-Event-ID"); id != "" {
		c.words[position] = []byte(id)
	}
	c.w.Header().Set("X-Accel-Buffering", "no")
	out := s.newStream(c.w, c.r, "text/event-stream")
	defer out.release()
	// The first round does not block, so the client learns its position at once.
	for first := true; ; first = false {
		events := newEventSink(out)
		switch err := s.run(c, events); {
		case err == nil:
		case out.begun():
			s.abort(c, err)
		case first:
			s.refuse(c.w, service.Refusal(err))
			return
		case c.r.Context().Err() != nil: // the client has left, or the node is stopping
			return
		default:
			refusal := service.Refusal(err)
			s.Service.Metrics.Refused(refusal)
			out.err = nil
			out.buf = append(appendRefusal([]byte("event: refusal\ndata: "), refusal), "\n\n"...)
			out.send()
			return
		}
		// An id alone moves the client's position past what the filter left out.
		if events.position != events.t || events.t == 0 {
			events.putID(events.position)
		}
		out.send()
		if out.err != nil || http.NewResponseController(c.w).Flush() != nil || c.r.Context().Err() != nil {
			return
		}
		out.release()
		c.words[position] = strconv.AppendUint(nil, events.position, 10)
		if first {
			c.words = append(c.words, []byte("BLOCK"), []byte(heartbeatMillis))
		}
	}
}

// eventSink takes a reply of the form [position, transactions], and makes an event
// of each transaction.
type eventSink struct {
	*encoder
	// preamble counts the two outer arrays, which are not sent.
	preamble    int
	position, t uint64
}

func newEventSink(out *stream) *eventSink {
	s := &eventSink{}
	s.encoder = &encoder{stream: out, root: transactionShape, ended: func() { s.putID(s.t) }}
	return s
}

func (s *eventSink) putID(id uint64) { s.put("id: " + strconv.FormatUint(id, 10) + "\n\n") }

func (s *eventSink) Array(n int) {
	if s.preamble < 2 {
		s.preamble++
		return
	}
	if len(s.open) == 0 {
		s.put("data: ")
	}
	s.encoder.Array(n)
}

func (s *eventSink) Number(n uint64) {
	if s.preamble < 2 {
		s.position = n
		return
	}
	if s.slot().name == "t" {
		s.t = n
	}
	s.encoder.Number(n)
}
