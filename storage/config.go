package storage

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Limits.
const (
	// MaxKeyBytes keeps the blocks and the index of the directory small.
	MaxKeyBytes = 1 << 10
	// MaxValueBytes bounds a page, which holds at least one whole value.
	MaxValueBytes = 1 << 20
	// MaxTxEntries is what fits beside the transaction in a row's sequence.
	MaxTxEntries = 1<<rows.PositionBits - 1
	// MaxTxBytes bounds a transaction's keys and values, and so a history block.
	MaxTxBytes = 64 << 20
)

// CompactionFilter lets a program drop entries by rules of its own.
type CompactionFilter interface {
	// Keep is asked about the entries that a compaction writes anew, from several
	// goroutines, and perhaps more than once. It must not keep the value or use the store.
	Keep(key string, e Entry) bool
}

// Config holds the settings of a Store. A zero field takes its default. Settings
// may change between runs and, but for CompactionFilter, never change the answer to a read.
type Config struct {
	FS     vfs.FS
	Logger *slog.Logger

	// PageBytes is the size of a dense log's page before compression. Small logs get
	// smaller pages.
	PageBytes int
	// MemtableBytes is the memory at which the memtable is sealed and flushed.
	MemtableBytes int64
	// SealedMemtables may wait for their flush before writers wait.
	SealedMemtables int
	// LateEntries is the size of each log's sorted buffer for late entries.
	LateEntries int
	// CacheBytes bounds the cache of decoded pages, indexes and filters, and of the directory.
	CacheBytes int64
	// StallTimeout bounds how long Begin waits for a flush.
	StallTimeout time.Duration
	// WritesOutlastFailure lets batches go on after something else has failed the store, until
	// they meet an error themselves or need a flush. It is for a caller that can replay them.
	WritesOutlastFailure bool

	// Window and WindowOrigin place the boundaries at which a log is cut into files.
	Window       time.Duration
	WindowOrigin Instant
	// SpanBytes is the size from which a file ends with the next log or window. No
	// file is much larger than twice this.
	SpanBytes int64
	// L0Limit is the number of flushed runs that starts a compaction.
	L0Limit int
	// DeleteDebt is the share of dead bytes at which a file is rewritten.
	DeleteDebt float64
	// CheckInterval is how often an idle store is flushed and its debt measured.
	CheckInterval time.Duration
	// PeriodicInterval is the age at which a file is rid of any dead rows, by the
	// machine's clock.
	PeriodicInterval time.Duration
	// CompactionInputs caps the runs that a compaction merges.
	CompactionInputs int
	// CompactionBytes and CompactionSpans cap what one step of a compaction reads
	// and how many files it writes. A step writes at least one.
	CompactionBytes int64
	CompactionSpans int
	// CompactionFilter, if set, drops entries. That is no transaction: an entry goes
	// whenever its file happens to be rewritten, and at the latest by Store.Compact.
	CompactionFilter CompactionFilter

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
	c.SealedMemtables = cmp.Or(c.SealedMemtables, 4)
	c.LateEntries = cmp.Or(c.LateEntries, 64)
	c.CacheBytes = cmp.Or(c.CacheBytes, 96<<20)
	c.StallTimeout = cmp.Or(c.StallTimeout, 5*time.Second)
	c.Window = cmp.Or(c.Window, time.Hour)
	c.SpanBytes = cmp.Or(c.SpanBytes, 16<<20)
	c.L0Limit = cmp.Or(c.L0Limit, 8)
	c.DeleteDebt = cmp.Or(c.DeleteDebt, 0.2)
	c.CheckInterval = cmp.Or(c.CheckInterval, 10*time.Second)
	c.PeriodicInterval = cmp.Or(c.PeriodicInterval, 7*24*time.Hour)
	c.CompactionInputs = cmp.Or(c.CompactionInputs, 16)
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
		between("sealed memtables", c.SealedMemtables, 1, 64),
		between("late entries", c.LateEntries, 1, 1<<16),
		between("cache size", c.CacheBytes, 1, 1<<50),
		between("stall timeout", c.StallTimeout, time.Millisecond, time.Hour),
		between("window", c.Window, time.Millisecond, maxDuration),
		between("span size", c.SpanBytes, 1, 16<<30),
		between("L0 limit", c.L0Limit, 2, 1000),
		between("delete debt", c.DeleteDebt, 0.01, 1),
		between("check interval", c.CheckInterval, time.Millisecond, maxDuration),
		between("periodic interval", c.PeriodicInterval, time.Millisecond, maxDuration),
		between("compaction inputs", c.CompactionInputs, 2, 256),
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

func (c *Config) planSettings() plan.Settings {
	return plan.Settings{
		SpanBytes: c.SpanBytes, L0Limit: c.L0Limit, CompactionInputs: c.CompactionInputs, CompactionBytes: c.CompactionBytes,
		DeleteDebt: c.DeleteDebt, PeriodicInterval: c.PeriodicInterval, HistoryWindow: c.HistoryWindow,
	}
}
