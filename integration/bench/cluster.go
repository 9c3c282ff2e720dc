package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A cluster is some tidelog processes.
type cluster struct {
	*site
	nodes []*node
	// leader is the node that led at the start.
	leader *node
}

type node struct {
	*process
	site                      *site
	name, dir, addr, httpAddr string
	program                   string
	args                      []string
}

// withCluster runs a measurement on a new cluster, which it then removes.
func (b *bench) withCluster(ctx context.Context, size int, measure func(*cluster) error) error {
	s, err := b.newSite()
	if err != nil {
		return err
	}
	defer s.close()
	c, err := b.startCluster(ctx, s, size)
	if err == nil {
		err = measure(c)
	}
	return s.explain(err)
}

func (b *bench) withNode(ctx context.Context, measure func(*node) error) error {
	return b.withCluster(ctx, 1, func(c *cluster) error { return measure(c.leader) })
}

func (b *bench) startCluster(ctx context.Context, s *site, size int) (*cluster, error) {
	program, err := b.tidelog(ctx)
	if err != nil {
		return nil, err
	}
	members, err := s.memberAddrs(size)
	if err != nil {
		return nil, err
	}
	var founders []string
	for i, addrs := range members {
		founders = append(founders, memberName(i)+"="+addrs[1])
	}
	dir, err := os.MkdirTemp(s.dir, "cluster-") // a site may hold several
	if err != nil {
		return nil, err
	}
	c := &cluster{site: s}
	for i, addrs := range members {
		n := &node{
			site:     s,
			name:     memberName(i),
			dir:      filepath.Join(dir, memberName(i)),
			addr:     addrs[0],
			httpAddr: addrs[2],
			program:  program,
		}
		n.args = []string{
			"serve", "--name", n.name, "--data-dir", n.dir,
			"--addr", n.addr, "--peer-addr", addrs[1], "--http-addr", n.httpAddr,
			"--initial-cluster", strings.Join(founders, ","), "--pprof",
		}
		n.args = append(n.args, strings.Fields(*b.serveFlags)...)
		if err := n.start(); err != nil {
			return nil, err
		}
		c.nodes = append(c.nodes, n)
	}
	for _, n := range c.nodes {
		if err := n.awaitReady(ctx); err != nil {
			return nil, err
		}
	}
	return c, s.await(ctx, "a leader", func() (err error) {
		c.leader, err = c.findLeader(ctx)
		return err
	})
}

func (c *cluster) findLeader(ctx context.Context) (*node, error) {
	for _, n := range c.nodes {
		if info, err := n.info(ctx); err == nil && info["raft_state"] == "leader" {
			return n, nil
		}
	}
	return nil, errors.New("no node leads")
}

func (n *node) start() (err error) {
	n.process, err = n.site.start(n.name, n.program, n.args...)
	return err
}

// awaitReady waits until the node answers a read that needs a quorum.
func (n *node) awaitReady(ctx context.Context) error {
	return n.site.await(ctx, n.name, func() error {
		_, err := n.do(ctx, "TX", "NOW")
		return err
	})
}

func (n *node) withConn(ctx context.Context, use func(*conn) error) error {
	c, err := dial(ctx, n.addr)
	if err != nil {
		return err
	}
	defer c.close()
	return use(c)
}

func (n *node) do(ctx context.Context, args ...string) (reply resp.Reply, err error) {
	err = n.withConn(ctx, func(c *conn) error {
		reply, err = c.do(args...)
		return err
	})
	return reply, err
}

func (n *node) info(ctx context.Context) (map[string]string, error) {
	reply, err := n.do(ctx, "INFO")
	fields := map[string]string{}
	for line := range strings.Lines(reply.Text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		fields[name] = value
	}
	return fields, err
}

// stats are the numbers of INFO that the benchmarks use.
type stats struct {
	term, firstIndex, commitIndex, raftLogBytes     int64
	snapshotsTaken, snapshotsInstalled              int64
	logs, l0Segments, flushes, compactions, stalls  int64
	segmentBytes, segmentBytesWritten, historyBytes int64
}

func (n *node) stats(ctx context.Context) (s stats, err error) {
	info, err := n.info(ctx)
	if err != nil {
		return s, err
	}
	for name, field := range map[string]*int64{
		"raft_term":             &s.term,
		"raft_first_index":      &s.firstIndex,
		"raft_commit_index":     &s.commitIndex,
		"raft_log_bytes":        &s.raftLogBytes,
		"snapshots_taken":       &s.snapshotsTaken,
		"snapshots_installed":   &s.snapshotsInstalled,
		"logs":                  &s.logs,
		"l0_segments":           &s.l0Segments,
		"flushes":               &s.flushes,
		"compactions":           &s.compactions,
		"write_stalls":          &s.stalls,
		"segment_bytes":         &s.segmentBytes,
		"segment_bytes_written": &s.segmentBytesWritten,
		"history_bytes":         &s.historyBytes,
	} {
		if *field, err = strconv.ParseInt(info[name], 10, 64); err != nil {
			return s, fmt.Errorf("%s in the INFO of %s: %w", name, n.name, err)
		}
	}
	return s, nil
}

// profiled runs work and, if asked to, profiles the node for about d from its start.
func (b *bench) profiled(ctx context.Context, n *node, name string, d time.Duration, work func() error) error {
	if *b.profileDir == "" || n == nil {
		return work()
	}
	saved := make(chan error, 1)
	go func() { saved <- n.saveProfile(ctx, filepath.Join(*b.profileDir, name+".prof"), d) }()
	return errors.Join(work(), <-saved)
}

// profiledThroughout is profiled for work of unknown length. It saves numbered
// profiles, one after another, which pprof adds up when it is given them all.
func (b *bench) profiledThroughout(ctx context.Context, n *node, name string, work func() error) error {
	const interval = 3 * time.Second
	if *b.profileDir == "" || n == nil {
		return work()
	}
	dir := filepath.Join(*b.profileDir, name)
	if err := clearProfiles(dir); err != nil {
		return err
	}
	var done atomic.Bool
	saved := make(chan error, 1)
	go func() {
		var err error
		for i := 0; err == nil && !done.Load(); i++ {
			err = n.saveProfile(ctx, filepath.Join(dir, fmt.Sprintf("%03d.prof", i)), interval)
		}
		saved <- err
	}()
	err := work()
	done.Store(true)
	return errors.Join(err, <-saved)
}

// clearProfiles keeps the profiles of an earlier, longer run out of this one's sum.
func clearProfiles(dir string) error {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	stale, err := fs.Glob(os.DirFS(dir), "[0-9]*.prof")
	for _, name := range stale {
		err = errors.Join(err, os.Remove(filepath.Join(dir, name)))
	}
	return err
}

func (n *node) saveProfile(ctx context.Context, path string, d time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, d+waitTimeout)
	defer cancel()
	url := fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%.0f", n.httpAddr, math.Ceil(d.Seconds()))
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	profile, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("profiling %s: %s: %.200q", n.name, response.Status, profile)
	}
	return os.WriteFile(path, profile, 0o600)
}
