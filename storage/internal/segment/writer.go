// Package segment reads and writes segment files: immutable runs of rows, sorted
// by log, timestamp and value. docs/formats.md gives the byte layout.
//
// A file is a tree of rows.Node. Its index summarises catalog blocks, and a
// catalog block summarises fragments: the rows of one log in one page.
package segment

import (
	"encoding/binary"
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Format is the format of a segment file.
var Format = codec.Format{Magic: "TLSG", Version: 1}

const (
	// catalogFragments is the number of fragments that ends a catalog block.
	catalogFragments = 128
	// filterChunkBytes is the unit in which a filter is read and cached.
	filterChunkBytes = 4096
	// rowOverheadBytes is what a row counts towards a page beside its value.
	rowOverheadBytes = 8
)

// Options say how to write a file.
type Options struct {
	PageBytes   int
	Compression codec.Compression
	FilterBits  int   // for each filtered row
	Created     int64 // by the engine's clock
	// CleanSeq is a sequence past all rows, up to which tombstones were applied.
	CleanSeq uint64
}

// Writer writes files one after another, reusing its buffers.
type Writer struct {
	opts Options
	out  *blockfile.Writer

	page      []rows.Row
	values    []byte
	fragments []fragment // of the page

	catalog        []byte
	catalogCount   int
	catalogSummary rows.Summary

	index    []byte // the entries for the catalog blocks
	blocks   int
	summary  rows.Summary
	features uint64
	hashes   []uint64
	sampler  sampler

	entries, columns, block []byte
}

type fragment struct {
	log   rows.LogID
	start int
}

// NewWriter returns a writer that needs Start before its first row.
func NewWriter(opts Options) *Writer { return &Writer{opts: opts} }

// Start begins a file.
func (w *Writer) Start(out *blockfile.Writer) {
	w.out = out
	w.index = w.index[:0]
	w.blocks = 0
	w.hashes = w.hashes[:0]
	w.summary = rows.Summary{}
	w.features = 0
	w.sampler = sampler{}
	out.Header(Format)
}

// Rows returns the number of rows in the file so far.
func (w *Writer) Rows() int64 {
	return w.summary.Count + w.catalogSummary.Count + int64(len(w.page))
}

// Add appends a row that sorts after all before it. Only a filtered row can be
// found by Reader.MayHold. Errors wait in the blockfile.Writer.
func (w *Writer) Add(log rows.LogID, r *rows.Row, filtered bool) {
	if n := len(w.fragments); n == 0 || w.fragments[n-1].log != log {
		w.fragments = append(w.fragments, fragment{log, len(w.page)})
	}
	w.page = append(w.page, *r)
	w.values = append(w.values, r.Value...)
	w.sampler.observe(log, r, len(r.Value)+rowOverheadBytes)
	if filtered {
		if len(w.hashes) == cap(w.hashes) { // doubling copies far less than append would
			w.hashes = slices.Grow(w.hashes, len(w.hashes))
		}
		w.hashes = append(w.hashes, bloom.Hash(uint64(log), r.TS, r.Value))
	}
	if len(w.values)+len(w.page)*rowOverheadBytes >= w.opts.PageBytes || len(w.page) == maxPageRows {
		w.endPage()
	}
}

func (w *Writer) endPage() {
	if len(w.page) == 0 {
		return
	}
	var features uint64
	entries := w.entries[:0]
	var previous rows.Summary
	for i, f := range w.fragments {
		end := len(w.page)
		if i+1 < len(w.fragments) {
			end = w.fragments[i+1].start
		}
		s := rows.Summarize(f.log, w.page[f.start:end])
		s.MinSeq = w.opts.CleanSeq
		s.MaxSeq = w.opts.CleanSeq
		if s.MinExpiry != rows.Never {
			features |= hasExpiries
		}
		if s.Antis > 0 {
			features |= hasAntis
		}
		entries = appendFragment(entries, &s, &previous)
		w.catalogSummary.Extend(&s)
		previous = s
	}
	w.features |= features
	w.entries = entries
	w.columns = appendTimestamps(w.columns[:0], w.page)
	w.block = codec.AppendCompressed(w.block[:0], w.columns, w.opts.Compression)
	w.columns = appendColumns(w.columns[:0], w.page, features)
	w.block = codec.AppendCompressed(w.block, w.columns, w.opts.Compression)
	w.block = codec.AppendCompressed(w.block, w.values, w.opts.Compression)

	written := w.out.Block(w.block)
	w.catalog = written.Append(w.catalog)
	w.catalog = codec.AppendUints(w.catalog, uint64(len(w.fragments)))
	w.catalog = append(w.catalog, entries...)
	w.catalogCount += len(w.fragments)
	if w.catalogCount >= catalogFragments {
		w.endCatalog()
	}
	w.page = w.page[:0]
	w.values = w.values[:0]
	w.fragments = w.fragments[:0]
}

func appendFragment(buf []byte, s, previous *rows.Summary) []byte {
	buf = binary.AppendVarint(buf, int64(s.MinTS-previous.MinTS))
	return codec.AppendUints(buf, s.MaxTS-s.MinTS, uint64(s.FirstLog-previous.FirstLog),
		uint64(s.Count), uint64(s.Antis), rows.PackExpiry(s.MinExpiry), rows.PackExpiry(s.MaxExpiry))
}

// decodeFragment turns the summary of one fragment into that of the next.
func decodeFragment(d *codec.Decoder, s *rows.Summary) {
	s.MinTS += uint64(d.Int())
	s.MaxTS = s.MinTS + d.Uint()
	s.FirstLog += rows.LogID(d.Uint())
	s.Count = int64(d.Uint())
	s.Antis = int64(d.Uint())
	s.MinExpiry = rows.UnpackExpiry(d.Uint())
	s.MaxExpiry = rows.UnpackExpiry(d.Uint())
	s.LastLog = s.FirstLog
	s.FirstTS = s.MinTS
	s.LastTS = s.MaxTS
}

func (w *Writer) endCatalog() {
	if w.catalogCount == 0 {
		return
	}
	written := w.out.Block(w.catalog)
	w.index = written.Append(w.index)
	w.index = w.catalogSummary.Append(w.index)
	w.blocks++
	w.summary.Extend(&w.catalogSummary)
	w.catalog = w.catalog[:0]
	w.catalogCount = 0
	w.catalogSummary = rows.Summary{}
}

// Finish completes and syncs a file that has at least one row.
func (w *Writer) Finish() (rows.Summary, error) {
	w.endPage()
	w.endCatalog()
	filter := bloom.New(len(w.hashes) * w.opts.FilterBits / 8)
	for _, hash := range w.hashes {
		filter.Add(hash)
	}
	index := codec.AppendUints(nil, w.features, uint64(w.opts.Created), uint64(w.out.Size()), uint64(len(filter)))
	for chunk := range slices.Chunk(filter, filterChunkBytes) {
		w.out.Block(chunk)
	}
	index = appendSamples(index, w.sampler.samples)
	index = codec.AppendUints(index, uint64(w.blocks))
	index = append(index, w.index...)
	w.out.Index(index)
	return w.summary, w.out.Sync()
}
