package rows

// Horizon says which rows of one log are visible. It is for one goroutine.
type Horizon struct {
	Log    LogID
	Within Interval // the cutoff, and the bounds of a query
	Now    int64

	tombstones Tombstones // empty unless one of them is within the bounds
	nearest    Tombstone  // around the row that was tested last
}

// NewHorizon returns the horizon of a log.
func NewHorizon(log LogID, within Interval, now int64, all Tombstones) Horizon {
	h := Horizon{Log: log, Within: within, Now: now}
	if all.Overlaps(log, within) {
		h.tombstones = all
		h.nearest.Interval = Nothing
	}
	return h
}

// Hides reports whether a row is out of bounds, expired or under a tombstone.
func (h *Horizon) Hides(r *Row) bool {
	if r.Expiry <= h.Now || !h.Within.Contains(r.Place) {
		return true
	}
	if h.tombstones.tree == nil {
		return false
	}
	if !h.nearest.Contains(r.Place) {
		h.nearest = h.tombstones.around(Key{h.Log, r.Place})
	}
	return r.Seq < h.nearest.Seq
}

// Visibility is what a summary tells about the rows of one log under a node.
type Visibility int

// The visibilities.
const (
	Hidden  Visibility = iota // none is visible
	Visible                   // all are, and the node holds no other log
	Mixed                     // the node must be opened to tell
)

// VisibilityOf judges the rows under a node, of which only those within an interval count.
func (h *Horizon) VisibilityOf(s *Summary, within Interval) Visibility {
	bounds := s.Bounds(h.Log)
	within = within.Intersect(bounds)
	if within.Empty() || s.MaxExpiry <= h.Now {
		return Hidden
	}
	if h.tombstones.tree != nil {
		if v := h.underTombstones(s, within); v != Visible {
			return v
		}
	}
	if within != bounds || !s.OneLog() || s.MinExpiry <= h.Now {
		return Mixed
	}
	return Visible
}

func (h *Horizon) underTombstones(s *Summary, within Interval) Visibility {
	// covered holds while tombstones newer than all rows leave no gap up to next.
	covered := true
	touched := false
	next := within.Lo
	for t := range h.tombstones.Overlapping(h.Log, within) {
		touched = touched || t.Seq > s.MinSeq
		covered = covered && !next.Less(t.Lo) && t.Seq > s.MaxSeq
		if covered && !t.Hi.Less(within.Hi) {
			return Hidden
		}
		if touched && !covered {
			return Mixed
		}
		next = t.Hi.Next()
	}
	if touched {
		return Mixed
	}
	return Visible
}
