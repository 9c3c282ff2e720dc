package raftnode

import (
	"fmt"
	"path/filepath"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Inspect verifies one of a node's own files, and describes it for people. For any
// other file it returns storage.ErrForeign. The Raft log must not be in use.
func Inspect(path string) (string, error) {
	switch filepath.Base(path) {
	case datadir.LogName:
		return logstore.Inspect(path)
	case datadir.JournalName:
		return logstore.InspectJournal(path)
	case datadir.WitnessName:
		return logstore.InspectWitness(path)
	case datadir.BallastName:
		return "ballast: disk space kept for when the disk is full", nil
	case snapstore.MetaName:
		meta, err := snapstore.ReadMeta(vfs.OS(), path)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf("snapshot at index %d, term %d, of %d members", meta.Index, meta.Term, len(meta.Configuration.Servers)), nil
	case datadir.IdentityName, datadir.IdentityCopyName:
		id, err := datadir.Dir{FS: vfs.OS(), Root: filepath.Dir(path)}.ReadIdentityFile(filepath.Base(path))
		if err != nil {
			return "", err
		}
		description := fmt.Sprintf("identity of node %q with id %s, in cluster %q", id.Self.Name, id.Self.ID, id.Cluster)
		if id.State != "" {
			description += ", " + string(id.State)
		}
		for _, c := range id.Others {
			description += fmt.Sprintf("\nknows %s with id %s at %s", c.Name, c.ID, c.PeerAddr)
		}
		return description, nil
	}
	return "", fmt.Errorf("%s: %w", path, storage.ErrForeign)
}
