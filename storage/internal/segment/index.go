package segment

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Roughly the memory that a sample takes, and a catalog or a page with its node.
const (
	sampleBytes = 40
	loaderBytes = rows.NodeBytes + 112
)

// Index is what a file says about itself.
type Index struct {
	Samples, AntiSamples []Sample

	summary       rows.Summary
	catalogs      []rows.Node
	dictionary    blockfile.Extent
	describedRows int64
	rowFilter     *bloom.Stored
	logFilter     *bloom.Stored // nil in version 1
}

// Index returns the file's index.
func (r *Reader) Index() (*Index, error) {
	if cached := r.index.Get(); cached != nil {
		return cached, nil
	}
	index := new(Index)
	err := r.file.Index(func(d *codec.Decoder) {
		if r.version == 1 {
			r.decodeIndexV1(d, index)
		} else {
			r.decodeIndex(d, index)
		}
		if len(index.catalogs) == 0 {
			d.Fail("no catalog")
		}
	})
	if err != nil {
		return nil, err
	}
	for i := range index.catalogs {
		index.summary.Extend(&index.catalogs[i].Summary)
	}
	r.index.Put(r.cache, index, cap(index.catalogs)*loaderBytes+(len(index.Samples)+len(index.AntiSamples))*sampleBytes)
	return index, nil
}

func (r *Reader) decodeIndex(packed *codec.Decoder, index *Index) {
	d := codec.NewDecoder(packed.Decompress(nil))
	var summary rows.Summary
	summary.SetClean(d.Uint())
	index.catalogs = make([]rows.Node, d.Count())
	for i := range index.catalogs {
		c := &catalog{reader: r, extent: blockfile.DecodeExtent(d), cleanSeq: summary.MaxSeq}
		summary.DecodeNext(d)
		index.catalogs[i] = rows.Node{Summary: summary, Loader: c}
	}
	index.dictionary = blockfile.DecodeExtent(d)
	index.describedRows = int64(d.Uint())
	index.rowFilter = bloom.Open(r.file, r.cache, d)
	index.logFilter = bloom.Open(r.file, r.cache, d)
	index.Samples = decodeSamples(d)
	index.AntiSamples = decodeSamples(d)
	if d.Finish() != nil {
		packed.Fail("index is malformed")
	}
}

// catalog loads the nodes of some consecutive pages.
type catalog struct {
	reader   *Reader
	extent   blockfile.Extent
	cleanSeq uint64
	slot     cache.Slot[[]rows.Node]
}

func (*catalog) IsPage() bool { return false }

func (c *catalog) Load(rows.LogID, rows.Detail) ([]rows.Node, []rows.Row, error) {
	if cached := c.slot.Get(); cached != nil {
		return *cached, nil, nil
	}
	pages, err := c.read()
	if err != nil {
		return nil, nil, err
	}
	c.slot.Put(c.reader.cache, &pages, cap(pages)*loaderBytes+int(c.extent.Bytes))
	return pages, nil, nil
}

func (c *catalog) read() (pages []rows.Node, err error) {
	err = c.reader.file.Decode(c.extent, nil, func(d *codec.Decoder) {
		if c.reader.version == 1 {
			pages = c.decodeV1(d)
		} else {
			pages = c.decode(d)
		}
		if len(pages) == 0 || slices.ContainsFunc(pages, func(n rows.Node) bool { return n.Count < 1 || n.Count > maxPageRows }) {
			d.Fail("bad row count")
		}
	})
	return pages, err
}

func (c *catalog) decode(d *codec.Decoder) []rows.Node {
	pages := make([]rows.Node, 0, min(catalogPages, d.Len()/8))
	var summary rows.Summary
	summary.SetClean(c.cleanSeq)
	extent := blockfile.Extent{Offset: int64(d.Uint())}
	for d.Len() > 0 {
		extent = blockfile.Extent{Offset: extent.Offset + extent.Bytes, Bytes: int64(d.Uint())}
		summary.DecodeNext(d)
		header := pageHeader{extent: extent, firstLog: summary.First.Log, firstTS: summary.First.TS, rows: int(summary.Count)}
		pages = append(pages, rows.Node{Summary: summary, Loader: &pageLoader{reader: c.reader, pageHeader: header}})
	}
	return pages
}
