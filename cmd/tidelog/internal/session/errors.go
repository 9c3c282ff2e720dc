package session

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

// ErrGeneric matches the error replies that have no code of their own. A node of
// version 1 gives one to a form of NODE or ADMIN that it does not know.
var ErrGeneric error = &client.ServerError{Code: "ERR"}

// explain puts a failure in the words of the command line, and says what to do.
func explain(err error, timeout time.Duration) error {
	const seeStatus = "See 'tidelog status' for the state of the cluster"
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		gaveUp := fmt.Sprintf("gave up after %v (--timeout)", timeout)
		return fmt.Errorf("%w\n%s", reword(err, context.DeadlineExceeded, gaveUp), seeStatus)
	case errors.Is(err, client.ErrTryAgain):
		return fmt.Errorf("%w\n%s", err, seeStatus)
	case errors.Is(err, client.ErrUpgrade):
		return fmt.Errorf("%w\nSee 'tidelog status' for the members' versions", err)
	}
	if refusal, ok := errors.AsType[*client.ServerError](err); ok && errors.Is(refusal, ErrGeneric) {
		return reword(err, refusal, refusal.Message) // that code tells people nothing
	}
	return err
}

// reword shows one of the causes of err as text, and keeps the rest of the message.
func reword(err, cause error, text string) error {
	return errors.New(strings.Replace(err.Error(), cause.Error(), text, 1))
}
