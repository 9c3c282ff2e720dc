package compaction

import (
	"cmp"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// patcher takes the dead rows out of one segment. It decompresses the values of a page
// only if some rows in it are dead, or for the compaction filter.
type patcher struct {
	*rewriter
	part
	drops func(*rows.Row) bool
	left  segment.Page
}

// eachPage calls visit at each page while it reports true.
func (p *patcher) eachPage(visit func(*segment.Scanner) (bool, error)) error {
	scanner, err := p.version.Segment(&p.segments[0]).Scan(rows.Key{})
	more := true
	for more && err == nil {
		more, err = scanner.Next()
		if more {
			more, err = visit(scanner)
		}
		err = cmp.Or(err, p.interrupted())
	}
	return err
}

// sift reports whether a page is untouched, and else puts its live rows in p.left.
func (p *patcher) sift(scanner *segment.Scanner, detail rows.Detail) (untouched bool, err error) {
	p.left.Reset()
	visibility, err := p.sieve.judge(p.run, scanner.Summary())
	switch {
	case err != nil || visibility == rows.Hidden:
		return false, err
	case visibility == rows.Visible && p.drops == nil && !p.sieve.hasFilter && detail == rows.WithoutValues:
		return true, nil
	case p.sieve.hasFilter:
		detail = rows.WithValues
	}
	page, err := scanner.Page(detail)
	if err != nil {
		return false, err
	}
	for i, f := range page.Fragments {
		if err := p.sieve.seek(f.Log); err != nil {
			return false, err
		}
		within := p.run.Within(f.Log)
		run := page.Fragment(i)
		for j := range run {
			row := &run[j]
			dead := p.sieve.hides(row, within) || p.drops != nil && p.drops(row) || p.sieve.refuses(row)
			if !dead {
				p.left.Add(f.Log, row)
			}
		}
	}
	return len(p.left.Rows) == len(page.Rows), nil
}

// check reads as far as the first dead row.
func (p *patcher) check() (holdsDead, patchable bool, err error) {
	err = p.eachPage(func(scanner *segment.Scanner) (bool, error) {
		untouched, err := p.sift(scanner, rows.WithoutValues)
		holdsDead = !untouched
		patchable = scanner.Patchable()
		return untouched, err
	})
	return holdsDead, patchable, err
}

func (p *patcher) write() ([]manifest.Segment, error) {
	out := p.NewWriter(p.change, press.Thorough, p.version.T)
	err := p.eachPage(func(scanner *segment.Scanner) (bool, error) {
		untouched, err := p.sift(scanner, rows.WithoutValues)
		// Anti-rows are sampled anew, so their pages are not copied.
		copied := untouched && scanner.Summary().Antis == 0
		if err == nil && !copied && (untouched || len(p.left.Rows) > 0) {
			_, err = p.sift(scanner, rows.WithValues)
		}
		if err != nil || !copied && len(p.left.Rows) == 0 {
			return true, err
		}
		if out.out == nil {
			if err := p.start(out, scanner); err != nil {
				return false, err
			}
		}
		if copied {
			return true, out.writer.CopyPage(scanner)
		}
		out.writer.PatchPage(scanner, &p.left)
		return true, out.out.Err()
	})
	if err != nil {
		return nil, err
	}
	return out.Finish()
}

func (p *patcher) start(out *Writer, scanner *segment.Scanner) error {
	var live []segment.Sample
	for _, sample := range scanner.Index().Samples {
		hidden, err := p.sieve.hidesSample(p.run, &p.segments[0], sample)
		if err != nil {
			return err
		}
		if !hidden {
			live = append(live, sample)
		}
	}
	if err := out.startFile(); err != nil {
		return err
	}
	return out.writer.Inherit(scanner, live)
}
