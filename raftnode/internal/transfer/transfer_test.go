package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// source is a store that makes one image after another.
type source struct {
	t      testing.TB
	fs     vfs.FS
	store  *storage.Store
	images int
}

func newSource(t testing.TB, fsys vfs.FS, dir string) *source {
	store, err := storage.Open(dir, storage.Config{FS: fsys})
	must(t, err)
	t.Cleanup(func() { must(t, store.Abandon()) })
	return &source{t: t, fs: fsys, store: store}
}

// grow adds random values, whose sizes do not depend on the seed, and returns a sender of all so far.
func (s *source) grow(seed byte, entries int, dir string) *Sender {
	random := rand.NewChaCha8([32]byte{seed})
	must(s.t, s.store.Update(1, func(b *storage.Batch) error {
		for i := range entries {
			value := make([]byte, 4<<10)
			_, _ = random.Read(value) // never fails
			if _, err := b.Add("log", 0, storage.Entry{Timestamp: storage.Timestamp(s.images<<20 + i), Value: value}); err != nil {
				return err
			}
		}
		return nil
	}))
	s.images++
	checkpoint, err := s.store.Checkpoint()
	must(s.t, err)
	defer checkpoint.Close()
	must(s.t, checkpoint.Save(dir, nil))
	image, err := storage.OpenImage(s.fs, dir)
	must(s.t, err)
	return &Sender{FS: s.fs, Dir: dir, Offer: Offer{Term: 3, Meta: raft.SnapshotMeta{Index: 9}, Files: image.Files()}, Sent: new(atomic.Int64)}
}

func sizeOf(s *Sender) (bytes int64) {
	for _, f := range s.Offer.Files {
		bytes += f.Bytes
	}
	return bytes
}

// copyTo runs a transfer, whose connection breaks after some bytes. It returns how many bytes of
// files have arrived, and the errors of both sides.
func copyTo(s *Sender, fsys vfs.FS, dir string, breakAfter int64, nearby ...string) (received int64, sendErr, err error) {
	near, far := net.Pipe()
	sent := make(chan error, 1)
	go func() {
		defer far.Close()
		_, err := s.Send(far)
		sent <- err
	}()
	var count atomic.Int64
	r, err := Receive(struct {
		io.Reader
		io.Writer
	}{io.LimitReader(near, breakAfter), near}, fsys, "incoming")
	if err == nil {
		_, _, err = r.Gather(nearby...)
	}
	if err == nil {
		err = r.Download(&count)
	}
	if err == nil {
		err = r.Link(dir)
	}
	if err == nil {
		r.Finish(Outcome{Index: 9})
	}
	near.Close()
	return count.Load(), <-sent, err
}

const never = 1 << 40

func wantSame(t *testing.T, s *Sender, fsys vfs.FS, dir string) {
	t.Helper()
	for _, f := range s.Offer.Files {
		want, err := vfs.ReadFile(s.FS, filepath.Join(s.Dir, f.Name))
		must(t, err)
		got, err := vfs.ReadFile(fsys, filepath.Join(dir, f.Name))
		must(t, err)
		if !bytes.Equal(got, want) {
			t.Fatalf("%s differs", f.Name)
		}
	}
}

func flipBit(t *testing.T, fsys vfs.FS, path string) {
	data, err := vfs.ReadFile(fsys, path)
	must(t, err)
	file, err := fsys.Open(path)
	must(t, err)
	_, err = file.WriteAt([]byte{data[len(data)/2] ^ 1}, int64(len(data)/2))
	must(t, errors.Join(err, file.Close()))
}

func TestOnlyWhatIsMissingOrDamagedIsSent(t *testing.T) {
	from := newSource(t, vfs.NewMem(), "store")
	to := vfs.NewMem()
	first := from.grow(1, 400, "first")
	_, sendErr, err := copyTo(first, to, "old", never)
	must(t, errors.Join(sendErr, err, vfs.RemoveDir(to, "incoming")))
	second := from.grow(2, 4, "second")
	received, sendErr, err := copyTo(second, to, "new", never, "old")
	must(t, errors.Join(sendErr, err, vfs.RemoveDir(to, "incoming")))
	wantSame(t, second, to, "new")
	if received > sizeOf(second)/50 {
		t.Errorf("after missing a hundredth of %d bytes, it got %d", sizeOf(second), received)
	}
	damaged := second.Offer.Files[0]
	flipBit(t, to, filepath.Join("new", damaged.Name))
	received, sendErr, err = copyTo(second, to, "healed", never, "new")
	must(t, errors.Join(sendErr, err))
	wantSame(t, second, to, "healed")
	if received != damaged.Bytes {
		t.Errorf("for a damaged file of %d bytes, it got %d", damaged.Bytes, received)
	}
}

func TestFileWithTheSameSizeAndChecksumIsNotTakenForTheSame(t *testing.T) {
	to := vfs.NewMem()
	own := newSource(t, to, "store").grow(1, 20, "old")
	theirs := newSource(t, vfs.NewMem(), "store").grow(2, 20, "image")
	twins := 0
	for i, f := range own.Offer.Files {
		if f == theirs.Offer.Files[i] && f.Bytes > 40<<10 {
			twins++
		}
	}
	if twins == 0 {
		t.Fatal("no two files look alike, so the test shows nothing")
	}
	_, sendErr, err := copyTo(theirs, to, "new", never, "old")
	must(t, errors.Join(sendErr, err))
	wantSame(t, theirs, to, "new")
}

func TestBrokenTransferGoesOnWhereItEnded(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	s := newSource(t, vfs.NewMem(), "store").grow(1, 400, "image")
	to := vfs.NewMem()
	var total int64
	attempts := 0
	for err := io.EOF; err != nil; attempts++ {
		if attempts > 200 {
			t.Fatal("it never ends:", err)
		}
		var received int64
		received, _, err = copyTo(s, to, fmt.Sprint("new", attempts), random.Int64N(sizeOf(s)/4))
		total += received
	}
	wantSame(t, s, to, fmt.Sprint("new", attempts-1))
	if total != sizeOf(s) || attempts < 4 {
		t.Errorf("%d attempts brought %d bytes of %d", attempts, total, sizeOf(s))
	}
}

func TestSenderReportsItsOwnDamageAndPassesNoneOn(t *testing.T) {
	s := newSource(t, vfs.NewMem(), "store").grow(1, 400, "image")
	to := vfs.NewMem()
	path := filepath.Join(s.Dir, s.Offer.Files[0].Name)
	flipBit(t, s.FS, path)
	_, sendErr, err := copyTo(s, to, "new", never)
	if !errors.Is(sendErr, codec.ErrCorrupt) || err == nil || errors.Is(err, codec.ErrCorrupt) {
		t.Fatalf("the sender says %v, and the receiver %v", sendErr, err)
	}
	flipBit(t, s.FS, path)
	_, sendErr, err = copyTo(s, to, "new", never)
	must(t, errors.Join(sendErr, err))
	wantSame(t, s, to, "new")
}

func TestOldDataGoesOnlyIfThatMakesRoom(t *testing.T) {
	room := Room{Free: 40, MinFree: 10, Old: 20}
	for missing, want := range map[int64]string{0: "keep", 30: "keep", 31: "drop", 50: "drop", 60: "drop", 61: "refuse"} {
		got := "keep"
		if drop, err := room.MustDrop(missing); err != nil {
			got = "refuse"
		} else if drop {
			got = "drop"
		}
		if got != want {
			t.Errorf("%d bytes: %s, want %s", missing, got, want)
		}
	}
	if drop, err := (Room{Free: 5, MinFree: 10, Old: 3}).MustDrop(4); drop || err != nil {
		t.Errorf("a disk that is short either way gave %t, %v", drop, err)
	}
}

func FuzzOffer(f *testing.F) {
	f.Add(newSource(f, vfs.NewMem(), "store").grow(1, 1, "image").Offer.encode())
	f.Add((&Offer{Files: []storage.ImageFile{{Name: "../IDENTITY", Bytes: 1}}}).encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		var stream bytes.Buffer
		must(t, write(&stream, "", body))
		r, err := Receive(&stream, vfs.NewMem(), "incoming")
		if errors.Is(err, codec.ErrCorrupt) {
			t.Errorf("a bad message passes for damage: %v", err)
		}
		for _, file := range r.Files {
			if err == nil && filepath.Dir(filepath.Join("dir", file.Name)) != "dir" {
				t.Errorf("%q leads out of the directory", file.Name)
			}
		}
	})
}

func FuzzRequest(f *testing.F) {
	s := newSource(f, vfs.NewMem(), "store").grow(1, 1, "image")
	for _, kind := range []uint64{hashRequest, readRequest, outcomeRequest} {
		f.Add(codec.AppendUints(nil, kind, 0, 1))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var requests bytes.Buffer
		must(t, write(&requests, "", body))
		_, err := s.Send(struct {
			io.Reader
			io.Writer
		}{&requests, io.Discard})
		if errors.Is(err, codec.ErrCorrupt) {
			t.Errorf("a bad request passes for damage: %v", err)
		}
	})
}
