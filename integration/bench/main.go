// Bench measures tidelog on loopback, against its peers and against its own targets.
//
// Run it in its directory, as "go run . COMMAND". Tables go to standard output, in
// Markdown, and progress to standard error. Every workload reads back what it wrote,
// and wrong data ends the run with exit code 1.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
)

// A command declares its flags, and returns the function that runs it.
type command struct {
	name, summary string
	declare       func(*flag.FlagSet) func(context.Context, *bench) error
}

var commands = []command{
	{"peers", "three nodes beside PostgreSQL, etcd, NATS JetStream and Redis", peersCommand},
	{"cluster", "three nodes: a tail on a follower, idling, failover, and elections under load", clusterCommand},
	{"rooms", "many small logs on three nodes, beside PostgreSQL and Redis", roomsCommand},
	{"engine", "the storage engine beside Pebble", engineCommand},
	{"steady", "three nodes for minutes at half their peak bulk rate", steadyCommand},
	{"catchup", "a follower that catches up by snapshot, beside a plain copy, and after a short absence", catchUpCommand},
	{"stall", "three nodes: how long costly reads and transactions delay other writers", stallCommand},
	{"scale", "one node with 2 and 20 million entries: time, memory, files and space", scaleCommand},
	{"logs", "one node with up to ten million small logs: growth, memory, restarts and disk", logsCommand},
	{"cliffs", "one node in cases that could cost far more than their easy twins", cliffsCommand},
	{"history", "lookups in the history, and what it and its tailers cost writers", historyCommand},
}

func main() {
	if len(os.Args) > 1 {
		if i := slices.IndexFunc(commands, func(c command) bool { return c.name == os.Args[1] }); i >= 0 {
			if err := commands[i].run(os.Args[2:]); err != nil {
				fmt.Fprintln(os.Stderr, "bench:", err)
				os.Exit(1)
			}
			return
		}
	}
	fmt.Fprint(os.Stderr, "Usage: go run . COMMAND [FLAGS]\n\n")
	for _, c := range commands {
		fmt.Fprintf(os.Stderr, "  %-8s %s\n", c.name, c.summary)
	}
	fmt.Fprint(os.Stderr, "\nCOMMAND -help lists its flags.\n")
	os.Exit(2)
}

func (c command) run(arguments []string) error {
	flags := flag.NewFlagSet(c.name, flag.ExitOnError)
	b := newBench(flags)
	measure := c.declare(flags)
	if err := flags.Parse(arguments); err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // so that a run whose output is cut off still cleans up
	ctx, cancel := context.WithTimeoutCause(ctx, *b.timeout, errors.New("the run took longer than -timeout"))
	defer cancel()

	if err := b.open(); err != nil {
		return err
	}
	err := measure(ctx, b)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err == nil && *b.strict && b.missed > 0 {
		err = fmt.Errorf("targets missed: %d", b.missed)
	}
	return errors.Join(err, os.RemoveAll(b.dir))
}
