package hooks

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// sectorBytes is the unit in which a write is torn.
const sectorBytes = 512

// inode is a file or a directory as it was last synced, and the changes since.
type inode struct {
	// Of a directory.
	names, syncedNames map[string]*inode

	// Of a file.
	synced contents
	edits  []edit
}

// contents is data followed by zeros, of which bbolt's file has megabytes.
type contents struct {
	data []byte
	size int64
}

// edit is a write, or without data a truncation.
type edit struct {
	offset int64
	data   []byte
}

func newDir() *inode { return &inode{names: map[string]*inode{}} }

// load reads what is at a path. seen finds the hard links.
func load(path string, seen map[uint64]*inode) *inode {
	info, err := os.Stat(path)
	must(err)
	if info.IsDir() {
		entries, err := os.ReadDir(path)
		must(err)
		dir := newDir()
		for _, e := range entries {
			dir.names[e.Name()] = load(filepath.Join(path, e.Name()), seen)
		}
		dir.sync()
		return dir
	}
	number := info.Sys().(*syscall.Stat_t).Ino
	if seen[number] == nil {
		data, err := os.ReadFile(path)
		must(err)
		seen[number] = &inode{synced: contents{bytes.Clone(bytes.TrimRight(data, "\x00")), info.Size()}}
	}
	return seen[number]
}

func (n *inode) write(p []byte, offset int64) {
	if len(p) > 0 {
		n.edits = append(n.edits, edit{offset, bytes.Clone(p)})
	}
}

func (n *inode) truncate(size int64) { n.edits = append(n.edits, edit{offset: size}) }

func (n *inode) sync() {
	n.synced.apply(n.edits, func() bool { return true })
	n.edits = nil
	n.syncedNames = maps.Clone(n.names)
}

// apply asks survives about each truncation, and each sector of each write.
func (c *contents) apply(edits []edit, survives func() bool) {
	for _, e := range edits {
		if e.data == nil && survives() {
			c.data = c.data[:min(int64(len(c.data)), e.offset)]
			c.size = e.offset
		}
		for len(e.data) > 0 {
			length := min(int64(len(e.data)), sectorBytes-e.offset%sectorBytes)
			end := e.offset + length
			if survives() {
				c.data = append(c.data, make([]byte, max(0, end-int64(len(c.data))))...)
				copy(c.data[e.offset:end], e.data)
				c.size = max(c.size, end)
			}
			e = edit{end, e.data[length:]}
		}
	}
}

// save writes to a new path what was synced, and the other changes that survive.
// The inode must not be used afterwards.
func (n *inode) save(path string, survives func() bool, saved map[*inode]string) {
	switch {
	case n.names != nil:
		must(os.Mkdir(path, 0o700))
		either := maps.Clone(n.names)
		maps.Copy(either, n.syncedNames)
		for _, name := range slices.Sorted(maps.Keys(either)) {
			child := n.syncedNames[name]
			if survives() {
				child = n.names[name]
			}
			if child != nil {
				child.save(filepath.Join(path, name), survives, saved)
			}
		}
	case saved[n] != "":
		must(os.Link(saved[n], path))
	default:
		n.synced.apply(n.edits, survives)
		must(os.WriteFile(path, n.synced.data, 0o600))
		must(os.Truncate(path, n.synced.size))
		saved[n] = path
	}
}
