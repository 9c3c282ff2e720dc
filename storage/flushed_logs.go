package storage

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// flushedLogs is the compaction.Logs of a version. It reads the directory's entries by id.
type flushedLogs struct {
	config *Config
	ids    *directory.IDs
	now    Instant

	// Of the log that it is at.
	rules
	key string // only for the compaction filter
}

func newFlushedLogs(v *fileset.Version, config *Config) *flushedLogs {
	return &flushedLogs{config: config, ids: v.Directory.IDs(), now: Instant(v.Clock)}
}

// appendByID encodes what flushedLogs reads.
func (l *logState) appendByID(buf []byte) []byte { return append(l.rules.append(buf), l.key...) }

func (f *flushedLogs) Seek(id rows.LogID) (bool, error) {
	return f.ids.Get(id, func(d codec.Decoder) error {
		f.rules = decodeRules(&d)
		if f.config.CompactionFilter != nil {
			f.key = string(d.Take(uint64(d.Len())))
		}
		return d.Err()
	})
}

func (f *flushedLogs) Cutoff() uint64 { return f.cutoffAt(f.now) }
func (f *flushedLogs) Distinct() bool { return !f.options.Duplicates }

func (f *flushedLogs) Outlives(rank uint64) int64 {
	return int64(f.options.Outlives(f.options.timestamp(rank)))
}

func (f *flushedLogs) WindowEnd(rank uint64) uint64 {
	o := &f.options
	width := o.rankAt(Instant(f.config.Window.Milliseconds())) - o.rank(0)
	return grid{o.rankAt(f.config.WindowOrigin), max(width, 1)}.cell(rank).Hi.TS
}

func (f *flushedLogs) Keep(row *rows.Row) bool {
	return f.config.CompactionFilter.Keep(f.key, f.options.entry(row))
}
