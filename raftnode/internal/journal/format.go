package journal

import (
	"encoding/binary"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// blockBytes is the unit of the file. The head has the first block, and each record starts
// a block, so that no write touches a sector that an earlier batch depends on.
const blockBytes = 4096

var format = codec.Format{Magic: "TLRJ", Version: 1}

func wholeBlocks(bytes int) int { return (bytes + blockBytes - 1) / blockBytes * blockBytes }

// head describes a file, and never changes.
type head struct {
	owner     string
	fileBytes int
	// secret goes into every checksum, so that no value can pose as a record.
	secret uint64
}

func (h head) encode() []byte {
	body := codec.AppendUints(nil, uint64(h.fileBytes), h.secret)
	body = codec.AppendBytes(body, h.owner)
	padding := make([]byte, blockBytes-len(format.Wrap(body)))
	return format.Wrap(append(body, padding...))
}

func decodeHead(file []byte) (head, error) {
	body, _, err := format.Unwrap(file[:min(len(file), blockBytes)])
	if err != nil {
		return head{}, err
	}
	d := codec.NewDecoder(body)
	h := head{fileBytes: int(d.Uint()), secret: d.Uint(), owner: string(d.Bytes())}
	if d.Err() == nil && (h.fileBytes != len(file) || h.fileBytes < MinBytes || h.fileBytes%blockBytes != 0) {
		return h, fmt.Errorf("it has %d bytes, and was made with %d: %w", len(file), h.fileBytes, codec.ErrCorrupt)
	}
	return h, d.Err()
}

// salt returns what the checksums of a record start from. It ties them to a place too.
func (h head) salt(epoch uint64, offset int) uint32 {
	var seed [24]byte
	binary.LittleEndian.PutUint64(seed[0:], h.secret)
	binary.LittleEndian.PutUint64(seed[8:], epoch)
	binary.LittleEndian.PutUint64(seed[16:], uint64(offset))
	return codec.Checksum(0, seed[:])
}

// A record is one batch. Its header has a checksum of its own, which keeps the search
// for records linear.
type record struct {
	epoch uint64
	// number counts the records of an epoch, from 1.
	number uint64
	// first is the index of the first entry or, if there is none, of the next to come.
	first uint64
	body  []byte

	offset int
}

const headerBytes = 36

func (r *record) end() int { return r.offset + wholeBlocks(headerBytes+len(r.body)) }

// putHeader fills the bytes that come before a record's body.
func (h head) putHeader(header []byte, r *record) {
	salt := h.salt(r.epoch, r.offset)
	binary.LittleEndian.PutUint64(header[0:], r.epoch)
	binary.LittleEndian.PutUint64(header[8:], r.number)
	binary.LittleEndian.PutUint64(header[16:], r.first)
	binary.LittleEndian.PutUint32(header[24:], uint32(len(r.body)))
	binary.LittleEndian.PutUint32(header[28:], codec.Checksum(salt, r.body))
	binary.LittleEndian.PutUint32(header[32:], codec.Checksum(salt, header[:32]))
}

// recordAt returns the record that starts at an offset, if a sound one does.
func (h head) recordAt(file []byte, offset int) (r record, sound bool) {
	d := codec.NewDecoder(file[offset:])
	r = record{epoch: d.Fixed64(), number: d.Fixed64(), first: d.Fixed64(), offset: offset}
	bodyBytes := d.Fixed32()
	bodySum := d.Fixed32()
	salt := h.salt(r.epoch, offset)
	if r.number == 0 || d.Fixed32() != codec.Checksum(salt, file[offset:offset+32]) {
		return r, false
	}
	r.body = d.Take(uint64(bodyBytes))
	return r, d.Err() == nil && codec.Checksum(salt, r.body) == bodySum
}

// appendEntry leaves out the time of the append, which Raft has only for its metrics.
func appendEntry(body []byte, entry *raft.Log) []byte {
	body = codec.AppendUints(body, entry.Term, uint64(entry.Type))
	body = codec.AppendBytes(body, entry.Extensions)
	return codec.AppendBytes(body, entry.Data)
}

// maxEntryBytes is the most that appendEntry can take.
func maxEntryBytes(entry *raft.Log) int {
	return 4*binary.MaxVarintLen64 + len(entry.Extensions) + len(entry.Data)
}

func (r *record) entries() (entries []*raft.Log, err error) {
	d := codec.NewDecoder(r.body)
	for index := r.first; d.Len() > 0; index++ {
		entries = append(entries, &raft.Log{Index: index, Term: d.Uint(), Type: raft.LogType(d.Uint()), Extensions: d.Bytes(), Data: d.Bytes()})
	}
	return entries, d.Err()
}
