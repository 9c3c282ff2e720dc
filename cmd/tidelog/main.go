// Tidelog is a replicated database of timestamped logs. This one binary is
// its server, its command-line client and its operator's tools.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
	_ "time/tzdata" // --tz must work in containers that have no zone files.

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/admin"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/data"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/server"
)

func commands() []*cli.Command {
	return slices.Concat(server.Commands(), data.Commands(), admin.Commands(), []*cli.Command{completionCommand(), versionCommand()})
}

const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for an orderly stop; a second one then kills.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// run carries out one command line and returns the exit code. Commands find
// ctx in c.Context, and the streams in c.App.Reader, Writer and ErrWriter.
func run(ctx context.Context, arguments []string, stdin io.Reader, stdout, stderr io.Writer) int {
	app := &cli.App{
		Name:           "tidelog",
		Usage:          "a replicated database of timestamped logs",
		UsageText:      "tidelog COMMAND [ARGUMENTS] [OPTIONS]",
		Description:    "Start with 'tidelog dev'. Each option can also be set by the TIDELOG_* variable that its help names.",
		Version:        buildVersion(),
		Commands:       commands(),
		Reader:         stdin,
		Writer:         stdout,
		ErrWriter:      stderr,
		ExitErrHandler: func(*cli.Context, error) {}, // The default calls os.Exit.
	}
	args.BindEnvironment(app.Commands, "TIDELOG_")
	err := args.Run(ctx, app, arguments)
	if err == nil {
		return exitOK
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	// Errors quote keys, files and servers, none of which may drive the terminal.
	fmt.Fprintln(stderr, "tidelog:", display.EscapeLines(err.Error()))
	if usage, ok := errors.AsType[*args.UsageError](err); ok {
		fmt.Fprintf(stderr, "See '%s --help'.\n", usage.Command)
		return exitUsage
	}
	return exitFailure
}
