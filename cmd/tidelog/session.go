package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A session is one run of a client command.
type session struct {
	*cli.Context
	ctx  context.Context
	db   *client.Client
	out  printer
	now  time.Time // In the zone of --tz.
	span span
	at   *timetext.Moment // From --at or --before.

	// These are set for a command on one log.
	key  string
	info client.Info
}

// newSession reads the flags that commands share, and does not connect yet, so
// that bad usage is reported as such whether or not there is a server.
func newSession(c *cli.Context) (*session, error) {
	zone, err := timetext.LoadZone(c.String("tz"))
	if err != nil {
		return nil, usageErrorf("--tz: %w", err)
	}
	s := &session{Context: c, ctx: c.Context, now: time.Now().In(zone), out: newPrinter(c, zone)}
	if s.span, err = parseSpan(c, s.now); err != nil {
		return nil, err
	}
	for _, name := range []string{"at", "before"} {
		if s.at == nil {
			if s.at, err = typedTime(c, name, s.now); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

// onCluster makes the action of a command that takes the named arguments.
func onCluster(do func(*session) error, arguments ...string) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := wantArgs(c, arguments...); err != nil {
			return err
		}
		return inSession(c, do)
	}
}

func inSession(c *cli.Context, do func(*session) error) error {
	s, err := newSession(c)
	if err != nil {
		return err
	}
	if s.db, err = connect(c); err != nil {
		return err
	}
	defer s.db.Close()
	return s.finish(do(s))
}

// finish prints what was found before a failure, too.
func (s *session) finish(err error) error {
	if flushErr := s.out.flush(); err == nil {
		return flushErr
	}
	if errors.Is(err, context.DeadlineExceeded) {
		message := strings.Replace(err.Error(), context.DeadlineExceeded.Error(), fmt.Sprintf("gave up after %v (--timeout)", s.Duration("timeout")), 1)
		return fmt.Errorf("%s\nSee 'tidelog status' for the state of the cluster", message)
	}
	if errors.Is(err, client.ErrTryAgain) {
		return fmt.Errorf("%w\nSee 'tidelog status' for the state of the cluster", err)
	}
	// The generic code tells people nothing.
	if message, generic := strings.CutPrefix(err.Error(), "ERR "); generic {
		return errors.New(message)
	}
	return err
}

// A logAction is a command on a log with one type of timestamp.
type logAction[T client.Timestamp] func(*session, client.Log[T]) error

// onLog makes the action of a command whose first argument is a key. It takes
// one generic function twice, and calls the one that suits the log.
func onLog(unsigned logAction[uint64], signed logAction[int64], more ...string) cli.ActionFunc {
	return onCluster(func(s *session) error {
		if err := s.loadInfo(); err != nil {
			return err
		}
		if s.info.Signed {
			return signed(s, logOf[int64](s))
		}
		return unsigned(s, logOf[uint64](s))
	}, append([]string{"the log's KEY"}, more...)...)
}

func (s *session) loadInfo() (err error) {
	s.key = s.Args().First()
	s.info, err = logOf[uint64](s).Info(s.ctx)
	return err
}

func logOf[T client.Timestamp](s *session) client.Log[T] {
	log := client.LogOf[T](s.db, s.key)
	if s.Bool("stale") {
		return log.Stale()
	}
	return log
}

func (s *session) exists() bool { return s.info.Version != 0 }

// noteIfMissing tells a mistyped key from an empty log.
func (s *session) noteIfMissing() {
	if !s.exists() {
		s.notef("There is no log %q.", s.key)
	}
}

func (s *session) missing() error { return fmt.Errorf("there is no log %q", s.key) }

// notef writes a remark for people, apart from the data.
func (s *session) notef(format string, a ...any) {
	fmt.Fprintln(s.App.ErrWriter, display.EscapeLines(fmt.Sprintf(format, a...)))
}

// asks reports whether there is someone to ask, who wants to be.
func (s *session) asks() bool { return !s.Bool("yes") && display.IsTerminal(s.App.Reader) }

// confirm fails if it asks, and the answer is not yes.
func (s *session) confirm(format string, a ...any) error {
	cancelled := errors.New("cancelled; nothing was changed")
	switch {
	case s.ctx.Err() != nil:
		return cancelled
	case !s.asks():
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
	case <-s.ctx.Done():
		fmt.Fprintln(s.App.ErrWriter)
	}
	return cancelled
}
