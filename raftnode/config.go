package raftnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/storage"
)

// Config holds a node's settings. Dir, PeerAddr and Network are required, and any
// other zero field takes its default.
type Config struct {
	Dir string
	// Name is a label for people. A data directory keeps the one that it first had.
	Name string
	// Addr, PeerAddr and HTTPAddr are where others reach this node.
	Addr, PeerAddr, HTTPAddr string
	// Network is closed with the node.
	Network Network

	// Founders maps the names of a new cluster's members to their peer addresses, and
	// Seeds finds peer addresses of a running one. With neither, an empty node founds
	// a cluster alone. Later both only help to find members that have moved.
	Founders map[string]string
	Seeds    func(context.Context) ([]string, error)
	// NonVoter keeps a node that joins from asking for a vote.
	NonVoter bool

	Storage storage.Config
	// RequestTimeout is how long a request waits for a leader and a quorum.
	RequestTimeout time.Duration
	// ElectionTimeout is the silence after which a leader counts as lost.
	ElectionTimeout time.Duration
	// SnapshotBytes of Raft log cause a snapshot.
	SnapshotBytes int64
	// CatchUpBytes of Raft log may be kept for a member that is absent, as far as the disk allows.
	CatchUpBytes int64
	// MinFreeBytes is the disk space that inserts leave for deletes and compaction.
	MinFreeBytes int64
	Healing      Healing

	// Now is the wall clock.
	Now func() time.Time
	// Version is the program's, for operators to see.
	Version string
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Healing is what a node does about damage. With the zero value it looks for none, and stops at
// what it meets.
type Healing struct {
	// Supervised says that the node's owner calls Heal, and then Open, after each error that CanHeal.
	// The node then also stops for a snapshot that fits only in place of its data.
	Supervised bool
	// MaxPerDay is how often it may heal within a day before it waits for an operator.
	MaxPerDay int
	// ScrubBytesPerSecond is how fast it reads its files in the background, and ScrubInterval the
	// least time between two passes.
	ScrubBytesPerSecond int64
	ScrubInterval       time.Duration
}

// WithDefaults returns c with every zero field that has a default set to it.
func (c Config) WithDefaults() Config {
	c.RequestTimeout = cmp.Or(c.RequestTimeout, 5*time.Second)
	c.ElectionTimeout = cmp.Or(c.ElectionTimeout, 400*time.Millisecond)
	c.SnapshotBytes = cmp.Or(c.SnapshotBytes, 32<<20)
	c.CatchUpBytes = cmp.Or(c.CatchUpBytes, 128*c.SnapshotBytes)
	c.Healing.ScrubInterval = cmp.Or(c.Healing.ScrubInterval, 30*time.Second)
	c.MinFreeBytes = cmp.Or(c.MinFreeBytes, 256<<20)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Storage.Logger = cmp.Or(c.Storage.Logger, c.Logger)
	c.Storage = c.Storage.WithDefaults()
	if c.Now == nil {
		c.Now = time.Now
	}
	return c
}

func (c *Config) dataDir() datadir.Dir { return datadir.Dir{FS: c.Storage.FS, Root: c.Dir} }

func (c *Config) healingPolicy() healing.Policy {
	return healing.Policy{MaxPerDay: c.Healing.MaxPerDay, Now: c.Now}
}

// key names the key of this node's certificate, or is empty.
func (c *Config) key() string {
	if network, ok := c.Network.(KeyedNetwork); ok {
		return network.Key()
	}
	return ""
}

// journalBytes keeps the journal small beside the log, and beside the space that is kept free.
func (c *Config) journalBytes() int {
	return int(max(min(c.SnapshotBytes/4, c.MinFreeBytes/4, 8<<20), 128<<10))
}

// callTimeout bounds a call that the other node answers from memory.
func (c *Config) callTimeout() time.Duration { return max(time.Second, 2*c.ElectionTimeout) }

// Validate reports every setting that cannot be right.
func (c Config) Validate() error {
	c = c.WithDefaults()
	errs := []error{c.Storage.Validate()}
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	check(c.Dir != "", "the data directory has no name")
	check(c.RequestTimeout >= 10*time.Millisecond, "the request timeout is %v, and must be at least 10ms", c.RequestTimeout)
	check(c.ElectionTimeout >= 50*time.Millisecond, "the election timeout is %v, and must be at least 50ms", c.ElectionTimeout)
	check(c.SnapshotBytes > 0 && c.SnapshotBytes <= 1<<40, "the snapshot threshold must be from 1 byte to 1 TiB")
	check(c.CatchUpBytes > 0, "the log to keep for an absent member must be above zero")
	check(c.Healing.MaxPerDay >= 0 && c.Healing.ScrubBytesPerSecond >= 0 && c.Healing.ScrubInterval > 0, "the settings of healing cannot be negative")
	check(c.MinFreeBytes > 0, "the free space to keep must be above zero")
	if c.Name != "" {
		errs = append(errs, membership.CheckName(c.Name))
	}
	named := map[string]string{}
	for name, addr := range c.Founders {
		check(named[addr] == "", "the founders %s and %s have the same address", named[addr], name)
		errs = append(errs, membership.CheckName(name))
		named[addr] = name
	}
	return errors.Join(errs...)
}
