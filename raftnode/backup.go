package raftnode

import (
	"context"
	"errors"
	"io"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Backup is a consistent copy of the data, as a stream for Restore. It keeps its
// files on disk until it is closed.
type Backup struct {
	// T is the latest transaction in it.
	T     storage.TxID
	Bytes int64

	source *backupSource
}

type backupSource struct {
	archive io.ReadCloser
	damaged func(error)
}

// Backup returns a copy with every write that was acknowledged before the call.
func (n *Node) Backup(ctx context.Context) (*Backup, error) {
	if _, refusal := n.Barrier(); refusal != nil {
		return nil, refusal
	}
	if err := n.keeper.ForceSnapshot(ctx); err != nil {
		return nil, err
	}
	latest, err := n.data.Snapshots.Read()
	if err != nil {
		return nil, err
	}
	return &Backup{latest.Image.LastTx(), latest.Meta.Size, &backupSource{latest, n.suspicion.Raise}}, nil
}

// Read verifies the files as it goes. A node that cannot heal stops at damage.
func (b *Backup) Read(p []byte) (int, error) {
	count, err := b.source.archive.Read(p)
	if errors.Is(err, codec.ErrCorrupt) {
		b.source.damaged(err)
	}
	return count, err
}

// Close lets go of the files.
func (b *Backup) Close() error { return b.source.archive.Close() }
