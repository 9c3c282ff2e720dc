package storage

import (
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

// Stats describes a store. The counts of events start at Open.
type Stats struct {
	Logs int
	// L0Segments and L1Segments count sorted runs, each of which may have several files.
	L0Segments, L1Segments int
	Files                  int
	// FileBytes is the size of all files: segments, history and the directory of logs.
	FileBytes, SegmentBytes int64
	// ObsoleteBytes are in further files, which only open views keep on disk.
	ObsoleteBytes int64
	// HistoryBytes includes the history that is still in memory.
	HistoryBytes    int64
	MemtableBytes   int64
	SealedMemtables int
	CacheBytes      int64

	CacheMisses, Flushes, Compactions, Stalls, SegmentBytesWritten int64
}

// Stats returns the store's current figures.
func (s *Store) Stats() Stats {
	v := View{state: *s.states.load()}
	stats := Stats{
		Logs:                int(v.head.Logs),
		L0Segments:          v.version.RunsAt(0),
		L1Segments:          v.version.RunsAt(1),
		HistoryBytes:        v.historyLog().Bytes(),
		MemtableBytes:       v.head.bytes(),
		SealedMemtables:     len(v.sealed),
		CacheBytes:          s.cache.Bytes(),
		CacheMisses:         s.cache.Misses(),
		Flushes:             s.flusher.flushes.Load(),
		Compactions:         s.compactor.Steps(),
		Stalls:              s.writer.stalls.Load(),
		SegmentBytesWritten: s.compactor.BytesWritten(),
	}
	for _, sealed := range v.sealed {
		stats.MemtableBytes += sealed.bytes()
	}
	for f := range v.version.Files() {
		stats.Files++
		stats.FileBytes += f.Bytes
		if f.Kind == manifest.SegmentKind {
			stats.SegmentBytes += f.Bytes
		}
	}
	stats.ObsoleteBytes = max(s.files.Bytes()-stats.FileBytes, 0)
	return stats
}

// Unshared returns the bytes that an image alone keeps on disk, of its total.
func (s *Store) Unshared(image *Image) (unshared, total int64) {
	for f := range image.manifest.Files() {
		total += f.Bytes
	}
	for _, f := range s.unsharedFiles(image) {
		unshared += f.Bytes
	}
	return unshared, total
}

func (s *Store) unsharedFiles(image *Image) (files []manifest.File) {
	// Restore renumbers files, so they are told apart by their sizes and checksums.
	live := map[manifest.File]bool{}
	for f := range s.states.load().version.Files() {
		live[manifest.File{Kind: f.Kind, Bytes: f.Bytes, Checksum: f.Checksum}] = true
	}
	for f := range image.manifest.Files() {
		if !live[manifest.File{Kind: f.Kind, Bytes: f.Bytes, Checksum: f.Checksum}] {
			files = append(files, *f)
		}
	}
	return files
}
