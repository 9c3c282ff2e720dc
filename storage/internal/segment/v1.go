package segment

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// The optional columns of a page in version 1, which is read and no longer written.
const (
	hasExpiriesV1 = 1 << iota
	hasAntisV1
)

func (r *Reader) decodeIndexV1(d *codec.Decoder, index *Index) {
	d.Uint() // the features of all pages
	d.Uint() // when the file was written
	index.rowFilter = bloom.Open(r.file, r.cache, d)
	index.Samples = make([]Sample, d.Count())
	var s Sample
	for i := range index.Samples {
		s.Log += rows.LogID(d.Uint())
		s.Expiry = rows.UnpackExpiry(d.Uint())
		s.TS += uint64(d.Int())
		index.Samples[i] = s
	}
	index.catalogs = make([]rows.Node, d.Count())
	for i := range index.catalogs {
		extent := blockfile.DecodeExtent(d)
		summary := rows.DecodeSummaryV1(d)
		index.catalogs[i] = rows.Node{Summary: summary, Loader: &catalog{reader: r, extent: extent, cleanSeq: summary.MaxSeq}}
	}
}

// decodeV1 joins the summaries of each page's fragments into one.
func (c *catalog) decodeV1(d *codec.Decoder) (pages []rows.Node) {
	for d.Len() > 0 {
		loader := &pageLoader{reader: c.reader}
		loader.extent = blockfile.DecodeExtent(d)
		loader.fragments = make([]Fragment, min(d.Count(), maxPageRows))
		var page, fragment rows.Summary
		for i := range loader.fragments {
			decodeFragmentV1(d, &fragment)
			page.Extend(&fragment)
			loader.rows = int(page.Count)
			loader.fragments[i] = Fragment{fragment.First.Log, loader.rows}
		}
		page.SetClean(c.cleanSeq)
		pages = append(pages, rows.Node{Summary: page, Loader: loader})
	}
	return pages
}

// decodeFragmentV1 turns the summary of one fragment into that of the next.
func decodeFragmentV1(d *codec.Decoder, s *rows.Summary) {
	s.MinTS += uint64(d.Int())
	s.MaxTS = s.MinTS + d.Uint()
	log := s.First.Log + rows.LogID(d.Uint())
	s.First = rows.Key{Log: log, Place: rows.Place{TS: s.MinTS}}
	s.Last = rows.Key{Log: log, Place: rows.Place{TS: s.MaxTS}}
	s.Count = int64(d.Uint())
	s.Antis = int64(d.Uint())
	s.MinExpiry = rows.UnpackExpiry(d.Uint())
	s.MaxExpiry = rows.UnpackExpiry(d.Uint())
	if s.Count < 1 || s.Count > maxPageRows {
		d.Fail("bad row count")
	}
}

// decodeKeysV1 leaves the lengths of the values in pd.column.
func (pd *pageDecoder) decodeKeysV1(d *codec.Decoder, h *pageHeader, p *Page) {
	pd.features = 0
	p.Fragments = append(p.Fragments[:0], h.fragments...)
	p.Rows = slices.Grow(p.Rows[:0], h.rows)[:h.rows]
	pd.part = d.Decompress(pd.part)
	in := codec.NewDecoder(pd.part)
	var ts uint64
	for i := range p.Rows {
		if step := in.Uint(); step > 0 {
			ts += step - 1
		} else {
			ts += uint64(in.Int())
		}
		p.Rows[i] = rows.Row{Place: rows.Place{TS: ts}, Expiry: rows.Never}
	}
	if in.Finish() != nil {
		d.Fail("page timestamps are malformed")
	}
	pd.part = d.Decompress(pd.part)
	in = codec.NewDecoder(pd.part)
	pd.decodeColumnsV1(in, p.Rows)
	if in.Finish() != nil {
		d.Fail("page columns are malformed")
	}
}

func (pd *pageDecoder) decodeColumnsV1(d *codec.Decoder, page []rows.Row) {
	count := d.Uint()
	features := d.Uint()
	if count != uint64(len(page)) || features&^(hasExpiriesV1|hasAntisV1) != 0 {
		d.Fail("page does not match its catalog")
	}
	lengths := *d
	pd.decodeColumn(d, len(page))
	for i, seq := range pd.decodeDeltas(d, len(page)) {
		page[i].Seq = seq
	}
	instants := pd.decodeDeltas(d, len(page))
	for i := 0; i < len(page) && features&hasExpiriesV1 != 0; i++ {
		if ttl := d.Uint(); ttl != 0 {
			page[i].Expiry = int64(instants[i] + ttl)
		}
	}
	for i := 0; i < len(page) && features&hasAntisV1 != 0; i++ {
		if d.Bool() {
			page[i].Flags = rows.Anti
		}
	}
	pd.decodeColumn(&lengths, len(page))
}

func (pd *pageDecoder) decodeValuesV1(d *codec.Decoder, p *Page, scratch []byte) []byte {
	values := d.Decompress(scratch)
	rest := values
	for i, n := range pd.column {
		if n > uint64(len(rest)) {
			d.Fail("value past the end of its page")
			break
		}
		p.Rows[i].Value = rest[:n:n]
		rest = rest[n:]
	}
	return values
}
