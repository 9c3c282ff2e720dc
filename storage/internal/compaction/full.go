package compaction

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/press"
)

// repeat runs a step on each new version, until it has nothing to do.
func (c *Compactor) repeat(step func(*fileset.Version) (bool, error)) error {
	for {
		if more, err := c.withVersion(step); !more || err != nil {
			return err
		}
	}
}

// CompactSegments merges all runs that there are into one, and writes every row anew.
// The runs that come meanwhile are merged as ever.
func (c *Compactor) CompactSegments() error {
	c.awaited.Add(1)
	defer c.awaited.Add(-1)
	c.level1.Lock()
	defer c.level1.Unlock()
	last, err := c.drainLevel0()
	if err != nil {
		return err
	}
	var final plan.Merge
	err = c.repeat(func(v *fileset.Version) (bool, error) {
		if did, err := c.mergeNewer(v, last); did {
			return true, err
		}
		older := v.Manifest
		older.Runs = slices.DeleteFunc(slices.Clone(v.Runs), func(r manifest.Run) bool { return r.Level == 0 || r.FirstT > last })
		var isLast bool
		if final, isLast = c.env.MergeAll(&older); isLast {
			return false, nil
		}
		return true, c.merge(v, final)
	})
	if err != nil {
		return err
	}
	err = c.repeat(func(v *fileset.Version) (bool, error) {
		final.Inputs = slices.DeleteFunc(final.Inputs, func(id manifest.RunID) bool { return v.Run(id) == nil })
		if len(final.Inputs) == 0 {
			return false, nil
		}
		if did, err := c.mergeNewer(v, last); did {
			return true, err
		}
		final.Into = v.Run(final.Inputs[0]).Into
		return true, c.mergeStep(v, final, press.Thorough)
	})
	if err != nil {
		return err
	}
	return c.surveyLocked()
}

// mergeNewer does a merge that is due among the runs after a transaction, if there is one.
func (c *Compactor) mergeNewer(v *fileset.Version, after uint64) (bool, error) {
	newer := v.Manifest
	newer.Runs = slices.DeleteFunc(slices.Clone(v.Runs), func(r manifest.Run) bool { return r.FirstT <= after })
	merge, due := c.env.Level1(plan.State{Manifest: &newer, Now: c.now()}).(plan.Merge)
	if !due {
		return false, nil
	}
	return true, c.merge(v, merge)
}

// drainLevel0 moves all runs that there are now to level 1, and returns their last transaction.
func (c *Compactor) drainLevel0() (last uint64, err error) {
	c.level0.Lock()
	defer c.level0.Unlock()
	started := false
	err = c.repeat(func(v *fileset.Version) (bool, error) {
		if !started {
			started = true
			last = v.T
		}
		if !slices.ContainsFunc(v.Runs, func(r manifest.Run) bool { return r.Level == 0 && (r.FirstT <= last || r.Into != 0) }) {
			return false, nil
		}
		return true, c.merge(v, c.env.DrainLevel0(&v.Manifest))
	})
	return last, err
}

// CompactSide merges the directory into one file, and repacks every sealed file of the history.
func (c *Compactor) CompactSide() error {
	c.side.Lock()
	defer c.side.Unlock()
	var last uint64
	err := c.repeat(func(v *fileset.Version) (bool, error) {
		last = v.T
		files := len(v.DirectoryFiles)
		if files > c.env.CompactionInputs {
			return true, c.mergeDirectory(v, files-c.env.CompactionInputs, files, press.Quick)
		}
		if files == 0 {
			return false, nil
		}
		return false, c.mergeDirectory(v, 0, files, press.Thorough)
	})
	if err != nil {
		return err
	}
	return c.repeat(func(v *fileset.Version) (bool, error) {
		i := slices.IndexFunc(v.HistoryFiles, func(f manifest.HistoryFile) bool { return f.Sealed && !f.Repacked && f.Span.First <= last })
		if i < 0 {
			return false, nil
		}
		if did, err := c.mergeDirectoryIfDue(v, plan.State{Manifest: &v.Manifest, Now: c.now()}); did {
			return true, err
		}
		return true, c.repackHistory(v, i)
	})
}
