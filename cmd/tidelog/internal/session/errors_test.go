package session

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

func TestFailuresAreExplainedByTheirTypesNotTheirWords(t *testing.T) {
	for want, err := range map[string]error{
		"no member":                 &client.ServerError{Code: "ERR", Message: "no member"},
		"NOPERM no":                 &client.ServerError{Code: "NOPERM", Message: "no"},
		"ERR is a key":              errors.New("ERR is a key"),
		"context deadline exceeded": errors.New("context deadline exceeded"),
		"not written: gave up after 2s (--timeout)\nSee 'tidelog status' for the state of the cluster": fmt.Errorf(
			"%w: %w", client.ErrNotWritten, context.DeadlineExceeded),
		"UPGRADE n1\nSee 'tidelog status' for the members' versions": &client.ServerError{Code: "UPGRADE", Message: "n1"},
	} {
		if got := explain(err, 2*time.Second).Error(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
