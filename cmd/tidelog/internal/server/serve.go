package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func serveCommand() *cli.Command {
	return &cli.Command{
		Name:     "serve",
		Category: flags.CategoryServer,
		Usage:    "Run one node",
		Description: "Without options this is a durable cluster of one. SIGTERM hands over the leadership\n" +
			"and stops the node; SIGHUP reloads tokens and certificates.",
		Flags:  slices.Concat(nodeFlags(), securityFlags(), healingFlags(), tuningFlags(), logFlags("info")),
		Action: serve,
	}
}

func serve(c *cli.Context) error {
	if err := args.Want(c); err != nil {
		return err
	}
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	joining, onRejected := context.WithCancelCause(context.Background())
	defer onRejected(nil)

	plan, secrets, err := planServer(c, onRejected)
	if err != nil {
		return err
	}
	log := plan.node.Logger
	s := &supervisor{plan: plan, joining: joining}
	ended := make(chan error, 1)
	go func() { ended <- s.run(c.Context) }()
	for {
		select {
		case <-hangups:
			secrets.reload(log)
		case err := <-ended:
			if errors.Is(err, raftnode.ErrRemoved) && s.started {
				log.Info("stopped, since this node was removed from its cluster")
				return nil
			}
			if err == nil {
				log.Info("stopped")
			}
			return withRepairHint(err, plan.node.Dir)
		}
	}
}

// planServer turns the flags into a node that is ready to start, with its ports open.
// onRejected is called if the cluster to join rejects the node's token.
func planServer(c *cli.Context, onRejected func(error)) (plan serverPlan, s *secrets, err error) {
	if plan, err = planFromTuningFlags(c); err != nil {
		return plan, nil, err
	}
	node := &plan.node
	node.Dir = c.String("data-dir")
	node.Name = c.String("name")
	node.NonVoter = c.Bool("non-voter")
	if c.Bool("no-heal") {
		node.Healing.MaxPerDay = 0
	}
	if c.Bool("no-scrub") {
		node.Healing.ScrubBytesPerSecond = 0
	}
	if node.Founders, err = parseFounders(c.String("initial-cluster")); err != nil {
		return plan, nil, err
	}
	switch joining := c.String("join") != ""; {
	case joining && node.Founders != nil:
		return plan, nil, args.UsageErrorf("give --initial-cluster to found a cluster or --join to enter one, not both")
	case node.NonVoter && !joining:
		return plan, nil, args.UsageErrorf("--non-voter needs --join")
	}
	if err := node.Validate(); err != nil {
		return plan, nil, args.UsageErrorf("%w", err)
	}
	if s, err = loadSecrets(c); err != nil {
		return plan, nil, err
	}
	plan.server.Tokens = s.tokens
	plan.server.Certificates = s.certificates
	plan.peerCertificates = s.peerCertificates()
	plan.server.Pprof = c.Bool("pprof")
	plan.server.HTTPHosts = c.StringSlice("http-host")
	if c.String("join") != "" {
		if node.Seeds, err = seedsFrom(c, onRejected); err != nil {
			return plan, nil, err
		}
	}
	secured := s.tokens != nil && plan.peerCertificates != nil
	err = plan.listen(addressesFrom(c, node), secured || c.Bool("insecure"))
	return plan, s, err
}

func withRepairHint(err error, dir string) error {
	switch {
	case errors.Is(err, storage.ErrCorrupt):
		return fmt.Errorf("%w\nIf other members are running, 'tidelog rebuild --data-dir %s' lets this one copy their data. "+
			"Otherwise start it once more, and if the damage is still there restore a backup; "+
			"or if only IDENTITY is damaged, run 'tidelog recover'", err, display.ShellWord(dir))
	case errors.Is(err, raftnode.ErrRemoved):
		return fmt.Errorf("%w\nTo join it again as a new member, run 'tidelog rebuild --data-dir %s' first", err, display.ShellWord(dir))
	case errors.Is(err, vfs.ErrLocked):
		return fmt.Errorf("%w\nEach node needs a --data-dir of its own", err)
	}
	return err
}

func logFlags(level string) []cli.Flag {
	const category = "Logging"
	return []cli.Flag{
		&cli.StringFlag{Name: "log-level", Category: category, Value: level,
			Usage: "log from this `LEVEL` up: debug, info, warn or error"},
		&cli.StringFlag{Name: "log-format", Category: category, Value: "text",
			Usage: "write logs in this `FORMAT`: text or json"},
	}
}

func newLogger(c *cli.Context) (*slog.Logger, *slog.LevelVar, error) {
	level := new(slog.LevelVar)
	if level.UnmarshalText([]byte(c.String("log-level"))) != nil {
		return nil, nil, args.UsageErrorf("--log-level is debug, info, warn or error")
	}
	options := &slog.HandlerOptions{Level: level}
	switch c.String("log-format") {
	case "text":
		return slog.New(slog.NewTextHandler(c.App.ErrWriter, options)), level, nil
	case "json":
		return slog.New(slog.NewJSONHandler(c.App.ErrWriter, options)), level, nil
	}
	return nil, nil, args.UsageErrorf("--log-format is text or json")
}
