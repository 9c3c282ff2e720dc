package web

import (
	"cmp"
	"net/http"

	"github.com/tidelogdb/tidelog/fsm"
)

// statuses has the HTTP status for each code but those that mean a bad request.
var statuses = map[fsm.Code]int{
	fsm.NoAuth:    http.StatusUnauthorized,
	fsm.WrongPass: http.StatusUnauthorized,
	fsm.NoPerm:    http.StatusForbidden,
	fsm.Exists:    http.StatusConflict,
	fsm.Conflict:  http.StatusConflict,
	fsm.Expired:   http.StatusGone,
	fsm.Truncated: http.StatusGone,
	fsm.TooBig:    http.StatusRequestEntityTooLarge,
	fsm.Ahead:     http.StatusUnprocessableEntity,
	fsm.Unknown:   http.StatusInternalServerError, // not 502 to 504, on which proxies resend
	fsm.Upgrade:   http.StatusNotImplemented,
	fsm.TryAgain:  http.StatusServiceUnavailable,
	fsm.NoSpace:   http.StatusInsufficientStorage,
}

func badRequest(format string, args ...any) *fsm.Error {
	return fsm.Refuse(fsm.BadCommand, format, args...)
}

func (s *server) refuse(w http.ResponseWriter, refusal *fsm.Error) {
	s.refuseWith(w, cmp.Or(statuses[refusal.Code], http.StatusBadRequest), refusal)
}

func (s *server) refuseWith(w http.ResponseWriter, status int, refusal *fsm.Error) {
	s.Service.Metrics.Refused(refusal)
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.Header().Set("Content-Type", jsonType)
	w.WriteHeader(status)
	_, _ = w.Write(append(appendRefusal(nil, refusal), '\n')) // a client that has gone needs no answer
}

func appendRefusal(dst []byte, refusal *fsm.Error) []byte {
	dst = appendString(append(dst, `{"error":{"code":`...), string(refusal.Code))
	dst = appendString(append(dst, `,"message":`...), refusal.Message)
	return append(dst, "}}"...)
}
