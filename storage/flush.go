package storage

import (
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Flush makes all that was published durable.
func (s *Store) Flush() error { return s.flush(false) }

// flush is Flush. With rewriteLogs, it also rewrites the whole table of logs.
func (s *Store) flush(rewriteLogs bool) error {
	// Make room first, or calls that fail on a full disk would queue ever more layers.
	if len(s.state.Load().sealed) >= maxSealed {
		if _, err := s.flushOldest(); err != nil {
			return err
		}
	}
	s.writeMu.Lock()
	err := s.Err()
	if err == nil && (s.unflushed() || rewriteLogs) {
		s.seal(sealedLayer{rewriteLogs: rewriteLogs})
	}
	epoch := s.epoch
	s.writeMu.Unlock()
	if err != nil {
		return err
	}
	return s.flushBefore(epoch)
}

// flushBefore flushes the layers that were sealed before an epoch began.
func (s *Store) flushBefore(epoch uint64) error {
	for {
		if sealed := s.state.Load().sealed; len(sealed) == 0 || sealed[0].epoch >= epoch {
			return nil
		}
		if _, err := s.flushOldest(); err != nil {
			return err
		}
	}
}

// flushOldest flushes one sealed layer, and reports whether there was one.
func (s *Store) flushOldest() (bool, error) {
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	if err := s.Err(); err != nil {
		return false, err
	}
	st := s.pin()
	defer st.version.unref()
	if len(st.sealed) == 0 {
		return false, nil
	}
	err := s.flushLayer(st.sealed[0], st.version, st.flushed)
	return true, s.failIfFatal(err)
}

func (s *Store) flushLayer(l *sealedLayer, base *version, baseLogs flushedLogs) error {
	c := s.newChange()
	defer c.release()
	changed := l.changedRecords()
	logs := baseLogs.advance(l.logs, changed)
	segments, err := c.writeMemtable(l.layer, logs)
	if err != nil {
		return err
	}
	logsFiles, err := c.writeLogs(base, changed, l.rewriteLogs)
	if err != nil {
		return err
	}
	history, err := c.writeHistory(base, l)
	if err != nil {
		return err
	}
	v, err := c.install(&logs, func(next *version) {
		next.Position = l.Position
		next.Segments = append(next.Segments, segments...)
		next.Logs = logsFiles
		next.History = history.listed
		next.history = history.files
	})
	if err != nil {
		return err
	}
	s.flushes.Add(1)
	if l.checkpoint != nil {
		l.checkpoint.deliver(v, nil)
	} else {
		v.unref()
	}
	return nil
}

// writeMemtable writes the visible rows to one L0 segment for each class.
func (c *change) writeMemtable(l *layer, logs flushedLogs) (segments []manifest.Segment, err error) {
	var writers [manifest.Classes]*segmentWriter
	var scan scanner
	for id := range l.table.Logs() {
		log, ok := logs.byID.Get(id)
		if !ok {
			continue
		}
		class := log.options.class()
		if writers[class] == nil {
			writers[class] = c.newSegmentWriter(0, l.Position)
		}
		scan.sources = l.table.AppendSources(scan.sources[:0], id)
		scan.Reset(scan.sources, rows.Query{Horizon: log.horizon(Instant(l.Clock), rows.Everything)})
		for row := scan.Next(); row != nil; row = scan.Next() {
			if err := writers[class].add(log, row); err != nil {
				return nil, err
			}
		}
	}
	for class, w := range writers {
		if w == nil {
			continue
		}
		if err := w.endFile(); err != nil {
			return nil, err
		}
		if len(w.files) > 0 {
			segments = append(segments, manifest.Segment{Class: class, Span: extent(w.files), Files: w.files})
		}
	}
	return segments, nil
}
