package segment

import (
	"sort"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// rowOverheadBytes is what a row counts towards a page beside its value.
	rowOverheadBytes = 8
	// The last pages of fewLogs stay in the cache, so their newest rows need no small ones.
	fewLogs = 16
)

// pageSizes are in bytes before compression.
type pageSizes struct {
	// small pages hold small logs, and the newest rows of the others.
	small int
	// A log is dense once it has this much in one file. It then gets large pages.
	dense, large int
}

func sizesFor(pageBytes int, effort press.Effort) pageSizes {
	switch effort {
	case press.Light: // with a dictionary, S2 does as well on a page of any size
		return pageSizes{small: max(pageBytes/32, 1), dense: 8 * pageBytes, large: pageBytes}
	case press.Thorough:
		return pageSizes{small: max(pageBytes/8, 1), dense: pageBytes, large: 4 * pageBytes}
	}
	return pageSizes{small: max(pageBytes/16, 1), dense: 8 * pageBytes, large: pageBytes}
}

// pager cuts rows into pages that fit the reads of their logs. Most reads are of a
// few rows, and decode a whole page for them, so a page holds either several whole
// small logs or about an eighth of a larger one.
type pager struct {
	sizes pageSizes
	// emit gets a page whose rows lack their values, and the encoding of those.
	emit func(p *Page, values []byte, small bool)

	staged Page
	values []byte
	ends   []int // in values, for each staged row
	done   int   // staged rows that have been emitted

	log      rows.LogID // of the last row
	logStart int        // its first staged row
	dense    bool
	logs     int // so far
	page     Page
}

func (p *pager) add(log rows.LogID, r *rows.Row) {
	if log != p.log {
		p.endLog()
		p.log = log
		p.logs++
	}
	p.staged.Add(log, r)
	p.staged.Rows[len(p.ends)].Value = nil
	p.values = codec.AppendBytes(p.values, r.Value)
	p.ends = append(p.ends, len(p.values))
	bytes := p.bytes(p.logStart, len(p.ends))
	p.dense = p.dense || bytes >= p.sizes.dense
	// Some rows are held back, in case they are the log's newest.
	if p.dense && bytes >= p.sizes.large+p.sizes.small {
		p.emitUpTo(p.logStart, true)
		for p.bytes(p.done, len(p.ends)) >= p.sizes.large+p.sizes.small {
			p.emitUpTo(p.after(p.sizes.large), false)
		}
		p.discardEmitted()
	}
}

func (p *pager) offset(row int) int {
	if row == 0 {
		return 0
	}
	return p.ends[row-1]
}

func (p *pager) bytes(from, to int) int {
	return p.offset(to) - p.offset(from) + (to-from)*rowOverheadBytes
}

// after returns the row that ends a page of so many bytes, or the end of the staged ones.
func (p *pager) after(bytes int) int {
	return p.done + sort.Search(len(p.ends)-p.done, func(n int) bool { return p.bytes(p.done, p.done+n) >= bytes })
}

func (p *pager) endLog() {
	end := len(p.ends)
	bytes := p.bytes(p.logStart, end)
	switch {
	case p.dense:
		p.emitUpTo(p.logStart, true)
		if bytes >= 2*p.sizes.small && p.logs > fewLogs {
			p.emitUpTo(p.after(bytes-p.sizes.small), false)
		}
		p.emitUpTo(end, p.bytes(p.done, end) < 2*p.sizes.small)
	case bytes >= 2*p.sizes.small:
		for pages := min(bytes/p.sizes.small, 8); pages > 0; pages-- {
			p.emitUpTo(p.after(p.bytes(p.done, end)/pages), true)
		}
	case p.bytes(0, end) >= p.sizes.small:
		p.emitUpTo(end, true)
	}
	p.discardEmitted()
	p.logStart = len(p.ends)
	p.dense = false
}

// flush emits all rows.
func (p *pager) flush() {
	p.endLog()
	p.emitUpTo(len(p.ends), true)
	p.discardEmitted()
}

// emitUpTo emits the staged rows before end, in one page unless they are too many.
func (p *pager) emitUpTo(end int, small bool) {
	for p.done < end {
		to := min(end, p.done+maxPageRows)
		p.page.Rows = p.staged.Rows[p.done:to]
		p.page.Fragments = appendFragments(p.page.Fragments[:0], p.staged.Fragments, p.done, to)
		p.emit(&p.page, p.values[p.offset(p.done):p.offset(to)], small)
		p.done = to
	}
}

// appendFragments appends the fragments of the rows from one up to another. It may
// be given the start of all to append to.
func appendFragments(part, all []Fragment, from, to int) []Fragment {
	start := 0
	for _, f := range all {
		if max(start, from) < min(f.End, to) {
			part = append(part, Fragment{f.Log, min(f.End, to) - from})
		}
		start = f.End
	}
	return part
}

func (p *pager) discardEmitted() {
	if p.done == 0 {
		return
	}
	offset := p.offset(p.done)
	p.staged.Fragments = appendFragments(p.staged.Fragments[:0], p.staged.Fragments, p.done, len(p.ends))
	p.staged.Rows = append(p.staged.Rows[:0], p.staged.Rows[p.done:]...)
	p.values = append(p.values[:0], p.values[offset:]...)
	p.ends = append(p.ends[:0], p.ends[p.done:]...)
	for i := range p.ends {
		p.ends[i] -= offset
	}
	p.logStart = 0
	p.done = 0
}
