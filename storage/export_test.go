package storage

// RowsTouched returns the dead rows that scans have passed over, and the nodes and rows
// that counts have looked at.
func (s *Store) RowsTouched() int64 { return s.health.steps.Load() }

// SetIdle makes Step do what a store does once its writers have gone quiet.
func (s *Store) SetIdle(idle bool) { s.compactor.SetIdle(idle) }

// Tombstones returns the number of range tombstones.
func (s *Store) Tombstones() int { return s.states.load().head.tombstones.Len() }

// AntiRows returns the number of anti-rows in the segments.
func (s *Store) AntiRows() (n int64) {
	for _, run := range s.states.load().version.Runs {
		for _, seg := range run.Segments {
			n += seg.Summary.Antis
		}
	}
	return n
}

// OpenWithClock is Open with another clock than the machine's.
var OpenWithClock = open
