package storage_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// sampleDisk returns a disk with a closed store that has every kind of file, and
// an image of it in /image.
func sampleDisk() *vfs.Mem {
	mem := vfs.NewMem()
	s := must(storage.Open(storeDir, storage.Config{FS: mem, PageBytes: 100, MemtableBytes: 1 << 16}))
	write := func(from int) {
		update(s, storage.Instant(from), func(b *storage.Batch) {
			must(b.Add("a", storage.DefaultTTL, numbered(from, 12)...))
			must(b.Add("b", time.Hour, numbered(0, 2)...))
			check(b.DeleteRange("a", storage.Range{From: 3, To: 5}))
			must(b.Add("c", storage.DefaultTTL, numbered(from, 20)...))
			check(b.DeleteRange("c", storage.Range{From: 1, OpenTo: true}))
		})
	}
	write(0)
	check(s.Compact())
	saveImage(s, "/image")
	write(100)
	check(s.Close())
	return mem
}

func contents(fsys vfs.FS, dir string) map[string]string {
	files := map[string]string{}
	for _, name := range must(fsys.List(dir)) {
		path := filepath.Join(dir, name)
		files[path] = string(must(vfs.ReadFile(fsys, path)))
	}
	return files
}

// dump returns all that a disk's store serves before its first error, which may
// come from verifying its files at the end.
func dump(disk vfs.FS) (lines []string, err error) {
	s, err := storage.Open(storeDir, storage.Config{FS: disk, MemtableBytes: 1 << 16})
	if err != nil {
		return nil, err
	}
	defer func() { err = cmp.Or(err, s.Abandon()) }()
	v := must(s.View())
	defer v.Close()
	defer func() {
		if err != nil && !errors.Is(s.Err(), err) {
			err = errors.New("the store goes on after " + err.Error())
		}
	}()
	for key := range v.Keys("") {
		for e, err := range v.Log(key).Oldest(storage.All()) {
			if err != nil {
				return lines, err
			}
			lines = append(lines, fmt.Sprint(key, e))
		}
	}
	for tx, err := range v.History(0, 0) {
		if err != nil {
			return lines, err
		}
		lines = append(lines, fmt.Sprint(tx))
	}
	_, _, err = v.Verify()
	return lines, err
}

// eachDamage tries a flipped bit in every byte, and a cut at every length.
func eachDamage(data string, try func(what string, damaged []byte)) {
	for i := range len(data) {
		flipped := []byte(data)
		flipped[i] ^= 1 << (i % 8)
		try(fmt.Sprintf("bit flipped in byte %d", i), flipped)
		try(fmt.Sprintf("cut to %d bytes", i), []byte(data[:i]))
	}
}

func isDamage(err error) bool {
	return errors.Is(err, storage.ErrCorrupt) || errors.Is(err, storage.ErrVersion)
}

func TestDamageIsLocatedAndNeverServed(t *testing.T) {
	mem := sampleDisk()
	truth := must(dump(mem))
	kinds := map[string]int{}
	for path, data := range contents(mem, storeDir) {
		kinds[filepath.Ext(path)]++
		located := regexp.MustCompile(regexp.QuoteMeta(path) + `, offset \d+`)
		eachDamage(data, func(what string, damaged []byte) {
			disk := mem.Crash(nil)
			check(vfs.WriteFile(disk, path, damaged))
			served, dumpErr := dump(disk)
			equalSlices(t, "lines served with "+path+" "+what, served, truth[:min(len(served), len(truth))], same)
			_, fileErr := storage.Inspect(disk, path)
			_, manifestErr := storage.Inspect(disk, storeDir+"/MANIFEST")
			for i, err := range []error{dumpErr, manifestErr, fileErr} {
				if !isDamage(err) || !located.MatchString(err.Error()) {
					t.Fatalf("%s, %s: check %d gave %v", path, what, i, err)
				}
			}
		})
	}
	if kinds[".seg"] < 2 || kinds[".hist"] < 2 || kinds[".logs"] < 1 {
		t.Fatalf("the specimen has only %v", kinds)
	}
}

func TestUnknownVersionIsRefusedByNameAndLeftUntouched(t *testing.T) {
	mem := sampleDisk()
	for path, data := range contents(mem, storeDir) {
		disk := mem.Crash(nil)
		check(vfs.WriteFile(disk, path, []byte(data[:4]+"\x07"+data[5:]+"and more")))
		check(vfs.WriteFile(disk, storeDir+"/00009999.seg", []byte("not in this build's idea of the manifest")))
		before := contents(disk, storeDir)
		_, err := storage.Open(storeDir, storage.Config{FS: disk})
		if !errors.Is(err, storage.ErrVersion) || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), "version 7") {
			t.Errorf("%s in version 7: got %v", path, err)
		}
		if !maps.Equal(contents(disk, storeDir), before) {
			t.Errorf("%s in version 7: Open changed the directory", path)
		}
	}
}

func TestMissingFileIsNamedAndTheRestIsKept(t *testing.T) {
	mem := sampleDisk()
	for path := range contents(mem, storeDir) {
		disk := mem.Crash(nil)
		check(disk.Remove(path))
		before := contents(disk, storeDir)
		_, err := storage.Open(storeDir, storage.Config{FS: disk})
		if err == nil || !strings.Contains(err.Error(), filepath.Base(path)) {
			t.Errorf("without %s: got %v", path, err)
		}
		if !maps.Equal(contents(disk, storeDir), before) {
			t.Errorf("without %s: Open changed the directory", path)
		}
	}
}

func TestDamagedArchiveIsRefusedAndLeavesNothing(t *testing.T) {
	mem := sampleDisk()
	image := must(storage.OpenImage(mem, "/image"))
	archive := must(io.ReadAll(image.Archive()))
	equal(t, "length of the archive", int64(len(archive)), image.ArchiveBytes())
	try := func(what string, damaged []byte) {
		disk := vfs.NewMem()
		if _, err := storage.Extract(disk, "/copy", bytes.NewReader(damaged)); !isDamage(err) {
			t.Fatalf("%s: got %v", what, err)
		}
		if left, err := disk.List("/copy"); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("%s: Extract left a directory with %v", what, left)
		}
		check(vfs.WriteFile(disk, "/backup", damaged))
		if _, err := storage.Inspect(disk, "/backup"); !isDamage(err) && !errors.Is(err, storage.ErrForeign) {
			t.Fatalf("%s: Inspect gave %v", what, err)
		}
	}
	eachDamage(string(archive), try)
	try("one byte more", append(slices.Clip(archive), 0))
}

func TestExtractLeavesOtherFilesAlone(t *testing.T) {
	mem := sampleDisk()
	before := contents(mem, storeDir)
	if _, err := storage.Extract(mem, storeDir, must(storage.OpenImage(mem, "/image")).Archive()); err == nil {
		t.Error("Extract took a directory that holds a store")
	}
	if !maps.Equal(contents(mem, storeDir), before) {
		t.Error("Extract changed a directory that holds a store")
	}
}

func TestDamagedImageIsNotSentWhole(t *testing.T) {
	mem := sampleDisk()
	for path, data := range contents(mem, "/image") {
		if filepath.Base(path) == "MANIFEST" {
			continue
		}
		disk := mem.Crash(nil)
		check(vfs.WriteFile(disk, path, []byte(data[:20]+string([]byte{^data[20]})+data[21:])))
		image := must(storage.OpenImage(disk, "/image"))
		sent, err := io.Copy(io.Discard, image.Archive())
		if !isDamage(err) || !strings.Contains(err.Error(), path) || sent >= image.ArchiveBytes() {
			t.Errorf("%s: sent %d of %d bytes, with error %v", path, sent, image.ArchiveBytes(), err)
		}
	}
}
