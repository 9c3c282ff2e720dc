// Package bloom is a blocked Bloom filter. All the bits of an item
// lie in one block, so a probe touches one cache line, and a filter on disk can
// be read in parts. The hash and the layout belong to the file formats.
package bloom

import (
	"encoding/binary"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// BlockBytes is the size of a block: eight words, with one bit set in each.
const BlockBytes = 64

// Hash identifies an entry.
func Hash(log, ts uint64, value []byte) uint64 {
	return mix(xxhash.Sum64(value) ^ mix(ts+mix(log)))
}

// HashLog identifies a log by its id.
func HashLog(log uint64) uint64 { return mix(log) }

// HashKey identifies a log by its key.
func HashKey(key []byte) uint64 { return mix(xxhash.Sum64(key)) }

// mix is the finalizer of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Filter is a whole number of blocks.
type Filter []byte

// New returns an empty filter of at least so many bytes.
func New(bytes int) Filter { return make(Filter, (bytes/BlockBytes+1)*BlockBytes) }

// offset returns where the block of a hash starts, in a filter of that size.
func offset(hash uint64, filterBytes int) int {
	block, _ := bits.Mul64(hash, uint64(filterBytes/BlockBytes))
	return int(block) * BlockBytes
}

// Of returns a filter of some hashes, with so many bits for each.
func Of(hashes []uint64, bits int) Filter {
	f := New(len(hashes) * bits / 8)
	for _, hash := range hashes {
		f.Add(hash)
	}
	return f
}

// Add records a hash.
func (f Filter) Add(hash uint64) {
	block := (*[BlockBytes]byte)(f[offset(hash, len(f)):])
	picks := mix(hash)
	for at := 0; at <= BlockBytes-8; at += 8 {
		word := block[at : at+8]
		binary.LittleEndian.PutUint64(word, binary.LittleEndian.Uint64(word)|1<<(picks&63))
		picks >>= 6
	}
}

// MayHold reports false only for a hash that was never added.
func (f Filter) MayHold(hash uint64) bool { return Probe(f[offset(hash, len(f)):], hash) }

// Probe is MayHold for data that starts with the hash's block. It has no early
// exit, so that the processor can wait for several filters' cache lines at once.
func Probe(data []byte, hash uint64) bool {
	block := (*[BlockBytes]byte)(data)
	all := uint64(1)
	picks := mix(hash)
	for at := 0; at <= BlockBytes-8; at += 8 {
		all &= binary.LittleEndian.Uint64(block[at:at+8]) >> (picks & 63)
		picks >>= 6
	}
	return all != 0
}
