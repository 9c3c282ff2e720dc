package hooks

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

func sectors(fill string, count int) []byte { return bytes.Repeat([]byte(fill), count*sectorBytes) }

// afterPowerLoss makes some changes, synced and not, and returns a reader of what is left.
func afterPowerLoss(t *testing.T, torn bool) func(name string) []byte {
	settings.Store(new(Settings))
	d := newDisk(filepath.Join(t.TempDir(), "data"))
	path := func(name string) string { return filepath.Join(d.dir, name) }
	must(vfs.WriteFile(d, path("overwritten"), sectors("a", 64)))
	must(vfs.WriteFile(d, path("removed"), []byte("synced")))
	must(d.Link(path("removed"), path("linked")))
	must(d.SyncDir(d.dir))
	must(d.Remove(path("removed")))
	for name, open := range map[string]func(string) (vfs.File, error){"overwritten": d.Open, "unnamed": d.Create} {
		f, err := open(path(name))
		must(err)
		_, err = f.WriteAt(sectors("b", 64), 0)
		must(err)
		if name == "unnamed" {
			must(f.Sync())
		}
		must(f.Close())
	}
	d.saveCrashImage(torn)
	return func(name string) []byte {
		data, _ := os.ReadFile(filepath.Join(d.dir+RemainsSuffix, name)) // nil if it is gone
		return data
	}
}

func TestPowerLossKeepsOnlyWhatWasSynced(t *testing.T) {
	left := afterPowerLoss(t, false)
	files := map[string][]byte{
		"overwritten": sectors("a", 64),
		"removed":     []byte("synced"),
		"linked":      []byte("synced"),
		"unnamed":     nil,
	}
	for name, want := range files {
		if got := left(name); !bytes.Equal(got, want) {
			t.Errorf("%s holds %.20q, not %.20q", name, got, want)
		}
	}
}

func TestTornPowerLossKeepsSomeSectors(t *testing.T) {
	data := afterPowerLoss(t, true)("overwritten")
	old := bytes.Count(data, sectors("a", 1))
	fresh := bytes.Count(data, sectors("b", 1))
	if old == 0 || fresh == 0 || old+fresh != 64 {
		t.Errorf("%d old and %d new sectors are left of 64", old, fresh)
	}
}
