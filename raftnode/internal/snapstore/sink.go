package snapstore

import (
	"errors"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// received is an image from another node that waits for Raft to ask for a sink.
type received struct {
	index uint64
	dir   string
}

// Receive has fill write another node's image into a new directory, and calls install, during
// which an empty Sink for that index stands for it. Raft would copy the bytes on
// its main goroutine and answer no heartbeat meanwhile; this way it sees none.
// Calls must not overlap.
func (s *Store) Receive(index uint64, fill func(dir string) error, install func()) error {
	dir := s.newDir()
	if err := fill(dir); err != nil {
		return errors.Join(err, vfs.RemoveDir(s.fs, dir))
	}
	s.mu.Lock()
	s.received = &received{index, dir}
	s.mu.Unlock()
	install()
	if s.takeReceived(index) != "" {
		return vfs.RemoveDir(s.fs, dir)
	}
	return nil
}

func (s *Store) takeReceived(index uint64) (dir string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.received != nil && s.received.index == index {
		dir = s.received.dir
		s.received = nil
	}
	return dir
}

// Sink is a snapshot that is being written. It takes no bytes: see Fill and Receive.
type Sink struct {
	store     *Store
	meta      raft.SnapshotMeta
	dir       string
	published bool
}

// NewSink starts a snapshot.
func (s *Store) NewSink(index, term uint64, members raft.Configuration, membersIndex uint64) *Sink {
	meta := raft.SnapshotMeta{Index: index, Term: term, Configuration: members, ConfigurationIndex: membersIndex}
	return &Sink{store: s, meta: meta}
}

// Create implements raft.SnapshotStore. The sink is a *Sink.
func (s *Store) Create(
	_ raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	return s.NewSink(index, term, members, membersIndex), nil
}

// Fill calls save to write an image into a new directory.
func (k *Sink) Fill(save func(dir string) error) error {
	k.dir = k.store.newDir()
	return save(k.dir)
}

// ID implements raft.SnapshotSink, once the sink is closed.
func (k *Sink) ID() string { return filepath.Base(k.dir) }

func (k *Sink) Write([]byte) (int, error) { return 0, errors.New("a snapshot is linked, not copied") }

// Close makes the snapshot durable, and the latest.
func (k *Sink) Close() (err error) {
	s := k.store
	if k.dir != "" {
		return k.publish()
	}
	k.dir = s.takeReceived(k.meta.Index)
	if k.dir == "" {
		return errors.New("the snapshot has no contents")
	}
	if err := s.Install(k.meta.Index, k.meta.Term); err != nil {
		return errors.Join(err, k.Cancel())
	}
	if err := k.publish(); err != nil {
		return err
	}
	return s.Installed(k.meta.Index, k.meta.Term)
}

func (k *Sink) publish() error {
	if err := k.store.publish(k.dir, k.meta); err != nil {
		return errors.Join(err, k.Cancel())
	}
	k.published = true
	return nil
}

// Cancel implements raft.SnapshotSink.
func (k *Sink) Cancel() error {
	if k.dir == "" || k.published {
		return nil
	}
	return remove(k.store.fs, k.dir)
}
