// Package session runs a client command: it reads the shared flags, connects,
// asks for confirmation, and explains failures.
package session

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A Session is one run of a client command.
type Session struct {
	*cli.Context
	Ctx  context.Context
	DB   *client.Client
	Out  output.Printer
	Now  time.Time // In the zone of --tz.
	Span Span
	At   *timetext.Moment // From --at or --before.

	// These are set for a command on one log.
	Key  string
	Info client.Info
}

// New reads the flags that commands share, and does not connect yet, so
// that bad usage is reported as such whether or not there is a server.
func New(c *cli.Context) (*Session, error) {
	zone, err := timetext.LoadZone(c.String("tz"))
	if err != nil {
		return nil, args.UsageErrorf("--tz: %w", err)
	}
	s := &Session{Context: c, Ctx: c.Context, Now: time.Now().In(zone), Out: output.NewPrinter(c, zone)}
	if s.Span, err = parseSpan(c, s.Now); err != nil {
		return nil, err
	}
	for _, name := range []string{"at", "before"} {
		if s.At == nil {
			if s.At, err = parseTimeFlag(c, name, s.Now); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

// OnCluster makes the action of a command that takes the named arguments.
func OnCluster(do func(*Session) error, arguments ...string) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := args.Want(c, arguments...); err != nil {
			return err
		}
		return Run(c, do)
	}
}

// Run connects and calls do. The caller has checked the arguments.
func Run(c *cli.Context, do func(*Session) error) error {
	s, err := New(c)
	if err != nil {
		return err
	}
	if s.DB, err = connect.Open(c); err != nil {
		return err
	}
	defer s.DB.Close()
	return s.Finish(do(s))
}

// Finish flushes the output, also after a failure, and adds advice to err.
func (s *Session) Finish(err error) error {
	if flushErr := s.Out.Flush(); err == nil {
		return flushErr
	}
	return explain(err, s.Duration("timeout"))
}

// A LogAction is a command on a log with one type of timestamp.
type LogAction[T client.Timestamp] func(*Session, client.Log[T]) error

// OnLog makes the action of a command whose first argument is a key. It takes
// one generic function twice, and calls the one that suits the log.
func OnLog(unsigned LogAction[uint64], signed LogAction[int64], more ...string) cli.ActionFunc {
	return OnCluster(func(s *Session) error {
		if err := s.LoadInfo(); err != nil {
			return err
		}
		if s.Info.Signed {
			return signed(s, LogOf[int64](s))
		}
		return unsigned(s, LogOf[uint64](s))
	}, append([]string{"the log's KEY"}, more...)...)
}

// LoadInfo sets Key and Info from the first argument.
func (s *Session) LoadInfo() (err error) {
	s.Key = s.Args().First()
	s.Info, err = LogOf[uint64](s).Info(s.Ctx)
	return err
}

// LogOf returns a handle on the session's log, which honours --stale.
func LogOf[T client.Timestamp](s *Session) client.Log[T] {
	log := client.LogOf[T](s.DB, s.Key)
	if s.Bool("stale") {
		return log.Stale()
	}
	return log
}

// LogExists reports whether LoadInfo found the log.
func (s *Session) LogExists() bool { return s.Info.Version != 0 }

// NoteIfMissing tells a mistyped key from an empty log.
func (s *Session) NoteIfMissing() {
	if !s.LogExists() {
		s.Notef("There is no log %q.", s.Key)
	}
}

// MissingLogError is the failure of a command that needs the log to exist.
func (s *Session) MissingLogError() error { return fmt.Errorf("there is no log %q", s.Key) }

// Notef writes a remark for people, apart from the data.
func (s *Session) Notef(format string, a ...any) {
	fmt.Fprintln(s.App.ErrWriter, display.EscapeLines(fmt.Sprintf(format, a...)))
}

// Interactive reports whether Confirm would ask: on a terminal, and without --yes.
func (s *Session) Interactive() bool { return !s.Bool("yes") && display.IsTerminal(s.App.Reader) }

// Confirm fails if it asks, and the answer is not yes.
func (s *Session) Confirm(format string, a ...any) error {
	cancelled := errors.New("cancelled; nothing was changed")
	switch {
	case s.Ctx.Err() != nil:
		return cancelled
	case !s.Interactive():
		return nil
	}
	fmt.Fprint(s.App.ErrWriter, display.Escape(fmt.Sprintf(format, a...)), " [y/N] ")
	answers := make(chan string, 1)
	go func() {
		answer, _ := bufio.NewReader(s.App.Reader).ReadString('\n') // The end of input is a no.
		answers <- strings.ToLower(strings.TrimSpace(answer))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-s.Ctx.Done():
		fmt.Fprintln(s.App.ErrWriter)
	}
	return cancelled
}
