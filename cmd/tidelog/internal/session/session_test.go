package session

import (
	"context"
	"flag"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestAnInterruptOutweighsYes(t *testing.T) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.Bool("yes", true, "")
	ctx, interrupt := context.WithCancel(t.Context())
	s := &Session{Context: cli.NewContext(cli.NewApp(), flags, nil), Ctx: ctx}
	if err := s.Confirm("Go on?"); err != nil {
		t.Errorf("before the interrupt: %v", err)
	}
	interrupt()
	if s.Confirm("Go on?") == nil {
		t.Error("it went on after the interrupt")
	}
}
