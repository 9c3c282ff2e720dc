// Package segment reads and writes segment files: immutable runs of rows, sorted
// by log and then by rows.Compare. docs/formats.md gives the byte layout.
//
// A file is a tree of rows.Node. Its index summarises catalog blocks, and a catalog
// block summarises pages. All pages come first, so that they can be kept apart from
// what leads to them.
package segment

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Format is the format of a segment file.
var Format = codec.Format{Magic: "TLSG", Version: 2}

const (
	// catalogPages is the number of pages that ends a catalog block.
	catalogPages = 64
	// logFilterBits lets one read in a hundred open a page that lacks its log.
	logFilterBits = 10
)

// Options say how to write a file.
type Options struct {
	PageBytes int
	Effort    press.Effort
	// CleanSeq is a sequence past all rows, up to which tombstones were applied.
	CleanSeq uint64
}

// rowFilterBits is higher on the write path, where a late insert has many files to probe.
func (o *Options) rowFilterBits() int {
	if o.Effort == press.Quick {
		return 16
	}
	return 11
}

// Writer writes files one after another, reusing its buffers. Errors wait in the
// blockfile.Writer.
type Writer struct {
	opts  Options
	pager pager
	draft

	rowHashes, logHashes []uint64
	block, scratch       []byte
}

// draft is the file that is being written.
type draft struct {
	out     *blockfile.Writer
	rows    int64
	lastLog rows.LogID

	dictionary     *press.Dictionary
	withDictionary func(buf, raw []byte) []byte
	mayDraw        bool // a dictionary
	held           []heldPage
	heldBytes      int

	catalogs       []draftCatalog
	lastPage       rows.Summary
	samples, antis sampler
	inherited      *inheritance
}

type draftCatalog struct {
	entries []byte
	pages   int
	summary rows.Summary
}

// NewWriter returns a writer that needs Start before its first row.
func NewWriter(opts Options) *Writer {
	w := &Writer{opts: opts}
	w.pager = pager{sizes: sizesFor(opts.PageBytes, opts.Effort), emit: w.addPage}
	return w
}

// Start begins a file.
func (w *Writer) Start(out *blockfile.Writer) {
	w.draft = draft{out: out, mayDraw: w.opts.Effort != press.Quick && w.opts.PageBytes >= minDictionaryBytes}
	w.rowHashes = w.rowHashes[:0]
	w.logHashes = w.logHashes[:0]
	out.Header(Format)
}

// Rows returns the number of rows that Add has put in the file.
func (w *Writer) Rows() int64 { return w.rows }

// Add appends a row that sorts after all before it. Only a filtered row goes into the
// filter of rows.
func (w *Writer) Add(log rows.LogID, r *rows.Row, filtered bool) {
	if log != w.lastLog {
		w.logHashes = append(w.logHashes, bloom.HashLog(uint64(log)))
		w.lastLog = log
	}
	if filtered {
		if len(w.rowHashes) == cap(w.rowHashes) { // doubling copies far less than append would
			w.rowHashes = slices.Grow(w.rowHashes, len(w.rowHashes))
		}
		w.rowHashes = append(w.rowHashes, bloom.Hash(uint64(log), r.TS, r.Value))
	}
	if !w.samples.skips(len(r.Value) + rowOverheadBytes) {
		w.samples.take(Sample{Key: rows.Key{Log: log, Place: r.Place}, Expiry: r.Expiry})
	}
	w.sampleIfAnti(log, r)
	w.rows++
	w.pager.add(log, r)
}

func (w *Writer) sampleIfAnti(log rows.LogID, r *rows.Row) {
	if r.IsAnti() && !w.antis.skips(firstGapBytes) {
		w.antis.take(Sample{Key: rows.Key{Log: log, Place: r.Place}, Expiry: r.Expiry, T: r.Seq >> rows.PositionBits})
	}
}

// addPage writes a page, or holds it back until there is enough to draw a dictionary from.
func (w *Writer) addPage(p *Page, values []byte, small bool) {
	w.block = p.appendKeys(w.block[:0], &w.scratch, w.opts.Effort)
	if w.opts.Effort == press.Thorough {
		var areLines bool
		values, areLines = asLines(values)
		if areLines {
			w.block[0] |= valuesAreLines
		}
	}
	page := heldPage{keys: w.block, values: values, summary: p.summary(), small: small}
	if !w.mayDraw || !small && len(w.held) == 0 {
		w.block = w.writePage(&page)
		return
	}
	page.keys = slices.Clone(page.keys)
	page.values = slices.Clone(values)
	w.held = append(w.held, page)
	w.heldBytes += len(page.keys) + len(values)
	if w.heldBytes >= sampleFactor*w.dictionaryBytes() {
		w.writeHeld()
	}
}

func (w *Writer) dictionaryBytes() int { return min(w.opts.PageBytes, maxDictionaryBytes) }

func (w *Writer) writeHeld() {
	if dictionary := drawDictionary(w.held, w.dictionaryBytes()); dictionary != nil {
		w.useDictionary(dictionary)
	}
	for i := range w.held {
		w.writePage(&w.held[i])
	}
	w.held = nil
	w.heldBytes = 0
}

func (w *Writer) useDictionary(dictionary *press.Dictionary) {
	w.dictionary = dictionary
	w.withDictionary = dictionary.Appender(w.opts.Effort)
	w.mayDraw = false
}

// writePage completes the block that the page's keys begin, and returns it.
func (w *Writer) writePage(p *heldPage) (block []byte) {
	if p.small && w.dictionary != nil {
		p.keys[0] |= usesDictionary
		block = w.withDictionary(p.keys, p.values)
	} else {
		block = w.opts.Effort.Append(p.keys, p.values)
	}
	w.writeBlock(block, &p.summary)
	return block
}

func (w *Writer) writeBlock(block []byte, summary *rows.Summary) {
	written := w.out.Block(block)
	if n := len(w.catalogs); n == 0 || w.catalogs[n-1].pages == catalogPages {
		w.catalogs = append(w.catalogs, draftCatalog{entries: codec.AppendUints(nil, uint64(written.Offset))})
		w.lastPage = rows.Summary{}
	}
	c := &w.catalogs[len(w.catalogs)-1]
	c.entries = codec.AppendUints(c.entries, uint64(written.Bytes))
	c.entries = summary.Append(c.entries, &w.lastPage)
	c.pages++
	c.summary.Extend(summary)
	w.lastPage = *summary
}

// Finish completes and syncs a file that has at least one row.
func (w *Writer) Finish() (summary rows.Summary, err error) {
	w.pager.flush()
	w.writeHeld()
	index := codec.AppendUints(nil, w.opts.CleanSeq, uint64(len(w.catalogs)))
	var previous rows.Summary
	for _, c := range w.catalogs {
		written := w.out.Block(c.entries)
		index = written.Append(index)
		index = c.summary.Append(index, &previous)
		summary.Extend(&c.summary)
		previous = c.summary
	}
	summary.SetClean(w.opts.CleanSeq)

	var dictionary blockfile.Extent
	if w.dictionary != nil {
		dictionary = w.out.Block(w.opts.Effort.Append(nil, w.dictionary.Text()))
	}
	index = dictionary.Append(index)

	described := w.inherited
	if described == nil {
		described = &inheritance{
			rows:      w.rows,
			rowFilter: bloom.Of(w.rowHashes, w.opts.rowFilterBits()),
			logFilter: bloom.Of(w.logHashes, logFilterBits),
			samples:   w.samples.samples,
		}
	}
	index = codec.AppendUints(index, uint64(described.rows))
	index = described.rowFilter.Write(w.out, index)
	index = described.logFilter.Write(w.out, index)
	index = appendSamples(index, described.samples)
	index = appendSamples(index, w.antis.samples)
	w.out.Index(w.opts.Effort.Append(nil, index))
	return summary, w.out.Sync()
}
