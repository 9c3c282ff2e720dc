package client

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"

	"github.com/tidelogdb/tidelog/transport/resp"
)

func TestConnectionFailureMatchesItsKindAndNoOtherCause(t *testing.T) {
	failDial := func(context.Context, string, string) (net.Conn, error) { return nil, context.DeadlineExceeded }
	for name, test := range map[string]struct {
		probeReply string
		dial       func(context.Context, string, string) (net.Conn, error)
		kind       error
	}{
		"lost":             {probeReply: hangUp, kind: io.ErrUnexpectedEOF},
		"another protocol": {probeReply: "HTTP/1.1 400 Bad Request\r\n", kind: resp.ErrBadReply},
		"refused probe":    {probeReply: "-NOPERM no\r\n"},
		"silent":           {probeReply: stall},
		"dial timed out":   {dial: failDial},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFake(t, nil)
			f.locked(func() { f.probeReply = test.probeReply })
			err := connect(t, Options{Addrs: []string{f.addr}, Dial: test.dial}).Ping(t.Context())
			wantFailure(t, err, ErrUnavailable)
			causes := []error{io.ErrUnexpectedEOF, resp.ErrBadReply, io.EOF, ErrNoPerm, context.DeadlineExceeded, context.Canceled}
			for _, cause := range causes {
				if got := errors.Is(err, cause); got != errors.Is(test.kind, cause) {
					t.Errorf("errors.Is(%v, %v) = %v", err, cause, got)
				}
			}
		})
	}
}
