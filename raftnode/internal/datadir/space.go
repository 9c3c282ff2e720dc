package datadir

import (
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Space tracks the free space on a directory's disk. It keeps a file of ballast, to
// drop when something else fills the disk: a node that cannot write its log cannot
// even delete.
type Space struct {
	dir     Dir
	minFree int64
	log     *slog.Logger

	free  atomic.Int64
	short atomic.Bool

	mu         sync.Mutex
	hasBallast bool
}

// NewSpace measures a disk, which counts as short of space below minFree bytes.
func NewSpace(dir Dir, minFree int64, log *slog.Logger) *Space {
	s := &Space{dir: dir, minFree: minFree, log: log}
	if f, err := dir.FS.OpenRead(dir.Path(BallastName)); err == nil {
		s.hasBallast = f.Close() == nil
	}
	s.Measure()
	return s
}

// Free returns the free bytes, as last measured.
func (s *Space) Free() int64 { return s.free.Load() }

// MinFree returns the free bytes below which the disk is short of space.
func (s *Space) MinFree() int64 { return s.minFree }

// Short reports whether the disk is short of space, as last measured.
func (s *Space) Short() bool { return s.short.Load() }

func (s *Space) ballastBytes() int64 { return min(s.minFree/16, 16<<20) }

// Measure looks at the disk, and drops the ballast if it is all but full.
func (s *Space) Measure() {
	free, err := s.dir.FS.FreeBytes(s.dir.Root)
	if err != nil {
		return // the next write tells
	}
	s.free.Store(free)
	short := free < s.minFree
	wasShort := s.short.Swap(short)
	switch {
	case short && !wasShort:
		s.log.Warn("short of disk space: inserts are refused", "free", free, "minimum", s.minFree)
	case wasShort && !short:
		s.log.Info("there is disk space again", "free", free)
	}
	if free < s.ballastBytes() {
		s.DropBallast()
	}
}

// DropBallast frees the ballast's space.
func (s *Space) DropBallast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hasBallast {
		err := s.dir.FS.Remove(s.dir.Path(BallastName))
		s.hasBallast = err != nil && !errors.Is(err, fs.ErrNotExist)
	}
}

// DropBallast is Space.DropBallast for a node that is not running.
func (d Dir) DropBallast() {
	_ = d.FS.Remove(d.Path(BallastName)) // as a rule it is gone already
}

// RestoreBallast writes the ballast if it is missing and there is room to spare.
func (s *Space) RestoreBallast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.hasBallast && s.Free() > s.minFree+2*s.ballastBytes() {
		err := vfs.WriteFile(s.dir.FS, s.dir.Path(BallastName), make([]byte, s.ballastBytes()))
		s.hasBallast = err == nil
	}
}
