package raftnode

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

const diskInterval = 100 * time.Millisecond

// diskMonitor watches this node's store and disk, and the space that the voters report.
type diskMonitor struct {
	space   *datadir.Space
	data    *datadir.Data
	link    link.Link
	members *membership.Members
	fail    func(error)

	usedBytes atomic.Int64
	noSpace   atomic.Pointer[fsm.Error]
}

func (d *diskMonitor) run(ctx context.Context) {
	store := d.data.Store
	for ctx.Err() == nil {
		advanced := d.link.Replica.Advanced()
		if err := store.Err(); err != nil {
			d.fail(err)
		}
		d.space.Measure()
		d.space.RestoreBallast()
		d.usedBytes.Store(store.Stats().FileBytes + d.data.Logs.Bytes(0, math.MaxUint64))
		shortage := d.findShortage()
		d.noSpace.Store(shortage)
		if shortage != nil { // writers are waiting, though nothing is applied
			wait.Sleep(ctx, diskInterval, store.Failed())
		} else {
			wait.Pace(ctx, diskInterval, wait.IdleInterval, advanced, store.Failed())
		}
	}
}

func (d *diskMonitor) findShortage() *fsm.Error {
	short := ""
	for _, id := range d.link.Raft.Voters() {
		if peer, _ := d.members.Peer(id); peer.Err == nil && peer.Report.ShortOfSpace {
			short = peer.Name
		}
	}
	if d.space.Short() {
		short = d.members.Self().Name
	}
	if short == "" {
		return nil
	}
	return fsm.Refuse(fsm.NoSpace, "%s is short of disk space; reads and deletes still work", short)
}

// healthOf returns the function that describes a node to those who poll it.
func healthOf(d *diskMonitor, wallClock func() time.Time, build string) func() membership.Health {
	return func() membership.Health {
		return membership.Health{
			ClockMicros: wallClock().UnixMicro(), Build: build,
			DiskBytes: d.usedBytes.Load(), FreeBytes: d.space.Free(),
			ShortOfSpace: d.space.Short(), DiskStuck: d.link.Transport.DiskStuck(),
		}
	}
}
