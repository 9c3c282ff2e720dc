package storage_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// patchSealed overwrites a part of a file and recomputes its checksums, so that the
// change reaches the decoders behind them. Blocks begin at start.
func patchSealed(file string, start, at int, patch []byte) []byte {
	data := []byte(file)
	copy(data[at%len(data):], patch)
	for end := start + codec.ChecksumBytes + 1; end <= len(file); end++ {
		if _, err := codec.Unseal([]byte(file[start:end])); err == nil {
			codec.Seal(data[:end-codec.ChecksumBytes], start)
			start = end
			end += codec.ChecksumBytes
		}
	}
	return data
}

// fuzzFiles alters a disk's files of one kind and runs every kind of read on them. Its
// seeds are stride bytes apart.
// Reads may return other results, but must end, and can fail only by reporting damage.
func fuzzFiles(f *testing.F, mem *vfs.Mem, ending string, firstBlock, stride int) {
	files := contents(mem, storeDir)
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(path string) bool { return filepath.Ext(path) != ending })
	for i, path := range paths {
		for at := 0; at < len(files[path]); at += stride {
			f.Add(uint8(i), uint16(at), [][]byte{{0}, {0x7f}, {0xff, 0xff, 0xff, 0xff, 0x0f}, {2}}[at%4])
		}
	}
	f.Fuzz(func(t *testing.T, file uint8, at uint16, patch []byte) {
		disk := mem.Crash(nil)
		path := paths[int(file)%len(paths)]
		check(vfs.WriteFile(disk, path, patchSealed(files[path], firstBlock, int(at), patch)))
		_, inspectErr := storage.Inspect(disk, path)
		for _, err := range []error{inspectErr, exercise(disk)} {
			if err != nil && !isDamage(err) && !errors.Is(err, fs.ErrNotExist) {
				t.Fatal(err)
			}
		}
	})
}

func drain[T any](err *error, seq func(func(T, error) bool), use func(T)) {
	for v, e := range seq {
		*err = errors.Join(*err, e)
		if e != nil {
			return
		}
		use(v)
	}
}

func exercise(disk vfs.FS) error {
	s, err := storage.Open(storeDir, storage.Config{FS: disk, MemtableBytes: 1 << 16})
	if err != nil {
		return err
	}
	defer func() { _ = s.Abandon() }()
	read(s, func(v *storage.View) {
		for key := range v.Keys("") {
			drain(&err, v.Log(key).Newest(storage.All()), func(storage.Entry) {})
			drain(&err, v.Log(key).Buckets(storage.Range{From: 2, To: 105}, 7), func(storage.Bucket) {})
			drain(&err, v.Log(key).At(7), func(storage.Entry) {})
			_, countErr := v.Log(key).Count(storage.Range{From: 2, To: 105})
			err = errors.Join(err, countErr)
		}
		drain(&err, v.History(0, 0), func(tx storage.Transaction) { drain(&err, tx.Changes(), func(*storage.Change) {}) })
		q := storage.HistoryQuery{From: 2, To: v.LastTx() + 1, Key: "a"}
		drain(&err, v.SearchHistory(q), func(storage.Transaction) {})
		drain(&err, v.ChangedKeys(q), func(string) {})
		err = errors.Join(err, v.Err())
	})
	updateErr := s.Update(200, func(b *storage.Batch) error {
		_, err := b.Add("a", storage.NoExpiry, numbered(0, 120)...)
		return errors.Join(err, b.Trim("b", 1))
	})
	return errors.Join(err, updateErr, s.Compact())
}

func FuzzSegment(f *testing.F)     { fuzzFiles(f, sampleDisk(), ".seg", codec.HeaderBytes, 3) }
func FuzzTableOfLogs(f *testing.F) { fuzzFiles(f, sampleDisk(), ".logs", codec.HeaderBytes, 3) }
func FuzzHistory(f *testing.F)     { fuzzFiles(f, sampleDisk(), ".hist", codec.HeaderBytes, 3) }
func FuzzManifest(f *testing.F)    { fuzzFiles(f, sampleDisk(), "", 0, 3) }

func FuzzSegmentWithDictionary(f *testing.F) {
	mem := vfs.NewMem()
	s := must(storage.Open(storeDir, storage.Config{FS: mem, PageBytes: 256}))
	for n := range 40 {
		add(s, logKey(n), storage.NoExpiry, numbered(n, 1)...)
	}
	check(errors.Join(s.Compact(), s.Close()))
	fuzzFiles(f, mem, ".seg", codec.HeaderBytes, 29)
}

func FuzzArchive(f *testing.F) {
	f.Add(must(io.ReadAll(must(storage.OpenImage(sampleDisk(), "/image")).Archive())))
	f.Fuzz(func(t *testing.T, archive []byte) {
		image, err := storage.Extract(vfs.NewMem(), "/copy", bytes.NewReader(archive))
		if err == nil && !bytes.Equal(must(io.ReadAll(image.Archive())), archive) {
			t.Error("an archive was accepted and not kept as it is")
		}
		if err != nil && !isDamage(err) {
			t.Error(err)
		}
	})
}

func FuzzCursor(f *testing.F) {
	s, _ := openMem(f, storage.Config{PageBytes: 50})
	entries := numbered(0, 40)
	for i := range entries {
		entries[i].Timestamp /= 10
	}
	add(s, "log", storage.NoExpiry, entries...)
	check(s.Flush())
	f.Add([]byte("\x01\x02\x00entry 25"))
	f.Add([]byte{1, 0xff})
	f.Fuzz(func(t *testing.T, body []byte) {
		read(s, func(v *storage.View) {
			q := storage.PageQuery{Range: storage.All(), MaxEntries: 100, After: codec.Seal(slices.Clip(body), 0)}
			after, _, err := v.Log("log").Page(q)
			if errors.Is(err, storage.ErrCursor) {
				return
			}
			q.Reverse = true
			before, _, reverseErr := v.Log("log").Page(q)
			check(errors.Join(err, reverseErr))
			slices.Reverse(before)
			equalSlices(t, "entries on both sides", append(before, after...), collect(v.Log("log").Oldest(storage.All())), sameEntry)
		})
	})
}
