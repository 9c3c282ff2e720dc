package segment

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Scanner walks the pages of a file once, forwards, and decodes each only as far as
// it is asked to. It holds one page at a time, and uses no shared cache.
type Scanner struct {
	reader   *Reader
	index    *Index
	from     rows.Key
	catalogs []rows.Node // still to read
	pages    []rows.Node // from the current one to the end of its catalog

	progress progress
	decoder  pageDecoder
	rest     codec.Decoder
	page     Page
	values   []byte
}

// progress says how much of the current page has been read.
type progress int

const (
	unread progress = iota
	blockRead
	keysDecoded
	valuesDecoded
)

// Scan returns a scanner before the first page that can hold a key at or after from.
func (r *Reader) Scan(from rows.Key) (*Scanner, error) {
	private := NewReader(r.file, r.version, cache.Unbounded())
	index, err := private.Index()
	if err != nil {
		return nil, err
	}
	s := &Scanner{reader: private, index: index, from: from, catalogs: index.catalogs}
	return s, nil
}

// Index returns the file's index.
func (s *Scanner) Index() *Index { return s.index }

// Next moves to the next page, and reports whether there is one.
func (s *Scanner) Next() (bool, error) {
	s.progress = unread
	s.pages = s.skipEarly(s.pages[min(1, len(s.pages)):])
	for len(s.pages) == 0 {
		s.catalogs = s.skipEarly(s.catalogs)
		if len(s.catalogs) == 0 {
			return false, nil
		}
		pages, err := s.catalogs[0].Loader.(*catalog).read()
		if err != nil {
			return false, err
		}
		s.catalogs = s.catalogs[1:]
		s.pages = s.skipEarly(pages)
	}
	return true, nil
}

func (s *Scanner) skipEarly(nodes []rows.Node) []rows.Node {
	for len(nodes) > 0 && nodes[0].Last.Less(s.from) {
		nodes = nodes[1:]
	}
	return nodes
}

// Summary describes the current page.
func (s *Scanner) Summary() *rows.Summary { return &s.pages[0].Summary }

// Bytes returns the size of the current page on disk.
func (s *Scanner) Bytes() int64 { return s.header().extent.Bytes }

func (s *Scanner) header() *pageHeader { return &s.pages[0].Loader.(*pageLoader).pageHeader }

func (s *Scanner) block() ([]byte, error) {
	if s.progress == unread {
		block, err := s.reader.readBlock(s.header(), &s.decoder)
		if err != nil {
			return nil, err
		}
		s.rest = *codec.NewDecoder(block)
		s.progress = blockRead
	}
	return s.decoder.block, nil
}

// Page decodes the current page, which is valid until Next. Asking for it again with
// its values adds them to the same rows.
func (s *Scanner) Page(detail rows.Detail) (*Page, error) {
	if s.progress == valuesDecoded {
		return &s.page, nil
	}
	_, err := s.block()
	if err == nil && s.progress == blockRead {
		err = s.reader.decodeKeys(s.header(), &s.decoder, &s.rest, &s.page)
		s.progress = keysDecoded
	}
	if err == nil && s.progress == keysDecoded && detail == rows.WithValues {
		s.values, err = s.reader.decodeValues(s.header(), &s.decoder, &s.rest, &s.page, s.values)
		s.progress = valuesDecoded
	}
	return &s.page, err
}

// Verify reads every block, and returns the file's summary and number of pages.
func (r *Reader) Verify() (summary rows.Summary, pages int, err error) {
	s, err := r.Scan(rows.Key{})
	if err != nil {
		return summary, 0, err
	}
	more, err := s.Next()
	for ; more && err == nil; more, err = s.Next() {
		if _, err := s.Page(rows.WithValues); err != nil {
			return summary, 0, err
		}
		pages++
	}
	for _, filter := range []*bloom.Stored{s.index.rowFilter, s.index.logFilter} {
		if err == nil && filter != nil {
			_, err = filter.ReadAll()
		}
	}
	if err == nil && s.index.dictionary.Bytes > 0 {
		_, err = s.reader.loadDictionary()
	}
	return s.index.summary, pages, err
}
