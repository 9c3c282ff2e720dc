package compaction

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/press"
)

// WriteDirectory writes a file of the directory with room for about so many names. It
// returns no file if fill adds no entry.
func (c *Compactor) WriteDirectory(change *fileset.Change, effort press.Effort, names int64, fill func(*directory.Writer) error) ([]manifest.DirectoryFile, error) {
	out, err := change.Create(manifest.DirectoryKind)
	if err != nil {
		return nil, err
	}
	w := directory.NewWriter(out.Writer, effort, names)
	if err := fill(w); err != nil || w.Entries == 0 {
		return nil, err
	}
	err = w.Finish()
	return []manifest.DirectoryFile{{File: out.Describe(), DirectoryCounts: w.DirectoryCounts, Written: c.now()}}, err
}

func (c *Compactor) mergeDirectoryIfDue(v *fileset.Version, st plan.State) (bool, error) {
	from, to := c.env.Directory(st)
	if from == to {
		return false, nil
	}
	return true, c.mergeDirectory(v, from, to, press.Quick)
}

func (c *Compactor) mergeDirectory(v *fileset.Version, from, to int, effort press.Effort) error {
	var names, deletions int64
	for i, f := range v.DirectoryFiles {
		if i >= from && i < to {
			names += f.Names
		}
		if from > 0 || i >= to {
			deletions += f.Deletions
		}
	}
	change := c.env.Files.NewChange()
	defer change.Release()
	// The files may all have the same names, but each name is of a log that exists or has a deletion.
	names = max(min(names, v.Logs+deletions), 0)
	merged, err := c.WriteDirectory(change, effort, names, func(w *directory.Writer) error {
		return w.Merge(v.Directory[from:to], from == 0, c.interrupted)
	})
	if err != nil {
		return err
	}
	// A deletion is no younger for having been merged.
	for _, f := range v.DirectoryFiles[from:to] {
		if len(merged) > 0 && from > 0 && f.Deletions > 0 {
			merged[0].Written = min(merged[0].Written, f.Written)
		}
	}
	// Flushes only append to the list, so the inputs are where they were.
	return change.Install(func(next *fileset.Version) {
		next.DirectoryFiles = slices.Replace(next.DirectoryFiles, from, to, merged...)
	})
}

// RepackHistory writes a history file anew, sealed.
func (c *Compactor) RepackHistory(change *fileset.Change, f *history.File, interrupted func() error) (manifest.HistoryFile, error) {
	out, err := change.Create(manifest.HistoryKind)
	if err != nil {
		return manifest.HistoryFile{}, err
	}
	repacker := history.Repacker{
		Effort: press.Thorough, BlockBytes: 2 * c.env.PageBytes, WindowMillis: c.env.HistoryWindow.Milliseconds(),
		KeysOf: c.env.KeysOf, Interrupted: interrupted,
	}
	appender, err := repacker.Repack(f, out.Writer)
	if err != nil {
		return manifest.HistoryFile{}, err
	}
	repacked, err := change.FinishHistory(out, appender, true)
	repacked.Repacked = true
	return repacked, err
}

func (c *Compactor) repackHistory(v *fileset.Version, i int) error {
	change := c.env.Files.NewChange()
	defer change.Release()
	repacked, err := c.RepackHistory(change, v.History[i], c.interrupted)
	if err != nil {
		return err
	}
	return change.Install(func(next *fileset.Version) {
		if at := slices.Index(next.HistoryFiles, v.HistoryFiles[i]); at >= 0 { // or else it was discarded meanwhile
			next.HistoryFiles[at] = repacked
		}
	})
}
