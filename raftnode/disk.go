package raftnode

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

const diskInterval = 100 * time.Millisecond

// diskMonitor watches this node's disk, and the space that the voters report.
type diskMonitor struct {
	dir     datadir.Dir
	space   *datadir.Space
	data    *datadir.Data
	link    link.Link
	members *membership.Members

	usedBytes atomic.Int64
	// historyRoom is as in membership.Health.
	historyRoom atomic.Int64
	asides      atomic.Pointer[[]string]
	noSpace     atomic.Pointer[fsm.Error]
}

func (d *diskMonitor) run(ctx context.Context) {
	var listed time.Time
	for ctx.Err() == nil {
		advanced := d.link.Replica.Advanced()
		d.space.Measure()
		d.space.RestoreBallast()
		stats := d.data.Store.Stats()
		d.usedBytes.Store(stats.FileBytes + d.data.Logs.Bytes(0, math.MaxUint64))
		d.historyRoom.Store(d.findHistoryRoom(stats.HistoryBytes))
		if listed.IsZero() || len(d.setAside()) > 0 && time.Since(listed) > wait.IdleInterval { // a running node adds none
			listed = time.Now()
			d.asides.Store(new(d.dir.Asides()))
		}
		shortage := d.findShortage()
		d.noSpace.Store(shortage)
		if shortage != nil { // writers are waiting, though nothing is applied
			wait.Sleep(ctx, diskInterval, nil)
		} else {
			wait.Pace(ctx, diskInterval, wait.IdleInterval, advanced, nil)
		}
	}
}

func (d *diskMonitor) setAside() []string {
	if paths := d.asides.Load(); paths != nil {
		return *paths
	}
	return nil
}

// findHistoryRoom gives the history half of the space that it shares with inserts to come. The other
// half lasts those until what was discarded has left the disk.
func (d *diskMonitor) findHistoryRoom(historyBytes int64) int64 {
	spare := d.space.Free() - d.space.MinFree()
	if spare >= historyBytes || d.link.Transport.Receiving() {
		return 0
	}
	// If even all of the history is not enough, it is not thrown away for nothing.
	return max((historyBytes+d.data.ObsoleteBytes()+spare)/2, 0)
}

func (d *diskMonitor) leastHistoryRoom() (least int64, name string) {
	least = d.historyRoom.Load()
	name = d.members.Self().Name
	for _, id := range d.link.Raft.Voters() {
		peer, _ := d.members.Peer(id)
		if room := peer.Report.HistoryRoom; peer.Err == nil && room > 0 && (least == 0 || room < least) {
			least = room
			name = peer.Name
		}
	}
	return least, name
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
func healthOf(d *diskMonitor, scrubber *healing.Scrubber, c *Config) func() membership.Health {
	return func() membership.Health {
		return membership.Health{
			ClockMicros: c.Now().UnixMicro(), Build: c.Version,
			DiskBytes: d.usedBytes.Load(), FreeBytes: d.space.Free(),
			ShortOfSpace: d.space.Short(), DiskStuck: d.link.Transport.DiskStuck(),
			LacksRoom: d.link.Transport.LacksRoom(), HistoryRoom: d.historyRoom.Load(),
			Integrity: membership.Integrity{
				Damage: scrubber.Damage(), Scrubbed: scrubber.Finished(), Heals: d.members.Identity().Heals.Total, SetAside: d.setAside(),
			},
		}
	}
}
