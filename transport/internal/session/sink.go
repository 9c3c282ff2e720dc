package session

import (
	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// sink is the fsm.Sink that writes RESP.
type sink struct {
	*resp.Writer
	metrics *service.Metrics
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
