package snapstore

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of the random tests; 0 picks one")

var members = raft.Configuration{Servers: []raft.Server{
	{ID: "a", Address: "a", Suffrage: raft.Voter}, {ID: "b", Address: "b", Suffrage: raft.Nonvoter},
}}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, fsys vfs.FS) *Store {
	t.Helper()
	s, err := Open(fsys, "/snapshots")
	must(t, err)
	s.Install = func(_, _ uint64) error { return nil }
	s.Installed = s.Install
	return s
}

// archiveAt returns an image whose contents name an index.
func archiveAt(t *testing.T, index uint64) []byte {
	fsys := vfs.NewMem()
	store, err := storage.Open("/store", storage.Config{FS: fsys})
	must(t, err)
	defer store.Close()
	must(t, store.Update(1, func(b *storage.Batch) error {
		_, err := b.Add("log", 0, storage.Entry{Timestamp: 1, Value: []byte("value")})
		return err
	}))
	checkpoint, err := store.Checkpoint()
	must(t, err)
	defer checkpoint.Close()
	must(t, checkpoint.Save("/image", fmt.Append(nil, index)))
	image, err := storage.OpenImage(fsys, "/image")
	must(t, err)
	archive, err := io.ReadAll(image.Archive())
	must(t, err)
	return archive
}

// take makes a snapshot as Raft does one of the node's own.
func take(t *testing.T, s *Store, index uint64) error {
	sink := s.NewSink(index, 1, members, 1)
	if err := sink.Fill(func(dir string) error {
		_, err := storage.Extract(s.fs, dir, bytes.NewReader(archiveAt(t, index)))
		return err
	}); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

// receive installs a leader's snapshot, and calls meanwhile once that has arrived.
func receive(t *testing.T, s *Store, index uint64, meanwhile func()) (installErr error) {
	err := s.Receive(index, extracting(s, archiveAt(t, index)), func() {
		meanwhile()
		installErr = s.NewSink(index, 1, members, 1).Close()
	})
	return errors.Join(err, installErr)
}

// reopened returns the index that a start finds, which must be whole and alone.
func reopened(t *testing.T, fsys vfs.FS) uint64 {
	t.Helper()
	s := open(t, fsys)
	meta := s.Latest()
	if dirs, _ := fsys.List(s.dir); len(dirs) != int(min(meta.Index, 1)) {
		t.Fatalf("at index %d, the directories %v are left", meta.Index, dirs)
	}
	if meta.Index == 0 {
		return 0
	}
	r, err := s.Read()
	must(t, err)
	defer r.Close()
	size, err := io.Copy(io.Discard, r)
	sameIndex := string(r.Image.Meta()) == fmt.Sprint(meta.Index)
	if err != nil || size != meta.Size || !sameIndex || !reflect.DeepEqual(meta.Configuration, members) {
		t.Fatalf("%+v holds %d bytes, of the image %q (%v)", meta, size, r.Image.Meta(), err)
	}
	return meta.Index
}

// runSnapshots takes and receives snapshots, and reports the result of each.
func runSnapshots(t *testing.T, s *Store, report func(index uint64, err error)) {
	report(10, take(t, s, 10))
	report(10, take(t, s, 10))
	report(20, receive(t, s, 20, func() {}))
	report(40, receive(t, s, 40, func() { report(30, take(t, s, 30)) }))
	report(50, take(t, s, 50))
}

func TestCrashAtAnyOperationKeepsTheLatestSnapshot(t *testing.T) {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	fsys := vfs.NewMem()
	var want uint64
	crash := func(op, path string) error {
		for _, crashRand := range []*rand.Rand{nil, rng, rng, rng} {
			survivor := fsys.Crash(crashRand)
			// The start that follows may be cut short too.
			var again []*vfs.Mem
			survivor.Intercept(func(string, string) error {
				again = append(again, survivor.Crash(rng))
				return nil
			})
			got := reopened(t, survivor)
			for _, second := range again {
				got = min(got, reopened(t, second))
			}
			if got < want {
				t.Fatalf("a crash before %s %s went back from index %d to %d", op, path, want, got)
			}
		}
		return nil
	}
	fsys.Intercept(crash)
	runSnapshots(t, open(t, fsys), func(index uint64, err error) {
		must(t, err)
		want = index
	})
	must(t, crash("the", "end"))
}

func TestFailureOfAnyOperationKeepsTheLatestSnapshot(t *testing.T) {
	reached := true
	for failAt := 0; reached; failAt++ {
		fsys := vfs.NewMem()
		count := 0
		s := open(t, fsys)
		fsys.Intercept(func(string, string) error {
			count++
			if count-1 == failAt {
				return syscall.EIO
			}
			return nil
		})
		var want uint64
		runSnapshots(t, s, func(index uint64, err error) {
			if err == nil {
				want = index
			}
			if got := reopened(t, fsys.Crash(nil)); got < want || s.Latest().Index != want {
				t.Fatalf("with operation %d failing: index %d on disk and %d in use, want %d", failAt, got, s.Latest().Index, want)
			}
		})
		reached = count > failAt
	}
}

func TestReaderKeepsAReplacedSnapshot(t *testing.T) {
	fsys := vfs.NewMem()
	s := open(t, fsys)
	must(t, take(t, s, 10))
	r, err := s.Read()
	must(t, err)
	must(t, take(t, s, 20))
	if size, err := io.Copy(io.Discard, r); err != nil || size != r.Meta.Size {
		t.Errorf("read %d bytes of %d: %v", size, r.Meta.Size, err)
	}
	must(t, errors.Join(r.Close(), r.Close()))
	if dirs, _ := fsys.List(s.dir); len(dirs) != 1 {
		t.Errorf("the directories %v are left", dirs)
	}
}

func TestRefusedSnapshotLeavesNothing(t *testing.T) {
	fsys := vfs.NewMem()
	s := open(t, fsys)
	must(t, take(t, s, 10))
	archive := archiveAt(t, 20)
	errs := map[string]error{
		"older": take(t, s, 5),
		"empty": s.NewSink(20, 1, members, 1).Close(),
		"cut":   s.Receive(20, extracting(s, archive[:len(archive)-1]), func() { t.Error("a cut snapshot was installed") }),
	}
	must(t, s.Receive(20, extracting(s, archive), func() {})) // from a leader that Raft finds deposed
	s.Install = func(_, _ uint64) error { return errors.New("no") }
	errs["unwanted"] = receive(t, s, 20, func() {})
	for name, err := range errs {
		if err == nil {
			t.Errorf("the %s snapshot was accepted", name)
		}
	}
	if dirs, _ := fsys.List(s.dir); len(dirs) != 1 || s.Latest().Index != 10 {
		t.Errorf("at index %d, the directories %v are left", s.Latest().Index, dirs)
	}
}

func TestDamagedDescriptionIsRefusedByName(t *testing.T) {
	fsys := vfs.NewMem()
	s := open(t, fsys)
	must(t, take(t, s, 10))
	must(t, s.Verify())
	path := filepath.Join(s.dir, s.Latest().ID, MetaName)
	data, err := vfs.ReadFile(fsys, path)
	must(t, err)
	for bit := range 8 * len(data) {
		damaged := bytes.Clone(data)
		damaged[bit/8] ^= 1 << (bit % 8)
		must(t, vfs.WriteFile(fsys, path, damaged))
		if _, err := Open(fsys, s.dir); err == nil || !strings.Contains(err.Error(), path) || s.Verify() == nil {
			t.Fatalf("with bit %d flipped, Open gave %v and Verify %v", bit, err, s.Verify())
		}
	}
	must(t, fsys.Remove(path))
	if s.Verify() == nil {
		t.Error("a snapshot without its description passes")
	}
}

func FuzzDescription(f *testing.F) {
	seed := EncodeMeta(raft.SnapshotMeta{Index: 300, Term: 2, Configuration: members, ConfigurationIndex: 7})
	body, _, err := metaFormat.Unwrap(seed)
	must(f, err)
	f.Add(body)
	f.Add([]byte{1, 1, 1, 0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, data := range [][]byte{body, metaFormat.Wrap(body)} {
			meta, err := DecodeMeta(data)
			if err != nil {
				if !errors.Is(err, codec.ErrCorrupt) && !errors.Is(err, codec.ErrVersion) {
					t.Fatalf("%v is neither damage nor an unknown version", err)
				}
			} else if again, err := DecodeMeta(EncodeMeta(meta)); err != nil || !reflect.DeepEqual(again, meta) {
				t.Fatalf("%+v came back as %+v (%v)", meta, again, err)
			}
		}
	})
}

func extracting(s *Store, archive []byte) func(dir string) error {
	return func(dir string) error {
		_, err := storage.Extract(s.fs, dir, bytes.NewReader(archive))
		return err
	}
}
