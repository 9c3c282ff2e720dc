package web

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
	"github.com/tidelogdb/tidelog/transport/internal/service"
)

// call is one request to a route.
type call struct {
	w      http.ResponseWriter
	r      *http.Request
	route  *route
	caller command.Caller
	words  [][]byte
}

// dispatch serves everything under /v1, for a caller with a valid token.
func (s *server) dispatch(w http.ResponseWriter, r *http.Request) {
	var methods []string
	for i := range routes {
		if rt := &routes[i]; rt.path == r.URL.Path {
			methods = append(methods, rt.method)
			if rt.method == r.Method {
				s.serve(&call{w: w, r: r, route: rt, caller: s.caller(r)})
				return
			}
		}
	}
	if methods == nil {
		s.refuseWith(w, http.StatusNotFound, badRequest("there is no %s; see /v1/openapi.json", command.Quote([]byte(r.URL.Path))))
		return
	}
	allowed := strings.Join(methods, ", ")
	w.Header().Set("Allow", allowed)
	s.refuseWith(w, http.StatusMethodNotAllowed, badRequest("%s takes %s", r.URL.Path, allowed))
}

func (s *server) serve(c *call) {
	metered := &meteredBody{request: c.r, budget: s.bodyBytes}
	defer metered.release()
	body, refusal := metered.all()
	if refusal == nil {
		c.words, refusal = c.route.words(c.r.URL.RawQuery, body)
	}
	switch {
	case refusal != nil:
		s.refuse(c.w, refusal)
	case c.route.serve != nil:
		c.route.serve(s, c)
	default:
		s.answer(c)
	}
}

// run runs the call's words as a RESP connection would.
func (s *server) run(c *call, out fsm.Sink) error {
	var request command.Request
	if err := request.Parse(c.words); err != nil {
		return c.route.reword(err)
	}
	s.Service.Metrics.Received(request.Spec)
	if refusal := request.Authorize(c.caller); refusal != nil {
		return refusal
	}
	return cmp.Or(s.Service.Run(c.r.Context(), &request, &service.Fence{}, out), out.Err())
}

// answer runs a call, and sends its reply as JSON.
func (s *server) answer(c *call) {
	out := &encoder{stream: s.newStream(c.w, c.r, jsonType), root: c.route.reply}
	defer out.release()
	switch err := s.run(c, out); {
	case err == nil:
		out.send()
	case out.begun():
		s.abort(c, err)
	default:
		s.refuse(c.w, service.Refusal(err))
	}
}

// abort closes the connection, so that a part of a reply cannot pass for the whole.
func (s *server) abort(c *call, err error) {
	s.Logger.Debug("an HTTP reply was cut short", "path", c.route.path, "client", c.r.RemoteAddr, "error", err)
	panic(http.ErrAbortHandler)
}
