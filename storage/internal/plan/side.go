package plan

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

// idleDeletionShare is the part of the directory that an idle store lets be deletions, which
// a walk over the keys has to step over.
const idleDeletionShare = 1.0 / 64

// Directory returns the files of the directory to merge next, from one up to another.
func (s Settings) Directory(st State) (from, to int) {
	files := st.DirectoryFiles
	items := make([]item, len(files))
	var entries, deletions int64
	due := false
	for i, f := range files {
		items[i].bytes = f.Bytes
		entries += f.Entries
		deletions += f.Deletions
		due = due || f.Deletions > 0 && s.due(f.File, f.Written, st.Now)
	}
	limit := s.DeleteDebt
	if st.Idle {
		limit = idleDeletionShare
	}
	// Only a merge with the oldest file gets rid of deletions, and of what they hide.
	if due || deletions > 0 && float64(deletions) >= limit*float64(entries) {
		return 0, min(len(files), s.CompactionInputs)
	}
	w := tieringFor(st.Idle, s.CompactionInputs).choose(items, s.CompactionInputs)
	return w.from, w.to
}

// History returns the history file to repack next, or -1. It leaves a file for one window,
// in which a short history has discarded it and tails have done with it.
func (s Settings) History(st State) int {
	return slices.IndexFunc(st.HistoryFiles, func(f manifest.HistoryFile) bool {
		return f.Sealed && !f.Repacked && (f.Version == 1 || st.Clock-f.Span.LastInstant > s.HistoryWindow.Milliseconds())
	})
}
