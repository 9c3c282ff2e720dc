package storage

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

const (
	logsMagic      = "TLLG"
	logsBlockBytes = 64 << 10
)

// readLogsFile visits the records of a file, in key order.
func readLogsFile(r blockfile.Reader, visit func(key string, r *record)) error {
	var blocks []blockfile.Extent
	err := r.Index(logsMagic, func(d *codec.Decoder) {
		for d.Len() > 0 {
			blocks = append(blocks, blockfile.DecodeExtent(d))
		}
	})
	var raw []byte
	for i := 0; err == nil && i < len(blocks); i++ {
		err = r.Decode(blocks[i], nil, func(outer *codec.Decoder) {
			raw = outer.Decompress(raw)
			for d := codec.NewDecoder(raw); d.Len() > 0; {
				key, record := string(d.Bytes()), decodeRecord(d)
				if d.Err() != nil {
					outer.Fail("malformed log record")
					return
				}
				visit(key, record)
			}
		})
	}
	return err
}

// loadLogs lays the files of a version over each other.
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

// writeLogs records the dirty keys in a new file and returns the new list. That
// file absorbs those before it that are no larger than twice itself, so a record
// is rewritten a logarithmic number of times, not on every flush.
func (c *change) writeLogs(base *version, logs *logTable, keys []string, absorbAll bool) ([]manifest.LogsFile, error) {
	files := slices.Clone(base.Logs)
	for len(files) > 0 && (absorbAll || files[len(files)-1].Records <= 2*len(keys)) {
		err := readLogsFile(base.reader(files[len(files)-1].File), func(key string, _ *record) { keys = append(keys, key) })
		if err != nil {
			return nil, err
		}
		files = files[:len(files)-1]
		slices.Sort(keys)
		keys = slices.Compact(keys)
	}
	if len(files) == 0 { // there is nothing left for a deletion to hide
		keys = slices.DeleteFunc(keys, func(key string) bool { return lookup(logs, key) == missing })
	}
	if len(keys) == 0 {
		return files, nil
	}
	f, out, err := c.create(manifest.LogsKind)
	if err != nil {
		return nil, err
	}
	out.Header(logsMagic)
	var raw, block, index []byte
	for i, key := range keys {
		raw = lookup(logs, key).append(codec.AppendBytes(raw, key))
		if len(raw) >= logsBlockBytes || i == len(keys)-1 {
			block = codec.AppendCompressed(block[:0], raw, codec.S2)
			index, raw = out.Block(block).Append(index), raw[:0]
		}
	}
	out.Index(index)
	if err := out.Sync(); err != nil {
		return nil, err
	}
	return append(files, manifest.LogsFile{File: f.describe(out), Records: len(keys)}), nil
}
