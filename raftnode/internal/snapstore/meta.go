package snapstore

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// MetaName is the file that describes a snapshot to Raft.
const MetaName = "SNAPSHOT"

var metaFormat = codec.Format{Magic: "TLSN", Version: 1}

// EncodeMeta returns the contents of the file MetaName.
func EncodeMeta(meta raft.SnapshotMeta) []byte {
	servers := meta.Configuration.Servers
	buf := metaFormat.AppendHeader(nil)
	buf = codec.AppendUints(buf, meta.Index, meta.Term, meta.ConfigurationIndex, uint64(len(servers)))
	for _, server := range servers {
		buf = codec.AppendBytes(buf, string(server.ID))
		buf = codec.AppendBool(buf, server.Suffrage == raft.Voter)
	}
	return codec.Seal(buf, 0)
}

// DecodeMeta undoes EncodeMeta.
func DecodeMeta(data []byte) (meta raft.SnapshotMeta, err error) {
	body, _, err := metaFormat.Unwrap(data)
	if err != nil {
		return meta, err
	}
	d := codec.NewDecoder(body)
	meta = raft.SnapshotMeta{
		Version:            raft.SnapshotVersionMax,
		Index:              d.Uint(),
		Term:               d.Uint(),
		ConfigurationIndex: d.Uint(),
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		id := string(d.Bytes())
		server := raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(id), Suffrage: raft.Nonvoter}
		if d.Bool() {
			server.Suffrage = raft.Voter
		}
		meta.Configuration.Servers = append(meta.Configuration.Servers, server)
	}
	return meta, d.Finish()
}

// ReadMeta reads and verifies the description of a snapshot.
func ReadMeta(fsys vfs.FS, path string) (raft.SnapshotMeta, error) {
	data, err := vfs.ReadFile(fsys, path)
	if err != nil {
		return raft.SnapshotMeta{}, err
	}
	meta, err := DecodeMeta(data)
	if err != nil {
		return meta, fmt.Errorf("%s: %w", path, err)
	}
	return meta, nil
}

// load opens the snapshot in a directory.
func load(fsys vfs.FS, dir string) (*snapshot, error) {
	meta, err := ReadMeta(fsys, filepath.Join(dir, MetaName))
	if err != nil {
		return nil, err
	}
	image, err := storage.OpenImage(fsys, dir)
	if errors.Is(err, fs.ErrNotExist) && wasDropped(fsys, dir) { // it has no manifest
		return nil, fmt.Errorf("%s: %w", dir, ErrDropped)
	}
	if err != nil {
		return nil, codec.MissingIsCorrupt(err)
	}
	meta.ID = filepath.Base(dir)
	meta.Size = image.ArchiveBytes()
	return &snapshot{dir: dir, meta: meta, image: image, refs: 1}, nil
}
