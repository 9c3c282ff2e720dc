package session

import (
	"net"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// sink is the fsm.Sink that writes RESP.
type sink struct {
	*resp.Writer
	metrics *service.Metrics
	socket  net.Conn
	// lastWritten is as of the last call to Abandoned.
	lastWritten int64
}

// Abandoned implements service.Watched. A client that has closed only its own half still
// gets a reply that is on its way. If it is gone, one of those writes fails.
func (s *sink) Abandoned() bool {
	silent := s.Written() == s.lastWritten
	s.lastWritten = s.Written()
	return silent && sockets.Peek(s.socket) == sockets.Ended
}

func (s *sink) OK()             { s.Status("OK") }
func (s *sink) Number(n uint64) { s.Uint(n) }

func (s *sink) Error(refusal *fsm.Error) {
	s.metrics.Refused(refusal)
	s.Writer.Error(refusal.Error())
}

func (s *sink) Timestamp(ts storage.Timestamp, signed bool) {
	if signed {
		s.Int(int64(ts))
	} else {
		s.Uint(uint64(ts))
	}
}

func (s *sink) Entry(value []byte, ts storage.Timestamp, signed bool) {
	s.Array(2)
	s.Bytes(value)
	s.Timestamp(ts, signed)
}
