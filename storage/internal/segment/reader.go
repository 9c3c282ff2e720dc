package segment

import (
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Reader reads one file, lazily and through a cache. It is the rows.Loader of
// the file's root node.
type Reader struct {
	file    blockfile.Reader
	version uint32
	cache   *cache.Cache

	index      cache.Slot[Index]
	dictionary cache.Slot[press.Dictionary]
}

// NewReader returns a reader of a file in some version of the Format. It does no I/O yet.
func NewReader(file blockfile.Reader, version uint32, c *cache.Cache) *Reader {
	return &Reader{file: file, version: version, cache: c}
}

// Load implements rows.Loader.
func (r *Reader) Load(log rows.LogID, _ rows.Detail) ([]rows.Node, []rows.Row, error) {
	index, err := r.Index()
	if err != nil {
		return nil, nil, err
	}
	if index.logFilter != nil && !index.summary.OneLog() {
		if may, err := index.logFilter.MayHold(bloom.HashLog(uint64(log))); !may {
			return nil, nil, err
		}
	}
	return index.catalogs, nil, nil
}

// IsPage implements rows.Loader.
func (*Reader) IsPage() bool { return false }

// FilterBlock returns the part of the filter of rows that bloom.Probe needs for a hash.
func (r *Reader) FilterBlock(hash uint64) ([]byte, error) {
	index, err := r.Index()
	if err != nil {
		return nil, err
	}
	return index.rowFilter.Block(hash)
}

// MayHold reports false only if no row has this key. It decompresses no values.
func (r *Reader) MayHold(k rows.Key) (bool, error) {
	index, err := r.Index()
	if err != nil {
		return false, err
	}
	at := rows.Interval{Lo: k.Place, Hi: k.Place}
	catalogs := rows.Narrow(index.catalogs, k.Log, at)
	if len(catalogs) != 1 {
		return len(catalogs) > 1, nil
	}
	pages, _, err := catalogs[0].Load(k.Log, rows.WithoutValues)
	pages = rows.Narrow(pages, k.Log, at)
	if len(pages) != 1 {
		return len(pages) > 1, err
	}
	return pages[0].Loader.(*pageLoader).mayHold(k)
}

func (r *Reader) loadDictionary() (*press.Dictionary, error) {
	if cached := r.dictionary.Get(); cached != nil {
		return cached, nil
	}
	index, err := r.Index()
	if err != nil {
		return nil, err
	}
	var dictionary *press.Dictionary
	err = r.file.Decode(index.dictionary, nil, func(d *codec.Decoder) {
		dictionary = press.NewDictionary(d.Decompress(nil))
		if dictionary == nil {
			d.Fail("bad dictionary size")
		}
	})
	if err != nil {
		return nil, err
	}
	r.dictionary.Put(r.cache, dictionary, cap(dictionary.Text()))
	return dictionary, nil
}

// pageHeader is what a catalog says about a page that is needed to decode it.
type pageHeader struct {
	extent    blockfile.Extent
	firstLog  rows.LogID
	firstTS   uint64
	rows      int
	fragments []Fragment // in version 1
}

// readBlock verifies a page's block, which stays valid until the decoder reads another.
func (r *Reader) readBlock(h *pageHeader, pd *pageDecoder) ([]byte, error) {
	block, err := r.file.Block(h.extent, pd.block)
	if err == nil {
		pd.block = block
	}
	return block, err
}

// decodeKeys fills a page with rows that lack their values. It leaves d at those.
func (r *Reader) decodeKeys(h *pageHeader, pd *pageDecoder, d *codec.Decoder, p *Page) error {
	if r.version == 1 {
		pd.decodeKeysV1(d, h, p)
	} else {
		pd.decodeTimestamps(d, h, p)
		pd.decodeColumns(d, p)
	}
	return r.file.Locate(h.extent.Offset, d.Err())
}

// decodeValues follows decodeKeys. It returns the memory that holds the values, which
// is scratch if they fit there.
func (r *Reader) decodeValues(h *pageHeader, pd *pageDecoder, d *codec.Decoder, p *Page, scratch []byte) (values []byte, err error) {
	var dictionary *press.Dictionary
	if pd.features&usesDictionary != 0 {
		if dictionary, err = r.loadDictionary(); err != nil {
			return nil, err
		}
	}
	if r.version == 1 {
		values = pd.decodeValuesV1(d, p, scratch)
	} else {
		values = pd.decodeValues(d, p, dictionary, scratch)
	}
	return values, r.file.Locate(h.extent.Offset, d.Finish())
}

// pageScratch holds the parts of a page that are not needed once it is decoded.
type pageScratch struct {
	decoder pageDecoder
	page    Page
}

var pageScratches = sync.Pool{New: func() any { return new(pageScratch) }}

// pageLoader loads the rows of one page.
type pageLoader struct {
	pageHeader
	reader      *Reader
	whole, keys cache.Slot[Page]
}

func (*pageLoader) IsPage() bool { return true }

func (l *pageLoader) Load(log rows.LogID, detail rows.Detail) (_ []rows.Node, _ []rows.Row, err error) {
	p := l.whole.Get()
	if p == nil && detail == rows.WithoutValues {
		p = l.keys.Get()
	}
	if p == nil {
		if p, err = l.read(detail); err != nil {
			return nil, nil, err
		}
	}
	return nil, p.of(log), nil
}

func (l *pageLoader) read(detail rows.Detail) (*Page, error) {
	scratch := pageScratches.Get().(*pageScratch)
	defer pageScratches.Put(scratch)
	block, err := l.reader.readBlock(&l.pageHeader, &scratch.decoder)
	if err != nil {
		return nil, err
	}
	p := new(Page)
	d := codec.NewDecoder(block)
	if err := l.reader.decodeKeys(&l.pageHeader, &scratch.decoder, d, p); err != nil {
		return nil, err
	}
	bytes := loaderBytes + cap(p.Rows)*rows.RowBytes + cap(p.Fragments)*fragmentBytes
	if detail == rows.WithoutValues {
		l.keys.Put(l.reader.cache, p, bytes)
		return p, nil
	}
	values, err := l.reader.decodeValues(&l.pageHeader, &scratch.decoder, d, p, nil)
	if err != nil {
		return nil, err
	}
	l.whole.Put(l.reader.cache, p, bytes+cap(values))
	return p, nil
}

// mayHold looks for a timestamp, unless the page is cached anyway. It caches nothing,
// since it mostly follows a filter's false alarm.
func (l *pageLoader) mayHold(k rows.Key) (bool, error) {
	if l.whole.Get() != nil || l.reader.version == 1 {
		return true, nil
	}
	scratch := pageScratches.Get().(*pageScratch)
	defer pageScratches.Put(scratch)
	block, err := l.reader.readBlock(&l.pageHeader, &scratch.decoder)
	if err != nil {
		return false, err
	}
	d := codec.NewDecoder(block)
	scratch.decoder.decodeTimestamps(d, &l.pageHeader, &scratch.page)
	if d.Err() != nil {
		return false, l.reader.file.Locate(l.extent.Offset, d.Err())
	}
	return len(rows.Clip(scratch.page.of(k.Log), rows.Times(k.TS, k.TS))) > 0, nil
}
