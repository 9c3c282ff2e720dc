package bloom

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
)

// chunkBytes is the unit in which a filter on disk is read and cached.
const chunkBytes = 4096

// Write writes the filter, and appends to an index what Open needs to find it.
func (f Filter) Write(out *blockfile.Writer, index []byte) []byte {
	index = codec.AppendUints(index, uint64(out.Size()), uint64(len(f)))
	for chunk := range slices.Chunk(f, chunkBytes) {
		out.Block(chunk)
	}
	return index
}

// Stored is a filter in a file.
type Stored struct {
	file   blockfile.Reader
	cache  *cache.Cache
	start  int64
	bytes  int
	chunks []cache.Slot[[chunkBytes]byte]
}

// Open reads what Write appended to an index. It does no I/O.
func Open(file blockfile.Reader, c *cache.Cache, index *codec.Decoder) *Stored {
	start := int64(index.Uint())
	size := index.Uint()
	if size == 0 || size%BlockBytes != 0 || size > uint64(file.Size) {
		index.Fail("bad filter size")
		return nil
	}
	chunks := make([]cache.Slot[[chunkBytes]byte], (size-1)/chunkBytes+1)
	return &Stored{file: file, cache: c, start: start, bytes: int(size), chunks: chunks}
}

// MayHold reports false only for a hash that was never added.
func (s *Stored) MayHold(hash uint64) (bool, error) {
	block, err := s.Block(hash)
	return err == nil && Probe(block, hash), err
}

// Block returns what Probe needs for a hash, and does not read from it.
func (s *Stored) Block(hash uint64) ([]byte, error) {
	at := offset(hash, s.bytes)
	slot := &s.chunks[at/chunkBytes]
	if chunk := slot.Get(); chunk != nil {
		return chunk[at%chunkBytes:], nil
	}
	data, err := s.read(at / chunkBytes)
	if err != nil {
		return nil, err
	}
	chunk := new([chunkBytes]byte)
	copy(chunk[:], data)
	slot.Put(s.cache, chunk, chunkBytes)
	return chunk[at%chunkBytes:], nil
}

func (s *Stored) read(chunk int) ([]byte, error) {
	return s.file.Block(blockfile.Extent{
		Offset: s.start + int64(chunk)*(chunkBytes+codec.ChecksumBytes),
		Bytes:  int64(min(chunkBytes, s.bytes-chunk*chunkBytes) + codec.ChecksumBytes),
	}, nil)
}

// ReadAll returns the whole filter.
func (s *Stored) ReadAll() (Filter, error) {
	f := make(Filter, 0, s.bytes)
	for chunk := range s.chunks {
		data, err := s.read(chunk)
		if err != nil {
			return nil, err
		}
		f = append(f, data...)
	}
	return f, nil
}
