package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
)

const (
	maxDevNodes = 9
	// devPortStep leaves room for each node's three ports.
	devPortStep = 10
)

func devCommand() *cli.Command {
	return &cli.Command{
		Name:        "dev",
		Category:    flags.CategoryServer,
		Usage:       "Run a local cluster, to try things out",
		Description: "Each node's client, peer and HTTP ports are adjacent, and 10 above the node's before it.",
		Flags: slices.Concat([]cli.Flag{
			&cli.IntFlag{Name: "nodes", Value: 3, Usage: "run `N` nodes"},
			&cli.StringFlag{Name: "addr", Value: "127.0.0.1:" + connect.DefaultPort,
				Usage: "the first node's client `HOST:PORT`; port 0 picks free ones"},
			&cli.StringFlag{Name: "data-dir", TakesFile: true, DefaultText: "a temporary one", Usage: "keep the data in `DIR`"},
			&cli.BoolFlag{Name: "demo", DisableDefaultText: true, Usage: "write generated events to logs under demo/"},
		}, logFlags("warn")),
		Action: dev,
	}
}

func dev(c *cli.Context) (err error) {
	if err := args.Want(c); err != nil {
		return err
	}
	dir := c.String("data-dir")
	if dir == "" {
		if dir, err = os.MkdirTemp("", "tidelog-dev-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	}
	plans, err := planDev(c, dir)
	if err != nil {
		return err
	}
	var servers []*server
	defer func() {
		for _, plan := range plans {
			plan.logLevel.Set(slog.LevelError) // or each node would warn that the others are gone
		}
		for _, s := range servers {
			err = errors.Join(err, s.stop())
		}
	}()
	ended := make(chan struct{}, len(plans))
	for _, plan := range plans {
		s, err := plan.start()
		if err != nil {
			return err
		}
		servers = append(servers, s)
		go func() {
			<-s.node.Done()
			ended <- struct{}{}
		}()
	}
	for _, s := range servers {
		if _, refusal := s.node.Barrier(); refusal != nil {
			return fmt.Errorf("the cluster did not form: %w", refusal)
		}
	}
	if c.Bool("demo") {
		stop, err := feedDemo(c, plans[0].node.Addr)
		if c.Err() != nil && err != nil {
			return nil // interrupted
		} else if err != nil {
			return fmt.Errorf("--demo: %w", err)
		}
		defer stop()
	}
	printWelcome(c, plans, dir)
	select {
	case <-c.Done():
	case <-ended:
	}
	return nil
}

// feedDemo returns once the demo's past is written, and goes on until stop is called.
// A demo that fails later leaves the cluster running.
func feedDemo(c *cli.Context, addr string) (stop func(), err error) {
	db, err := client.New(client.Options{Addrs: []string{addr}})
	if err != nil {
		return nil, err
	}
	d, err := startDemo(c.Context, db)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	ctx, cancel := context.WithCancel(c.Context)
	var feeding sync.WaitGroup
	feeding.Go(func() {
		defer db.Close()
		if err := d.run(ctx); err != nil {
			fmt.Fprintln(c.App.ErrWriter, "The demo has stopped:", err)
		}
	})
	return func() {
		cancel()
		feeding.Wait()
	}, nil
}

func planDev(c *cli.Context, dir string) (plans []serverPlan, err error) {
	count := c.Int("nodes")
	if count < 1 || count > maxDevNodes {
		return nil, args.UsageErrorf("--nodes must be from 1 to %d", maxDevNodes)
	}
	if before, _ := filepath.Glob(filepath.Join(dir, "n[0-9]")); len(before) > 0 && len(before) != count {
		return nil, args.UsageErrorf("%s holds a cluster of %d; give --nodes %[2]d, or another --data-dir", dir, len(before))
	}
	host, portText, _ := net.SplitHostPort(c.String("addr"))
	first, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || host != "localhost" && !net.ParseIP(host).IsLoopback() {
		return nil, args.UsageErrorf("--addr or TIDELOG_ADDR is %q, and must be one loopback HOST:PORT; 'tidelog serve' can listen elsewhere",
			c.String("addr"))
	}
	founders := map[string]string{}
	for i := range count {
		port := func(offset int) string {
			if first == 0 {
				return net.JoinHostPort(host, "0")
			}
			return net.JoinHostPort(host, strconv.Itoa(int(first)+i*devPortStep+offset))
		}
		plan, err := planFromTuningFlags(c)
		if err == nil {
			err = plan.listen(addresses{resp: port(0), peer: port(1), http: port(2)}, false)
		}
		if err != nil {
			return nil, err
		}
		n := &plan.node
		n.Name = "n" + strconv.Itoa(i)
		n.Founders = founders
		n.Dir = filepath.Join(dir, n.Name)
		n.Logger = n.Logger.With("node", n.Name)
		founders[n.Name] = n.PeerAddr
		plans = append(plans, plan)
	}
	return plans, nil
}

func printWelcome(c *cli.Context, plans []serverPlan, dir string) {
	out := c.App.Writer
	first := plans[0].node
	fmt.Fprint(out, "The cluster is ready. Every node takes reads and writes.\n\n")
	for _, plan := range plans {
		fmt.Fprintf(out, "  %s  %s  console http://%s/\n", plan.node.Name, plan.node.Addr, plan.node.HTTPAddr)
	}
	if c.Bool("demo") {
		fmt.Fprintf(out, "\nEvents are arriving in the logs under demo/. Watch them at\n\n  http://%s/#/logs?key=%s\n",
			first.HTTPAddr, url.QueryEscape(demoLogs[0].key))
	}
	host, port, _ := net.SplitHostPort(first.Addr)
	redis := "redis-cli -p " + port
	flag := ""
	if host != "127.0.0.1" {
		redis += " -h " + host
	}
	if first.Addr != "127.0.0.1:"+connect.DefaultPort {
		flag = " --addr " + first.Addr
	}
	fmt.Fprintf(out, "\nTry:\n\n  %s TLOG INS chat hello 1\n  %[1]s TLOG GET chat\n  %s status%s\n\n", redis, invocation(), flag)
	if c.String("data-dir") == "" {
		fmt.Fprintln(out, "Ctrl-C stops it and deletes its data; --data-dir would keep that.")
	} else {
		fmt.Fprintf(out, "Ctrl-C stops it. Its data stays in %s.\n", dir)
	}
}

// invocation is how to run this program again. `go run` builds it in a directory
// of the go command's own, and puts it on no PATH.
func invocation() string {
	if strings.Contains(os.Args[0], "go-build") {
		return "go run ./cmd/tidelog"
	}
	return display.Escape(os.Args[0])
}
