package vfs

import (
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
)

// Mem is a file system in memory that knows what has been synced, for crash
// tests. All paths start at one root.
type Mem struct {
	mu     sync.Mutex
	root   *inode
	before func(op, path string) error
}

// inode is a directory if it has entries, and a file otherwise.
type inode struct {
	data, syncedData       []byte
	entries, syncedEntries map[string]*inode
	locked                 bool
}

func newDir() *inode {
	return &inode{entries: map[string]*inode{}, syncedEntries: map[string]*inode{}}
}

// NewMem returns an empty file system.
func NewMem() *Mem { return &Mem{root: newDir()} }

// Intercept has before called ahead of each operation that changes something.
// An error from it fails the operation. It may call Crash.
func (m *Mem) Intercept(before func(op, path string) error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.before = before
}

// Crash returns what a loss of power now could leave: all that was synced, and
// a random part of the rest, or none of the rest if rng is nil.
func (m *Mem) Crash(rng *rand.Rand) *Mem {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Mem{root: m.root.afterCrash(rng, map[*inode]*inode{})}
}

func (n *inode) afterCrash(rng *rand.Rand, links map[*inode]*inode) *inode {
	if s := links[n]; s != nil {
		return s
	}
	survives := func() bool { return rng != nil && rng.IntN(2) == 0 }
	if n.entries == nil {
		data := slices.Clone(n.syncedData)
		if survives() {
			torn := n.data[:rng.IntN(len(n.data)+1)]
			data = append(data, torn[copy(data, torn):]...)
		}
		links[n] = &inode{data: data, syncedData: slices.Clone(data)}
		return links[n]
	}
	dir := newDir()
	links[n] = dir
	names := slices.AppendSeq(slices.Collect(maps.Keys(n.entries)), maps.Keys(n.syncedEntries))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		child := n.syncedEntries[name]
		if survives() {
			child = n.entries[name]
		}
		if child != nil {
			dir.entries[name] = child.afterCrash(rng, links)
		}
	}
	dir.syncedEntries = maps.Clone(dir.entries)
	return dir
}

func (m *Mem) find(path string) *inode {
	n := m.root
	for name := range strings.SplitSeq(filepath.Clean(path), "/") {
		if name != "" && name != "." && n != nil {
			n = n.entries[name]
		}
	}
	return n
}

// change runs an operation that Intercept can see.
func (m *Mem) change(op, path string, apply func() error) error {
	m.mu.Lock()
	before := m.before
	m.mu.Unlock()
	var err error
	if before != nil {
		err = before(op, path)
	}
	if err == nil {
		m.mu.Lock()
		err = apply()
		m.mu.Unlock()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: path, Err: err}
	}
	return nil
}

// inspect runs an operation that leaves nothing for a crash to lose.
func (m *Mem) inspect(op, path string, look func(*inode)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.find(path)
	if n == nil {
		return &fs.PathError{Op: op, Path: path, Err: fs.ErrNotExist}
	}
	look(n)
	return nil
}

func (m *Mem) place(path string, n *inode, replace bool) error {
	dir := m.find(filepath.Dir(path))
	if n == nil || dir == nil || dir.entries == nil {
		return fs.ErrNotExist
	}
	if !replace && m.find(path) != nil {
		return fs.ErrExist
	}
	dir.entries[filepath.Base(path)] = n
	return nil
}

func (m *Mem) unlink(path string) {
	delete(m.find(filepath.Dir(path)).entries, filepath.Base(path))
}

// Create implements FS.
func (m *Mem) Create(path string) (File, error) {
	n := &inode{}
	if err := m.change("create", path, func() error { return m.place(path, n, false) }); err != nil {
		return nil, err
	}
	return &memFile{fs: m, node: n, path: path}, nil
}

// Open implements FS.
func (m *Mem) Open(path string) (f File, err error) {
	err = m.inspect("open", path, func(n *inode) { f = &memFile{fs: m, node: n, path: path} })
	return f, err
}

// OpenRead implements FS.
func (m *Mem) OpenRead(path string) (File, error) { return m.Open(path) }

// Remove implements FS.
func (m *Mem) Remove(path string) error {
	return m.change("remove", path, func() error {
		switch n := m.find(path); {
		case n == nil:
			return fs.ErrNotExist
		case len(n.entries) > 0:
			return syscall.ENOTEMPTY
		}
		m.unlink(path)
		return nil
	})
}

// Rename implements FS.
func (m *Mem) Rename(from, to string) error {
	return m.change("rename", to, func() error {
		err := m.place(to, m.find(from), true)
		if err == nil {
			m.unlink(from)
		}
		return err
	})
}

// Link implements FS.
func (m *Mem) Link(from, to string) error {
	return m.change("link", to, func() error { return m.place(to, m.find(from), false) })
}

// Mkdir implements FS.
func (m *Mem) Mkdir(path string) error {
	return m.change("mkdir", path, func() error { return m.place(path, newDir(), false) })
}

// List implements FS.
func (m *Mem) List(dir string) (names []string, err error) {
	err = m.inspect("list", dir, func(n *inode) { names = slices.Sorted(maps.Keys(n.entries)) })
	return names, err
}

// SyncDir implements FS.
func (m *Mem) SyncDir(dir string) error {
	return m.change("syncdir", dir, func() error {
		n := m.find(dir)
		if n == nil {
			return fs.ErrNotExist
		}
		n.syncedEntries = maps.Clone(n.entries)
		return nil
	})
}

// Lock implements FS.
func (m *Mem) Lock(dir string) (lock io.Closer, err error) {
	err = m.inspect("lock", dir, func(n *inode) {
		if !n.locked {
			n.locked = true
			lock = &memFile{fs: m, node: n, path: dir}
		}
	})
	if err == nil && lock == nil {
		err = fmt.Errorf("directory %s is %w", dir, ErrLocked)
	}
	return lock, err
}

// FreeBytes implements FS.
func (*Mem) FreeBytes(string) (int64, error) { return math.MaxInt64, nil }

type memFile struct {
	fs     *Mem
	node   *inode
	path   string
	closed bool
}

func (f *memFile) ReadAt(p []byte, offset int64) (int, error) {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if f.closed {
		return 0, fs.ErrClosed
	}
	n := copy(p, f.node.data[min(offset, int64(len(f.node.data))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *memFile) resize(size int64) {
	data := f.node.data[:min(size, int64(len(f.node.data)))]
	f.node.data = append(data, make([]byte, int(size)-len(data))...)
}

func (f *memFile) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.fs.change("write", f.path, func() error {
		f.resize(max(int64(len(f.node.data)), offset+int64(len(p))))
		n = copy(f.node.data[offset:], p)
		return nil
	})
	return n, err
}

func (f *memFile) Truncate(size int64) error {
	return f.fs.change("truncate", f.path, func() error {
		f.resize(size)
		return nil
	})
}

func (f *memFile) Sync() error {
	return f.fs.change("sync", f.path, func() error {
		f.node.syncedData = slices.Clone(f.node.data)
		return nil
	})
}

func (f *memFile) Size() (int64, error) {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	return int64(len(f.node.data)), nil
}

func (f *memFile) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	f.closed = true
	f.node.locked = false
	return nil
}
