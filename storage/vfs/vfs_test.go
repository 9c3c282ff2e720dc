package vfs_test

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func text(fsys vfs.FS, path string) string {
	data, err := vfs.ReadFile(fsys, path)
	if err != nil {
		return "(none)"
	}
	return string(data)
}

func TestMemBehavesLikeTheOperatingSystem(t *testing.T) {
	for root, fsys := range map[string]vfs.FS{t.TempDir(): vfs.OS(), "/": vfs.NewMem()} {
		dir := root + "/a/b"
		expect(t, vfs.MkdirAll(fsys, dir), nil)
		expect(t, vfs.WriteFile(fsys, dir+"/file", []byte("old")), nil)
		expect(t, fsys.Link(dir+"/file", dir+"/link"), nil)
		expect(t, fsys.Link(dir+"/file", dir+"/link"), fs.ErrExist)
		expect(t, vfs.WriteFile(fsys, dir+"/file", []byte("new")), nil)
		_, err := fsys.Create(dir + "/file")
		expect(t, err, fs.ErrExist)
		names, err := fsys.List(dir)
		if got := text(fsys, dir+"/file") + text(fsys, dir+"/link"); got != "newold" || !slices.Equal(names, []string{"file", "link"}) {
			t.Errorf("%T: read %q from %v (%v)", fsys, got, names, err)
		}
		lock, err := fsys.Lock(dir)
		expect(t, err, nil)
		_, err = fsys.Lock(dir)
		expect(t, err, vfs.ErrLocked)
		expect(t, lock.Close(), nil)
		expect(t, vfs.RemoveDir(fsys, dir), nil)
		_, err = fsys.List(dir)
		expect(t, err, fs.ErrNotExist)
	}
}

func TestCrashKeepsWhatWasSyncedAndAPartOfTheRest(t *testing.T) {
	mem := vfs.NewMem()
	f, err := mem.Create("/file")
	expect(t, err, nil)
	outcomes := func(want ...string) {
		t.Helper()
		got := []string{text(mem.Crash(nil), "/file")}
		rng := rand.New(rand.NewPCG(1, 1))
		for range 100 {
			if outcome := text(mem.Crash(rng), "/file"); !slices.Contains(got, outcome) {
				got = append(got, outcome)
			}
		}
		slices.Sort(got[1:])
		if !slices.Equal(got, want) {
			t.Errorf("crashes left %q, want %q", got, want)
		}
	}
	_, err = f.WriteAt([]byte("a"), 0)
	expect(t, errors.Join(err, f.Sync()), nil)
	outcomes("(none)", "a")
	_, err = f.WriteAt([]byte("bc"), 1)
	expect(t, errors.Join(err, mem.SyncDir("/")), nil)
	outcomes("a", "ab", "abc")
}
