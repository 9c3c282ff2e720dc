package segment

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
)

// inheritance is what describes a file's rows, and cannot be made without their values.
type inheritance struct {
	rows                 int64 // that the filters were made for
	rowFilter, logFilter bloom.Filter
	samples              []Sample
}

// Patchable reports whether a successor can Inherit from the file. It cannot if the
// file has an earlier format, or has lost so many rows that its filters waste space.
func (s *Scanner) Patchable() bool {
	return s.index.logFilter != nil && 2*s.index.summary.Count > s.index.describedRows
}

// Inherit makes the file that was just started the successor of a Patchable one, whose
// pages it takes by CopyPage and PatchPage, and not by Add. It keeps the dictionary,
// the filters, and the given ones of its samples.
func (w *Writer) Inherit(from *Scanner, samples []Sample) (err error) {
	w.mayDraw = false
	old := &inheritance{rows: from.index.describedRows, samples: samples}
	w.inherited = old
	if old.rowFilter, err = from.index.rowFilter.ReadAll(); err != nil {
		return err
	}
	if old.logFilter, err = from.index.logFilter.ReadAll(); err != nil {
		return err
	}
	if from.index.dictionary.Bytes == 0 {
		return nil
	}
	dictionary, err := from.reader.loadDictionary()
	if err == nil {
		w.useDictionary(dictionary)
	}
	return err
}

// CopyPage appends the scanner's page, which has no anti-rows, without decoding it.
func (w *Writer) CopyPage(from *Scanner) error {
	block, err := from.block()
	if err == nil {
		w.writeBlock(block, from.Summary())
	}
	return err
}

// PatchPage appends what is left of the scanner's page, whose values it has loaded.
func (w *Writer) PatchPage(from *Scanner, left *Page) {
	var values []byte
	for i, f := range left.Fragments {
		run := left.Fragment(i)
		for j := range run {
			values = codec.AppendBytes(values, run[j].Value)
			w.sampleIfAnti(f.Log, &run[j])
		}
	}
	w.addPage(left, values, from.decoder.features&usesDictionary != 0)
}
