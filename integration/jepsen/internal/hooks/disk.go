package hooks

import (
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// syncTime stands in for a real sync, which a simulated power loss has no need of.
const syncTime = 300 * time.Microsecond

// Disk is a vfs.FS on real files, which also keeps track of what a power loss would
// leave of them. What it finds at its start counts as synced.
type Disk struct {
	vfs.FS
	dir string

	mu         sync.Mutex // held during each change; a crash never releases it
	root       *inode
	random     *rand.Rand
	untilCrash int
}

func newDisk(dir string) *Disk {
	must(os.MkdirAll(dir, 0o700))
	return &Disk{FS: vfs.OS(), dir: dir, root: load(dir, map[uint64]*inode{}), random: rand.New(rand.NewPCG(0, 0))}
}

func (d *Disk) reseed(s *Settings) {
	d.random = rand.New(rand.NewPCG(s.Seed, uint64(s.Edition)))
	d.untilCrash = s.CrashAfter
}

func (d *Disk) crash(s *Settings) {
	if s.Crash != Kill {
		d.saveCrashImage(s.Crash == TornLoss)
	}
	s.report(Crashed)
	must(syscall.Kill(os.Getpid(), syscall.SIGKILL))
	select {}
}

func (d *Disk) saveCrashImage(torn bool) {
	unfinished := d.dir + RemainsSuffix + ".tmp"
	must(os.RemoveAll(unfinished))
	d.root.save(unfinished, func() bool { return torn && d.random.IntN(2) == 0 }, map[*inode]string{})
	must(os.Rename(unfinished, d.dir+RemainsSuffix))
}

// operate runs one operation, unless the settings have it fail or crash.
func (d *Disk) operate(path string, takesSpace bool, operation func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := settings.Load()
	if s.CrashIn != "" && calledFrom(s.CrashIn) {
		d.untilCrash--
		if d.untilCrash < 0 {
			d.crash(s)
		}
	}
	switch {
	case s.DiskFull && takesSpace:
		s.report(NoSpace)
		return &fs.PathError{Op: "write", Path: path, Err: syscall.ENOSPC}
	case s.FailOneIn > 0 && d.random.IntN(s.FailOneIn) == 0:
		s.report(IOError)
		return &fs.PathError{Op: "access", Path: path, Err: syscall.EIO}
	}
	return operation()
}

func calledFrom(function string) bool {
	callers := make([]uintptr, 64)
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
	for {
		frame, more := frames.Next()
		if strings.Contains(frame.Function, function) {
			return true
		}
		if !more {
			return false
		}
	}
}

// find returns the inode at a path. One outside the data directory is not tracked.
func (d *Disk) find(path string) *inode {
	rest, inside := strings.CutPrefix(path, d.dir)
	if !inside {
		return newDir()
	}
	n := d.root
	for name := range strings.FieldsFuncSeq(rest, func(r rune) bool { return r == filepath.Separator }) {
		n = n.names[name]
	}
	return n
}

// setPath links an inode at a path. A nil inode unlinks the path.
func (d *Disk) setPath(path string, n *inode) {
	names := d.find(filepath.Dir(path)).names
	if n == nil {
		delete(names, filepath.Base(path))
	} else {
		names[filepath.Base(path)] = n
	}
}

// track is operate for a change that is recorded if it succeeds.
func (d *Disk) track(path string, takesSpace bool, change func() error, record func()) error {
	return d.operate(path, takesSpace, func() error {
		err := change()
		if err == nil {
			record()
		}
		return err
	})
}

func (d *Disk) open(path string, create bool, open func(string) (vfs.File, error)) (vfs.File, error) {
	f := &file{disk: d, path: path}
	err := d.track(path, create, func() (err error) {
		f.File, err = open(path)
		return err
	}, func() {
		if create {
			d.setPath(path, new(inode))
		}
		f.inode = d.find(path)
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create implements vfs.FS.
func (d *Disk) Create(path string) (vfs.File, error) {
	if s := settings.Load(); s.AtQuota {
		s.report(NoSpace)
		return nil, &fs.PathError{Op: "open", Path: path, Err: syscall.EDQUOT}
	}
	return d.open(path, true, d.FS.Create)
}

// Open implements vfs.FS.
func (d *Disk) Open(path string) (vfs.File, error) { return d.open(path, false, d.FS.Open) }

// OpenRead implements vfs.FS.
func (d *Disk) OpenRead(path string) (vfs.File, error) { return d.open(path, false, d.FS.OpenRead) }

// Remove implements vfs.FS.
func (d *Disk) Remove(path string) error {
	return d.track(path, false, func() error { return d.FS.Remove(path) }, func() { d.setPath(path, nil) })
}

// Rename implements vfs.FS.
func (d *Disk) Rename(from, to string) error {
	return d.track(to, false, func() error { return d.FS.Rename(from, to) }, func() {
		d.setPath(to, d.find(from))
		d.setPath(from, nil)
	})
}

// Link implements vfs.FS.
func (d *Disk) Link(from, to string) error {
	return d.track(to, false, func() error { return d.FS.Link(from, to) }, func() { d.setPath(to, d.find(from)) })
}

// Mkdir implements vfs.FS.
func (d *Disk) Mkdir(path string) error {
	return d.track(path, path != d.dir, func() error { return d.FS.Mkdir(path) }, func() { d.setPath(path, newDir()) })
}

// SyncDir implements vfs.FS.
func (d *Disk) SyncDir(dir string) error {
	awaitSync()
	return d.track(dir, false, func() error {
		_, err := os.Stat(dir)
		return err
	}, func() { d.find(dir).sync() })
}

// FreeBytes implements vfs.FS.
func (d *Disk) FreeBytes(dir string) (int64, error) {
	if settings.Load().DiskFull {
		return 0, nil
	}
	return d.FS.FreeBytes(dir)
}

// awaitSync takes as long as a sync does, or until the disk is no longer slow.
func awaitSync() {
	start := time.Now()
	time.Sleep(syncTime)
	for s := settings.Load(); time.Since(start) < s.SyncDelay; s = settings.Load() {
		s.report(SyncDelayed)
		time.Sleep(min(s.SyncDelay, pollInterval))
	}
}

// Adopt tracks a file that was not opened through the Disk, such as bbolt's.
func (d *Disk) Adopt(f *os.File) vfs.File {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.find(f.Name()) == nil {
		d.setPath(f.Name(), new(inode))
	}
	return &file{adopted{f}, d, f.Name(), d.find(f.Name())}
}

type adopted struct{ *os.File }

func (f adopted) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

type file struct {
	vfs.File
	disk  *Disk
	path  string
	inode *inode
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	if err := f.disk.operate(f.path, false, func() error { return nil }); err != nil {
		return 0, err
	}
	return f.File.ReadAt(p, offset)
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.disk.operate(f.path, true, func() (err error) {
		n, err = f.File.WriteAt(p, offset)
		f.inode.write(p[:n], offset)
		return err
	})
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.disk.track(f.path, false, func() error { return f.File.Truncate(size) }, func() { f.inode.truncate(size) })
}

func (f *file) Sync() error {
	awaitSync()
	return f.disk.operate(f.path, false, func() error {
		f.inode.sync()
		return nil
	})
}
