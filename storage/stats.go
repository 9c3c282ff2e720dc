package storage

import (
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

type counters struct {
	flushes, compactions, stalls, segmentBytesWritten atomic.Int64
}

// Stats describes a store. The counts of events start at Open.
type Stats struct {
	Logs                   int
	L0Segments, L1Segments int
	Files                  int
	// FileBytes is the size of all files: segments, history and the table of logs.
	FileBytes, SegmentBytes int64
	// HistoryBytes includes the history that is still in memory.
	HistoryBytes    int64
	MemtableBytes   int64
	SealedMemtables int
	CacheBytes      int64

	CacheMisses, Flushes, Compactions, Stalls, SegmentBytesWritten int64
}

// Stats returns the store's current figures.
func (s *Store) Stats() Stats {
	v := View{state: *s.state.Load()}
	stats := Stats{
		Logs:                v.head.logs.Len(),
		Files:               len(v.version.files),
		HistoryBytes:        v.historyLog().Bytes(),
		MemtableBytes:       v.head.bytes(),
		SealedMemtables:     len(v.sealed),
		CacheBytes:          s.cache.Bytes(),
		CacheMisses:         s.cache.Misses(),
		Flushes:             s.flushes.Load(),
		Compactions:         s.compactions.Load(),
		Stalls:              s.stalls.Load(),
		SegmentBytesWritten: s.segmentBytesWritten.Load(),
	}
	for _, sealed := range v.sealed {
		stats.MemtableBytes += sealed.bytes()
	}
	for _, seg := range v.version.Segments {
		stats.L0Segments += 1 - seg.Level
		stats.L1Segments += seg.Level
		stats.SegmentBytes += seg.Bytes()
	}
	for f := range v.version.Files() {
		stats.FileBytes += f.Bytes
	}
	return stats
}

// Unshared returns the bytes that an image alone keeps on disk, of its total.
func (s *Store) Unshared(image *Image) (unshared, total int64) {
	// Restore renumbers files, so they are told apart by their contents.
	live := map[manifest.File]bool{}
	for f := range s.state.Load().version.Files() {
		live[manifest.File{Kind: f.Kind, Bytes: f.Bytes, Checksum: f.Checksum}] = true
	}
	for f := range image.manifest.Files() {
		total += f.Bytes
		if !live[manifest.File{Kind: f.Kind, Bytes: f.Bytes, Checksum: f.Checksum}] {
			unshared += f.Bytes
		}
	}
	return unshared, total
}
