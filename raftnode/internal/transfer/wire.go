// Package transfer copies a snapshot from one node to another. Only the bytes that the receiver
// lacks are sent, and what it got before a transfer broke counts as its own.
//
// The sender starts with an Offer. The receiver then asks for the hashes of files that it may
// have, and for the bytes of the others, one at a time, and ends with an Outcome. docs/formats.md
// has the messages.
package transfer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const (
	// maxMessageBytes is for an offer of a million files.
	maxMessageBytes = 64 << 20
	chunkBytes      = 1 << 20
)

// Demand is what a node that fetches a snapshot says first.
type Demand struct {
	// AtLeast is the lowest index that will do. With Current, the snapshot must also have all that
	// is committed, which takes a quorum.
	AtLeast uint64
	Current bool
}

// Offer describes a snapshot and its sender.
type Offer struct {
	// Term is the sender's, and so at least that in which the snapshot's last entry was committed.
	Term uint64
	// Leads says that the sender is an established leader.
	Leads bool
	// FirstLogIndex is where the sender's log starts, or 0.
	FirstLogIndex uint64
	Meta          raft.SnapshotMeta
	Files         []storage.ImageFile
}

// Outcome is the receiver's last word.
type Outcome struct {
	Term uint64
	// Index is that of an entry from which the receiver can now go on, or 0 if it has refused.
	Index uint64
}

// The requests of a receiver.
const (
	hashRequest = iota + 1 // a file and a length
	readRequest            // a file and an offset
	outcomeRequest
)

// write sends a message. One with a refusal has no body.
func write(w io.Writer, refusal string, body []byte) error {
	message := codec.AppendBytes(make([]byte, 4), refusal)
	message = codec.Seal(append(message, body...), 4)
	binary.LittleEndian.PutUint32(message, uint32(len(message)-4))
	_, err := w.Write(message)
	return err
}

// Refuse ends a transfer from either side, in place of its next message.
func Refuse(w io.Writer, cause error) {
	_ = write(w, cause.Error(), nil) // otherwise the other side sees the stream end
}

// read passes a message to decode. A bad one is no damage to this node, and so no ErrCorrupt.
func read(r io.Reader, decode func(*codec.Decoder)) error {
	var size [4]byte
	if _, err := io.ReadFull(r, size[:]); err != nil {
		return err
	}
	message, err := io.ReadAll(io.LimitReader(r, min(int64(binary.LittleEndian.Uint32(size[:])), maxMessageBytes)))
	if err != nil {
		return err
	}
	body, err := codec.Unseal(message)
	d := codec.NewDecoder(body)
	if refusal := d.Bytes(); len(refusal) > 0 {
		return errors.New(string(refusal))
	}
	decode(d)
	if err := errors.Join(err, d.Finish()); err != nil {
		return fmt.Errorf("bad message: %s", err.Error())
	}
	return nil
}

// Send starts a fetch.
func (d Demand) Send(w io.Writer) error {
	return write(w, "", codec.AppendBool(codec.AppendUints(nil, d.AtLeast), d.Current))
}

// ReadDemand undoes Demand.Send.
func ReadDemand(r io.Reader) (demand Demand, err error) {
	err = read(r, func(d *codec.Decoder) { demand = Demand{d.Uint(), d.Bool()} })
	return demand, err
}

func (o *Offer) encode() []byte {
	buf := codec.AppendUints(nil, o.Term, o.FirstLogIndex)
	buf = codec.AppendBool(buf, o.Leads)
	buf = codec.AppendBytes(buf, snapstore.EncodeMeta(o.Meta))
	buf = codec.AppendUints(buf, uint64(len(o.Files)))
	for _, f := range o.Files {
		buf = codec.AppendBytes(buf, f.Name)
		buf = codec.AppendUints(buf, uint64(f.Bytes), uint64(f.Checksum))
	}
	return buf
}

func (o *Offer) decode(d *codec.Decoder) {
	const maxFileBytes = 1 << 40
	*o = Offer{Term: d.Uint(), FirstLogIndex: d.Uint(), Leads: d.Bool()}
	var err error
	if o.Meta, err = snapstore.DecodeMeta(d.Bytes()); err != nil {
		d.Fail(err.Error())
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		f := storage.ImageFile{Name: string(d.Bytes()), Bytes: int64(d.Uint()), Checksum: uint32(d.Uint())}
		plainName := filepath.IsLocal(f.Name) && filepath.Base(f.Name) == f.Name && f.Name != "." && f.Name != snapstore.MetaName
		if !plainName || f.Bytes <= 0 || f.Bytes > maxFileBytes {
			d.Fail("bad file")
		}
		o.Files = append(o.Files, f)
	}
}
