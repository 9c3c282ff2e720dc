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
		Flags:  slices.Concat(nodeFlags(), securityFlags(), tuningFlags(), logFlags("info")),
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
	joining, refuse := context.WithCancelCause(context.Background())
	defer refuse(nil)

	plan, secrets, err := planServer(c, refuse)
	if err != nil {
		return err
	}
	log := plan.node.Logger
	s, err := plan.start()
	if err != nil {
		return withRepairHint(err, plan.node.Dir)
	}
	log.Info("serving", "name", s.node.Status().Name, "addr", plan.node.Addr, "peer_addr", plan.node.PeerAddr,
		"http_addr", plan.node.HTTPAddr, "data_dir", plan.node.Dir, "version", plan.node.Version)
	var refusal error
	for running, refused := true, joining.Done(); running; {
		select {
		case <-hangups:
			secrets.reload(log)
		case <-s.node.Done():
			running = false
		case <-c.Done():
			running = false
		case <-refused: // a member goes on: its token only helps it to find others
			refused = nil
			if s.node.Status().Cluster == "" {
				running = false
				refusal = context.Cause(joining)
			}
		}
	}
	err = errors.Join(refusal, s.stop())
	if errors.Is(err, raftnode.ErrRemoved) {
		log.Info("stopped, since this node was removed from its cluster")
		return nil
	}
	if err == nil {
		log.Info("stopped")
	}
	return withRepairHint(err, plan.node.Dir)
}

// planServer turns the flags into a node that is ready to start, with its ports open.
// refuse is called if the cluster to join turns down the node's token.
func planServer(c *cli.Context, refuse func(error)) (plan serverPlan, s *secrets, err error) {
	if plan, err = tunedPlan(c); err != nil {
		return plan, nil, err
	}
	node := &plan.node
	node.Dir, node.Name, node.NonVoter = c.String("data-dir"), c.String("name"), c.Bool("non-voter")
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
	plan.server.Tokens, plan.server.Certificates, plan.peerCertificates = s.tokens, s.certificates, s.peerCertificates()
	plan.server.Pprof, plan.server.HTTPHosts = c.Bool("pprof"), c.StringSlice("http-host")
	if c.String("join") != "" {
		if node.Seeds, err = seedsFrom(c, refuse); err != nil {
			return plan, nil, err
		}
	}
	return plan, s, plan.listen(addressesFrom(c, node), c.Bool("insecure") || s.tokens != nil && plan.peerCertificates != nil)
}

func withRepairHint(err error, dir string) error {
	switch {
	case errors.Is(err, storage.ErrCorrupt):
		return fmt.Errorf("%w\nIf other members are running, 'tidelog rebuild --data-dir %s' lets this one copy their data. Otherwise restore a backup, or if only IDENTITY is damaged, run 'tidelog recover'", err, display.ShellWord(dir))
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
		&cli.StringFlag{Name: "log-level", Category: category, Value: level, Usage: "log from this `LEVEL` up: debug, info, warn or error"},
		&cli.StringFlag{Name: "log-format", Category: category, Value: "text", Usage: "write logs in this `FORMAT`: text or json"},
	}
}

func newLogger(c *cli.Context) (*slog.Logger, *slog.LevelVar, error) {
	level := new(slog.LevelVar)
	if level.UnmarshalText([]byte(c.String("log-level"))) != nil {
		return nil, nil, args.UsageErrorf("--log-level is debug, info, warn or error")
	}
	switch options := (&slog.HandlerOptions{Level: level}); c.String("log-format") {
	case "text":
		return slog.New(slog.NewTextHandler(c.App.ErrWriter, options)), level, nil
	case "json":
		return slog.New(slog.NewJSONHandler(c.App.ErrWriter, options)), level, nil
	}
	return nil, nil, args.UsageErrorf("--log-format is text or json")
}
