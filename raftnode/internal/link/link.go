// Package link ties a node to hashicorp/raft: it gives the library a transport, a
// state machine and a log, and corrects its known faults on the way.
package link

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"net"
	"runtime"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Env is all that the link needs.
type Env struct {
	Self string
	Dir  datadir.Dir
	Data *datadir.Data
	// Dial opens a stream of some kind to a member.
	Dial func(ctx context.Context, id, kind string) (net.Conn, error)
	// Reachable reports whether a member answers polls and takes part in Raft, and Name what it is called.
	Reachable func(id string) bool
	Name      func(id string) string
	// ReadsFormat reports whether a member's build reads snapshots of a format version.
	ReadsFormat func(id string, format int) bool
	// Offered is told the last index of each append that Raft has taken.
	Offered func(index uint64)
	Space   *datadir.Space
	// MayDrop says that the node is healed after it stops with NoRoom.
	MayDrop bool
	// Fail ends the node. Damaged is told of a file of the snapshot that could not be sent.
	Fail, Damaged func(error)

	ElectionTimeout, CallTimeout time.Duration
	Log                          *slog.Logger
}

// Link is a running instance of the library, with what it runs on.
type Link struct {
	Raft      *Raft
	Replica   *Replica
	Transport *Transport
}

// Start starts Raft, which does nothing more once ctx has ended. Transport.Run must
// be called, and in the end Raft.Shutdown and Transport.Close.
func Start(ctx context.Context, env Env) (Link, error) {
	data := env.Data
	config := raftConfig(env)
	r := &Raft{started: make(chan struct{}), electionTimeout: env.ElectionTimeout}
	r.replica = newReplica(ctx, env, r)
	transport := newTransport(ctx, env, r, config.Logger)
	data.Snapshots.Install = transport.MayInstall
	data.Snapshots.Installed = data.Logs.Reconcile
	var err error
	r.Raft, err = raft.NewRaft(config, r.replica, haltingLog{data.Logs, r.started}, data.Logs, data.Snapshots, transport)
	if err != nil {
		return Link{}, errors.Join(err, transport.Close())
	}
	close(r.started)
	r.RegisterObserver(raft.NewObserver(nil, false, r.observe))
	return Link{r, r.replica, transport}, nil
}

func raftConfig(env Env) *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(env.Self)
	c.Logger = raftLogger(env.Log)
	c.NoLegacyTelemetry = true
	c.HeartbeatTimeout = env.ElectionTimeout
	c.ElectionTimeout = env.ElectionTimeout
	c.LeaderLeaseTimeout = env.ElectionTimeout
	// An idle leader sends an empty append at this interval. Followers ask for the commit
	// index when they need it, so the append only serves to find one that has come back.
	c.CommitTimeout = 400 * time.Millisecond
	c.MaxAppendEntries = 16
	// Raft counts entries where bytes matter, so package housekeeping snapshots and truncates.
	c.SnapshotThreshold = math.MaxUint64
	c.TrailingLogs = math.MaxUint64
	c.SnapshotInterval = time.Hour
	c.NoSnapshotRestoreOnStart = true // datadir has, and could name a damaged file
	c.ShutdownOnRemove = false
	return c
}

// haltingLog ends a goroutine of Raft's that meets a damaged entry, which has failed
// the node by then. Raft would panic.
type haltingLog struct {
	*logstore.Store
	started <-chan struct{} // until it closes, the caller is Start
}

func (l haltingLog) GetLog(index uint64, out *raft.Log) error {
	err := l.Store.GetLog(index, out)
	if errors.Is(err, codec.ErrCorrupt) {
		select {
		case <-l.started:
			runtime.Goexit()
		default:
		}
	}
	return err
}

// raftLogger files all of Raft's messages under debug: it reports a member that is
// down several times a second, and the node says what matters by itself.
func raftLogger(log *slog.Logger) hclog.Logger {
	if !log.Enabled(context.Background(), slog.LevelDebug) {
		return hclog.NewNullLogger()
	}
	out := slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer()
	return hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.Debug, Output: out, DisableTime: true})
}
