package storage

import (
	"bytes"
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

var logsFormat = codec.Format{Magic: "TLLG", Version: 1}

const logsBlockBytes = 64 << 10

// logsCursor walks encoded records in key order. An empty record is a deletion.
type logsCursor struct {
	file   blockfile.Reader
	blocks []blockfile.Extent // still to read
	offset int64              // of the open block
	rest   codec.Decoder      // of the open block
	raw    []byte

	key, record []byte // valid until the next call of next
	done        bool
}

// openLogsFile returns a cursor at a file's first record.
func openLogsFile(r blockfile.Reader) (*logsCursor, error) {
	c := &logsCursor{file: r}
	err := r.Index(logsFormat, func(d *codec.Decoder) {
		for d.Len() > 0 {
			c.blocks = append(c.blocks, blockfile.DecodeExtent(d))
		}
	})
	if err != nil {
		return nil, err
	}
	return c, c.next()
}

func (c *logsCursor) next() error {
	for c.rest.Len() == 0 {
		c.done = len(c.blocks) == 0
		if c.done {
			return nil
		}
		err := c.file.Decode(c.blocks[0], nil, func(d *codec.Decoder) { c.raw = d.Decompress(c.raw) })
		if err != nil {
			return err
		}
		c.offset = c.blocks[0].Offset
		c.rest = *codec.NewDecoder(c.raw)
		c.blocks = c.blocks[1:]
	}
	c.key = c.rest.Bytes()
	c.record = c.rest.Bytes()
	return c.file.Locate(c.offset, c.rest.Err())
}

// readLogsFile visits the records of a file, in key order.
func readLogsFile(r blockfile.Reader, visit func(key string, r *record)) error {
	c, err := openLogsFile(r)
	for ; err == nil && !c.done; err = c.next() {
		d := codec.NewDecoder(c.record)
		record := decodeRecord(d)
		if err := d.Finish(); err != nil {
			return r.Locate(c.offset, err)
		}
		visit(string(c.key), record)
	}
	return err
}

// loadLogs builds the table of logs from a version's files. Later files override earlier ones.
func loadLogs(v *version) (*logTable, error) {
	logs := new(logTable)
	for _, f := range v.Logs {
		err := readLogsFile(v.reader(f.File), func(key string, r *record) {
			if r == missing {
				logs.Delete(key)
			} else {
				logs.Load(key, r)
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return logs, nil
}

// writeLogs records the changes in a new file and returns the new list. That file
// absorbs those before it that are no larger than twice itself, so a record is
// rewritten a logarithmic number of times, not on every flush.
func (c *change) writeLogs(base *version, changed []keyedRecord, absorbAll bool) ([]manifest.LogsFile, error) {
	var raw, record []byte
	for _, k := range changed {
		record = k.record.append(record[:0])
		raw = codec.AppendBytes(raw, k.key)
		raw = codec.AppendBytes(raw, record)
	}
	cursors := []*logsCursor{{rest: *codec.NewDecoder(raw)}}
	if err := cursors[0].next(); err != nil {
		return nil, err
	}
	files := slices.Clone(base.Logs)
	records := len(changed)
	for len(files) > 0 {
		last := files[len(files)-1]
		if !absorbAll && last.Records > 2*records {
			break
		}
		cursor, err := openLogsFile(base.reader(last.File))
		if err != nil {
			return nil, err
		}
		cursors = append(cursors, cursor)
		records += last.Records
		files = files[:len(files)-1]
	}
	w := logsWriter{change: c}
	err := mergeLogs(cursors, func(key, record []byte) error {
		if len(record) == 0 && len(files) == 0 { // there is nothing left for a deletion to hide
			return nil
		}
		return w.add(key, record)
	})
	if err != nil || w.records == 0 {
		return files, err
	}
	written, err := w.finish()
	return append(files, written), err
}

// mergeLogs emits each key once, with the record of the first cursor that has it.
func mergeLogs(cursors []*logsCursor, emit func(key, record []byte) error) (err error) {
	for err == nil {
		var least *logsCursor
		for _, c := range cursors {
			if !c.done && (least == nil || bytes.Compare(c.key, least.key) < 0) {
				least = c
			}
		}
		if least == nil {
			return nil
		}
		err = emit(least.key, least.record)
		for _, c := range slices.Backward(cursors) { // least advances last, which keeps its key valid
			if err == nil && !c.done && bytes.Equal(c.key, least.key) {
				err = c.next()
			}
			if c == least {
				break
			}
		}
	}
	return err
}

// logsWriter writes one file, which it creates for its first record.
type logsWriter struct {
	change            *change
	file              *file
	out               *blockfile.Writer
	records           int
	raw, block, index []byte
}

func (w *logsWriter) add(key, record []byte) (err error) {
	if w.file == nil {
		if w.file, w.out, err = w.change.create(manifest.LogsKind); err != nil {
			return err
		}
		w.out.Header(logsFormat)
	}
	if len(w.raw) >= logsBlockBytes {
		w.endBlock()
	}
	w.raw = codec.AppendBytes(w.raw, key)
	w.raw = codec.AppendBytes(w.raw, record)
	w.records++
	return w.out.Err()
}

func (w *logsWriter) endBlock() {
	w.block = codec.AppendCompressed(w.block[:0], w.raw, codec.S2)
	written := w.out.Block(w.block)
	w.index = written.Append(w.index)
	w.raw = w.raw[:0]
}

func (w *logsWriter) finish() (manifest.LogsFile, error) {
	w.endBlock()
	w.out.Index(w.index)
	err := w.out.Sync()
	return manifest.LogsFile{File: w.file.describe(w.out), Records: w.records}, err
}
