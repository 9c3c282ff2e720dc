package raftnode

import (
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	diskInterval = 100 * time.Millisecond
	// stuckAfter is how many election timeouts a write to the log may take before a
	// leader gives way.
	stuckAfter = 5
)

// disk watches the free space. It keeps a file of ballast, to drop when something
// else fills the disk: a node that cannot write its log cannot even delete.
type disk struct {
	dir     dataDir
	minFree int64
	log     *slog.Logger

	used, free atomic.Int64
	short      atomic.Bool

	mu      sync.Mutex
	ballast bool
}

func newDisk(dir dataDir, minFree int64, log *slog.Logger) *disk {
	d := &disk{dir: dir, minFree: minFree, log: log}
	if f, err := dir.fs.OpenRead(dir.path(ballastName)); err == nil {
		d.ballast = f.Close() == nil
	}
	d.measure()
	return d
}

func (d *disk) ballastBytes() int64 { return min(d.minFree/16, 16<<20) }

func (d *disk) measure() {
	free, err := d.dir.fs.FreeBytes(d.dir.root)
	if err != nil {
		return // the next write tells
	}
	d.free.Store(free)
	short := free < d.minFree
	if was := d.short.Swap(short); short && !was {
		d.log.Warn("short of disk space: inserts are refused", "free", free, "minimum", d.minFree)
	} else if was && !short {
		d.log.Info("there is disk space again", "free", free)
	}
	if free < d.ballastBytes() {
		d.full()
	}
}

// full gives up the ballast.
func (d *disk) full() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ballast {
		err := d.dir.fs.Remove(d.dir.path(ballastName))
		d.ballast = err != nil && !errors.Is(err, fs.ErrNotExist)
	}
}

func (d *disk) restock() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.ballast && d.free.Load() > d.minFree+2*d.ballastBytes() {
		d.ballast = vfs.WriteFile(d.dir.fs, d.dir.path(ballastName), make([]byte, d.ballastBytes())) == nil
	}
}

func (n *Node) watchDisk() {
	for pause(n.ctx, diskInterval, n.store.Failed()) {
		if err := n.store.Err(); err != nil {
			n.fail(err)
		}
		n.disk.measure()
		n.disk.restock()
		n.disk.used.Store(n.store.Stats().FileBytes + n.logs.Bytes(0, math.MaxUint64))
		n.shortOfSpace.Store(n.findShortage())
	}
}

func (n *Node) findShortage() *fsm.Error {
	short := ""
	for _, id := range voters(n.servers()) {
		if p, _ := n.roster.peer(id); p.err == nil && p.report.ShortOfSpace {
			short = p.Name
		}
	}
	if n.disk.short.Load() {
		short = n.roster.self.Name
	}
	if short == "" {
		return nil
	}
	return fsm.Refuse(fsm.NoSpace, "%s is short of disk space; reads and deletes still work", short)
}

// NoSpace returns the refusal for writes that add data, while this node or any
// voter is short of disk space, and else nil.
func (n *Node) NoSpace() *fsm.Error { return n.shortOfSpace.Load() }

func (n *Node) diskStuck() bool {
	return n.logs.Stuck() > stuckAfter*n.config.ElectionTimeout || n.replica.starved.Load()
}
