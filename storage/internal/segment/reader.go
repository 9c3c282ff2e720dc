package segment

import (
	"fmt"
	"slices"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Reader reads one file, lazily and through a cache. It is the rows.Loader of
// the file's root node.
type Reader struct {
	file  blockfile.Reader
	cache *cache.Cache
	// Index returns the file's index, which stays in memory once it is read.
	Index func() (*Index, error)
}

// Index is what a file says about itself.
type Index struct {
	Features    uint64
	Created     int64
	Samples     []Sample
	Catalogs    []rows.Node
	FilterBytes int

	filterOffset int64
	filter       []cache.Slot[[filterChunkBytes]byte]
}

// NewReader returns a reader. It does no I/O yet.
func NewReader(file blockfile.Reader, c *cache.Cache) *Reader {
	r := &Reader{file: file, cache: c}
	r.Index = sync.OnceValues(func() (*Index, error) {
		index := new(Index)
		err := file.Index(Format, func(d *codec.Decoder) { r.decodeIndex(d, index) })
		return index, err
	})
	return r
}

// Through returns a reader of the same file that fills another cache.
func (r *Reader) Through(c *cache.Cache) *Reader { return NewReader(r.file, c) }

func (r *Reader) decodeIndex(d *codec.Decoder, index *Index) {
	index.Features = d.Uint()
	index.Created = int64(d.Uint())
	index.filterOffset = int64(d.Uint())
	size := d.Uint()
	if size == 0 || size%bloom.BlockBytes != 0 || size > uint64(r.file.Size) {
		d.Fail("bad filter size")
		return
	}
	index.FilterBytes = int(size)
	index.filter = make([]cache.Slot[[filterChunkBytes]byte], (size-1)/filterChunkBytes+1)
	index.Samples = decodeSamples(d)
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		block := &catalogBlock{reader: r, extent: blockfile.DecodeExtent(d)}
		index.Catalogs = append(index.Catalogs, rows.Node{Summary: rows.DecodeSummary(d), Lazy: block})
	}
	if len(index.Catalogs) == 0 {
		d.Fail("no catalog")
	}
}

// Load implements rows.Loader.
func (r *Reader) Load(*rows.Node) ([]rows.Node, []rows.Row, error) {
	index, err := r.Index()
	return index.Catalogs, nil, err
}

// Leaf implements rows.Loader.
func (*Reader) Leaf() bool { return false }

// MayHold reports false only if no filtered row of the log has this timestamp and
// hash. It asks the filter and then the timestamps, and decompresses no values.
func (r *Reader) MayHold(log rows.LogID, ts, hash uint64) (bool, error) {
	index, err := r.Index()
	if err != nil {
		return false, err
	}
	offset := bloom.Offset(hash, index.FilterBytes)
	chunk, err := r.filterChunk(index, offset/filterChunkBytes)
	// Testing chunk, and not err, saves the cache miss of an implicit check for nil.
	if chunk == nil || !bloom.Probe(chunk[offset%filterChunkBytes:], hash) {
		return false, err
	}
	at := rows.Interval{Lo: ts, Hi: ts}
	catalogs := rows.Narrow(index.Catalogs, log, at)
	if len(catalogs) != 1 {
		return len(catalogs) > 1, nil
	}
	fragments, _, err := catalogs[0].Lazy.Load(&catalogs[0])
	fragments = rows.Narrow(fragments, log, at)
	if len(fragments) != 1 {
		return len(fragments) > 1, err
	}
	return fragments[0].Lazy.(*pageBlock).mayHold(&fragments[0], ts)
}

func (r *Reader) filterChunk(index *Index, i int) (*[filterChunkBytes]byte, error) {
	if chunk := index.filter[i].Get(); chunk != nil {
		return chunk, nil
	}
	data, err := r.file.Block(blockfile.Extent{
		Offset: index.filterOffset + int64(i)*(filterChunkBytes+codec.ChecksumBytes),
		Bytes:  int64(min(filterChunkBytes, index.FilterBytes-i*filterChunkBytes) + codec.ChecksumBytes),
	}, nil)
	if err != nil {
		return nil, err
	}
	chunk := new([filterChunkBytes]byte)
	copy(chunk[:], data)
	index.filter[i].Put(r.cache, chunk, filterChunkBytes)
	return chunk, nil
}

// Verify reads every block, and returns the file's summary and number of pages.
func (r *Reader) Verify() (summary rows.Summary, pages int, err error) {
	index, err := r.Index()
	if err != nil {
		return summary, 0, err
	}
	for i := range index.Catalogs {
		catalog := &index.Catalogs[i]
		summary.Extend(&catalog.Summary)
		fragments, _, err := catalog.Lazy.Load(catalog)
		for j := 0; err == nil && j < len(fragments); j++ {
			if fragments[j].Offset == 0 {
				pages++
			}
			_, _, err = fragments[j].Lazy.Load(&fragments[j])
		}
		if err != nil {
			return summary, 0, err
		}
	}
	for i := 0; err == nil && i < len(index.filter); i++ {
		_, err = r.filterChunk(index, i)
	}
	return summary, pages, err
}

// catalogBlock loads the fragments of some consecutive pages.
type catalogBlock struct {
	reader *Reader
	extent blockfile.Extent
	slot   cache.Slot[[]rows.Node]
}

func (*catalogBlock) Leaf() bool { return false }

func (b *catalogBlock) Load(n *rows.Node) ([]rows.Node, []rows.Row, error) {
	if cached := b.slot.Get(); cached != nil {
		return *cached, nil, nil
	}
	var fragments []rows.Node
	err := b.reader.file.Decode(b.extent, nil, func(d *codec.Decoder) {
		for more := true; more; more = d.Len() > 0 {
			fragments = b.decodePage(d, fragments, n.MaxSeq)
		}
	})
	if err != nil {
		return nil, nil, err
	}
	b.slot.Put(b.reader.cache, &fragments, cap(fragments)*rows.NodeBytes)
	return fragments, nil, nil
}

func (b *catalogBlock) decodePage(d *codec.Decoder, fragments []rows.Node, cleanSeq uint64) []rows.Node {
	n := rows.Node{Lazy: &pageBlock{reader: b.reader, extent: blockfile.DecodeExtent(d)}}
	n.MinSeq = cleanSeq
	n.MaxSeq = cleanSeq
	count := max(min(d.Count(), maxPageRows), 1)
	fragments = slices.Grow(fragments, count)
	for ; count > 0 && d.Err() == nil; count-- {
		decodeFragment(d, &n.Summary)
		if n.Count < 1 || n.Count > maxPageRows {
			d.Fail("bad row count")
		}
		fragments = append(fragments, n)
		n.Offset += int(n.Count)
	}
	return fragments
}

// pageBlock loads the rows of the fragments in one page.
type pageBlock struct {
	reader *Reader
	extent blockfile.Extent
	slot   cache.Slot[[]rows.Row]
}

func (*pageBlock) Leaf() bool { return true }

func (b *pageBlock) Load(n *rows.Node) ([]rows.Node, []rows.Row, error) {
	page, err := b.rows()
	if err != nil {
		return nil, nil, err
	}
	end := n.Offset + int(n.Count)
	if end > len(page) {
		err := fmt.Errorf("page is shorter than its catalog says: %w", codec.ErrCorrupt)
		return nil, nil, b.reader.file.Locate(b.extent.Offset, err)
	}
	return nil, page[n.Offset:end], nil
}

// mayHold looks for a timestamp in a fragment, unless its rows are cached anyway.
func (b *pageBlock) mayHold(n *rows.Node, ts uint64) (found bool, err error) {
	if b.slot.Get() != nil {
		return true, nil
	}
	scratch := pageScratches.Get().(*pageScratch)
	defer pageScratches.Put(scratch)
	err = b.reader.file.Decode(b.extent, scratch.block[:], func(d *codec.Decoder) {
		found = findTimestamp(d, scratch, n, ts)
	})
	return found, err
}

func (b *pageBlock) rows() ([]rows.Row, error) {
	if cached := b.slot.Get(); cached != nil {
		return *cached, nil
	}
	scratch := pageScratches.Get().(*pageScratch)
	defer pageScratches.Put(scratch)
	var page []rows.Row
	var bytes int
	err := b.reader.file.Decode(b.extent, scratch.block[:], func(d *codec.Decoder) {
		page, bytes = decodePage(d, scratch)
	})
	if err != nil {
		return nil, err
	}
	b.slot.Put(b.reader.cache, &page, bytes)
	return page, nil
}
