package storage

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Limits.
const (
	// MaxKeyBytes keeps the table of logs, which is all in memory, small.
	MaxKeyBytes = 1 << 10
	// MaxValueBytes bounds a page, which holds at least one whole value.
	MaxValueBytes = 1 << 20
	// MaxTxEntries is what fits beside the transaction in a row's sequence.
	MaxTxEntries = 1<<positionBits - 1
	// MaxTxBytes bounds a transaction's keys and values, and so a history block.
	MaxTxBytes = 64 << 20

	positionBits = 17
	// maxSealed memtables may wait for their flush before writers wait.
	maxSealed = 4
)

// Config holds the settings of a Store. A zero field takes its default. Settings
// may change between runs, and never change the answer to a read.
type Config struct {
	FS     vfs.FS
	Logger *slog.Logger

	// PageBytes is the size of a page before compression.
	PageBytes int
	// MemtableBytes is the memory at which the memtable is sealed and flushed.
	MemtableBytes int64
	// LateEntries is the size of each log's sorted buffer for late entries.
	LateEntries int
	// CacheBytes bounds the cache of decoded pages, catalogs and filters.
	CacheBytes int64
	// StallTimeout bounds how long Begin waits for a flush.
	StallTimeout time.Duration

	// Window and WindowOrigin place the boundaries at which L1 may be cut.
	Window       time.Duration
	WindowOrigin Instant
	// SpanBytes is the size up to which adjacent windows share an L1 segment. No
	// file is much larger than twice this.
	SpanBytes int64
	// L0Limit is the number of L0 segments that starts a compaction.
	L0Limit int
	// DeleteDebt is the share of dead bytes at which a file is rewritten.
	DeleteDebt float64
	// CheckInterval is how often an idle store is flushed and its debt measured.
	CheckInterval time.Duration
	// PeriodicInterval is how often files with any dead rows are rewritten.
	PeriodicInterval time.Duration
	// CompactionBytes and CompactionSpans cap what one step of a compaction reads
	// and how many L1 segments it writes. A step takes at least one window.
	CompactionBytes int64
	CompactionSpans int

	// HistoryWindow and HistoryFileBytes rotate the history files.
	HistoryWindow    time.Duration
	HistoryFileBytes int64
}

// WithDefaults returns c with every zero field set to its default.
func (c Config) WithDefaults() Config {
	if c.FS == nil {
		c.FS = vfs.OS()
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.PageBytes = cmp.Or(c.PageBytes, 64<<10)
	c.MemtableBytes = cmp.Or(c.MemtableBytes, 32<<20)
	c.LateEntries = cmp.Or(c.LateEntries, 64)
	c.CacheBytes = cmp.Or(c.CacheBytes, 96<<20)
	c.StallTimeout = cmp.Or(c.StallTimeout, 5*time.Second)
	c.Window = cmp.Or(c.Window, time.Hour)
	c.SpanBytes = cmp.Or(c.SpanBytes, 16<<20)
	c.L0Limit = cmp.Or(c.L0Limit, 8)
	c.DeleteDebt = cmp.Or(c.DeleteDebt, 0.2)
	c.CheckInterval = cmp.Or(c.CheckInterval, 10*time.Second)
	c.PeriodicInterval = cmp.Or(c.PeriodicInterval, 6*time.Hour)
	c.CompactionBytes = cmp.Or(c.CompactionBytes, 256<<20)
	c.CompactionSpans = cmp.Or(c.CompactionSpans, 16)
	c.HistoryWindow = cmp.Or(c.HistoryWindow, time.Hour)
	c.HistoryFileBytes = cmp.Or(c.HistoryFileBytes, 64<<20)
	return c
}

// Validate reports every setting that is out of range.
func (c Config) Validate() error {
	c = c.WithDefaults()
	return errors.Join(
		between("page size", c.PageBytes, 1, 16<<20),
		between("memtable size", c.MemtableBytes, 1, 16<<30),
		between("late entries", c.LateEntries, 1, 1<<16),
		between("cache size", c.CacheBytes, 1, 1<<50),
		between("stall timeout", c.StallTimeout, time.Millisecond, time.Hour),
		between("window", c.Window, time.Millisecond, maxDuration),
		between("span size", c.SpanBytes, 1, 16<<30),
		between("L0 limit", c.L0Limit, 2, 1000),
		between("delete debt", c.DeleteDebt, 0.01, 1),
		between("check interval", c.CheckInterval, time.Millisecond, maxDuration),
		between("periodic interval", c.PeriodicInterval, time.Millisecond, maxDuration),
		between("compaction size", c.CompactionBytes, 1, 1<<50),
		between("compaction spans", c.CompactionSpans, 1, 1000),
		between("history window", c.HistoryWindow, time.Millisecond, maxDuration),
		between("history file size", c.HistoryFileBytes, 1, 16<<30),
	)
}

func between[T cmp.Ordered](name string, v, lo, hi T) error {
	if v >= lo && v <= hi {
		return nil
	}
	return fmt.Errorf("%s is %v, and must be from %v to %v", name, v, lo, hi)
}

// smallBytes is the size up to which rewriting an L1 segment is taken as free.
func (c *Config) smallBytes() int64 { return c.SpanBytes / 8 }
