package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/raftnode"
)

const defaultDataDir = "tidelog-data"

func nodeFlags() []cli.Flag {
	const (
		cluster = "Cluster"
		network = "Network"
	)
	return []cli.Flag{
		&cli.StringFlag{Name: "name", Category: cluster, DefaultText: "n0",
			Usage: "the node's `NAME`, which its data directory keeps"},
		&cli.StringFlag{Name: "data-dir", Category: cluster, Value: defaultDataDir, TakesFile: true,
			Usage: "keep the data in `DIR`"},
		&cli.StringFlag{Name: "initial-cluster", Category: cluster,
			Usage: "found a cluster of `NAME=PEER_ADDR,...`, the same on every founder"},
		&cli.StringFlag{Name: "join", Category: cluster,
			Usage: "enter the running cluster that has the client addresses `ADDR[,ADDR]`"},
		&cli.BoolFlag{Name: "non-voter", Category: cluster, DisableDefaultText: true,
			Usage: "join as a read replica, without a vote"},
		&cli.StringFlag{Name: "addr", Category: network, Value: "127.0.0.1:" + connect.DefaultPort,
			Usage: "serve clients on `HOST:PORT`"},
		&cli.StringFlag{Name: "peer-addr", Category: network, Value: "127.0.0.1:7380", Usage: "serve other nodes on `HOST:PORT`"},
		&cli.StringFlag{Name: "http-addr", Category: network, Value: "127.0.0.1:7381",
			Usage: "serve the console, the API and metrics on `HOST:PORT`"},
		&cli.StringFlag{Name: "advertise-addr", Category: network, Usage: "tell clients to use `HOST:PORT`, if not --addr"},
		&cli.StringFlag{Name: "advertise-peer-addr", Category: network,
			Usage: "tell other nodes to use `HOST:PORT`, if not --peer-addr"},
		&cli.StringSliceFlag{Name: "http-host", Category: network, Usage: "also answer HTTP requests for the host `NAME`"},
		&cli.BoolFlag{Name: "pprof", Category: network, DisableDefaultText: true,
			Usage: "serve Go's profiles under /debug/pprof/"},
	}
}

func checkAddr(flag, addr string) error {
	host, port, err := net.SplitHostPort(addr)
	number, _ := strconv.ParseUint(port, 10, 16)
	if err != nil || host == "" || number == 0 || strconv.FormatUint(number, 10) != port {
		return args.UsageErrorf("--%s: %q is not HOST:PORT", flag, addr)
	}
	if net.ParseIP(host).IsUnspecified() {
		return args.UsageErrorf("--%s: %s is an address to listen on, and others cannot connect to it", flag, addr)
	}
	return nil
}

func parseFounders(list string) (map[string]string, error) {
	if list == "" {
		return nil, nil
	}
	founders := map[string]string{}
	for item := range strings.SplitSeq(list, ",") {
		name, addr, found := strings.Cut(strings.TrimSpace(item), "=")
		if !found {
			return nil, args.UsageErrorf("--initial-cluster: %q is not NAME=PEER_ADDR", item)
		}
		if founders[name] != "" {
			return nil, args.UsageErrorf("--initial-cluster lists %s twice", name)
		}
		if err := checkAddr("initial-cluster", addr); err != nil {
			return nil, err
		}
		founders[name] = addr
	}
	return founders, nil
}

// addresses are where a node listens, and what it tells others if that differs.
type addresses struct {
	resp, peer, http               string
	advertisedRESP, advertisedPeer string
}

func addressesFrom(c *cli.Context, node *raftnode.Config) addresses {
	a := addresses{
		resp:           c.String("addr"),
		peer:           c.String("peer-addr"),
		http:           c.String("http-addr"),
		advertisedRESP: c.String("advertise-addr"),
		advertisedPeer: c.String("advertise-peer-addr"),
	}
	if listed := node.Founders[node.Name]; listed != "" && !c.IsSet("peer-addr") && a.advertisedPeer == "" {
		a.peer = listed
	}
	return a
}

// listen opens the three ports. Without allowRemote they must be on loopback.
func (p *serverPlan) listen(a addresses, allowRemote bool) error {
	for flag, addr := range map[string]string{"advertise-addr": a.advertisedRESP, "advertise-peer-addr": a.advertisedPeer} {
		if err := checkAddr(flag, addr); addr != "" && err != nil {
			return err
		}
	}
	p.ports = []port{{flag: "addr", given: a.resp}, {flag: "peer-addr", given: a.peer}, {flag: "http-addr", given: a.http}}
	for i := range p.ports {
		if err := p.ports[i].resolve(allowRemote); err != nil {
			return err
		}
	}
	if err := p.openPorts(); err != nil {
		return err
	}
	// A wildcard address cannot be advertised, so the best known host name replaces it.
	hostname, _ := os.Hostname()
	host := cmp.Or(hostOf(a.advertisedPeer), hostOf(p.node.Founders[p.node.Name]), hostOf(a.advertisedRESP), hostname, "localhost")
	p.node.PeerAddr = cmp.Or(a.advertisedPeer, reachableAddr(a.peer, p.peers, host))
	p.node.Addr = cmp.Or(a.advertisedRESP, reachableAddr(a.resp, p.server.RESP, host))
	p.node.HTTPAddr = reachableAddr(a.http, p.server.HTTP, hostOf(p.node.Addr))
	p.server.HTTPHosts = append(p.server.HTTPHosts, hostOf(p.node.HTTPAddr))
	return nil
}

type port struct {
	flag, given string
	resolved    *net.TCPAddr
}

// openPorts gives the plan new listeners, on the same ports as any before.
func (p *serverPlan) openPorts() error {
	opened, err := listenOnAll(p.ports)
	if err != nil {
		return err
	}
	p.server.RESP = opened[0]
	p.peers = opened[1]
	p.server.HTTP = opened[2]
	return nil
}

// listenOnAll opens all or none. It notes the ports that the system has picked.
func listenOnAll(ports []port) (opened []net.Listener, err error) {
	for _, p := range ports {
		listener, err := net.ListenTCP("tcp", p.resolved)
		if err == nil {
			p.resolved.Port = listener.Addr().(*net.TCPAddr).Port
			opened = append(opened, listener)
			continue
		}
		for _, listener := range opened {
			listener.Close()
		}
		if errors.Is(err, syscall.EADDRINUSE) {
			return nil, fmt.Errorf("address %s is already in use; stop what is listening there, or choose another with --%s",
				p.given, p.flag)
		}
		return nil, fmt.Errorf("--%s: %w", p.flag, err)
	}
	return opened, nil
}

func (p *port) resolve(allowRemote bool) (err error) {
	if p.resolved, err = net.ResolveTCPAddr("tcp", p.given); err != nil || p.given == "" {
		return args.UsageErrorf("--%s: %q is not a HOST:PORT of this machine", p.flag, p.given)
	}
	if !allowRemote && !p.resolved.IP.IsLoopback() {
		return args.UsageErrorf("--%s %s listens beyond loopback, which needs --auth-file and peer TLS "+
			"(--tls-cert, --tls-key, --tls-ca), or else --insecure", p.flag, p.given)
	}
	return nil
}

func hostOf(addr string) string {
	host, _, _ := net.SplitHostPort(addr)
	return host
}

func reachableAddr(given string, listener net.Listener, wildcardHost string) string {
	bound := listener.Addr().(*net.TCPAddr)
	host := hostOf(given)
	if bound.IP.IsUnspecified() {
		host = wildcardHost
	}
	return net.JoinHostPort(host, strconv.Itoa(bound.Port))
}

// seedsFrom returns the function that asks the nodes in --join for peer addresses.
func seedsFrom(c *cli.Context, onRejected func(error)) (func(context.Context) ([]string, error), error) {
	addrs := strings.Split(strings.ReplaceAll(c.String("join"), " ", ""), ",")
	for _, addr := range addrs {
		if err := checkAddr("join", addr); err != nil {
			return nil, err
		}
	}
	var turn atomic.Uint64 // one that hangs must not always be asked first
	return func(ctx context.Context) ([]string, error) {
		var failures error
		for range addrs {
			addr := addrs[(turn.Add(1)-1)%uint64(len(addrs))]
			seeds, err := peerAddrsAt(ctx, c, addr)
			if len(seeds) > 0 {
				return seeds, nil
			}
			if errors.Is(err, client.ErrNoAuth) || errors.Is(err, client.ErrWrongPass) || errors.Is(err, client.ErrNoPerm) {
				onRejected(fmt.Errorf("--join needs an admin token in --token or TIDELOG_TOKEN: %s: %w", addr, err))
			}
			failures = errors.Join(failures, err)
		}
		return nil, failures
	}, nil
}

func peerAddrsAt(ctx context.Context, c *cli.Context, addr string) (seeds []string, err error) {
	options := client.Options{Addrs: []string{addr}, Pinned: true, Token: c.String("token")}
	if c.String("tls-cert") != "" {
		if options.TLS, err = connect.TLSConfig(c.String("tls-ca"), "", ""); err != nil {
			return nil, err
		}
	}
	db, err := client.New(options)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	if err := db.Ping(ctx); err != nil {
		return nil, err
	}
	members, err := db.Do(ctx, "ADMIN", "MEMBERS")
	for _, m := range members.Elements {
		if m.Field("reachable").Int == 1 {
			seeds = append(seeds, m.Field("peer_addr").Text)
		}
	}
	return seeds, err
}
