package rows

// Tally is the outcome of Count.
type Tally struct {
	// Rows and Antis are those that the horizon does not hide. The visible entries
	// are their difference.
	Rows, Antis int64
	// MinExpiry is when the first of them expires.
	MinExpiry int64
	// Steps is the number of nodes and rows that were looked at.
	Steps int64
}

// Count opens only the nodes that their summaries leave in doubt, which are
// usually those at the edges of a range, and reads no values.
func Count(sources []Source, h *Horizon) (Tally, error) {
	t := Tally{MinExpiry: Never}
	for i := range sources {
		s := &sources[i]
		if err := t.add(s.Nodes, s.Rows, h, h.Within.From(s.Floor)); err != nil {
			return Tally{}, err
		}
	}
	return t, nil
}

func (t *Tally) add(nodes []Node, run []Row, h *Horizon, within Interval) error {
	run = Clip(run, within)
	nodes = Narrow(nodes, h.Log, within)
	t.Steps += int64(len(run) + len(nodes))
	for i := range run {
		r := &run[i]
		if h.Hides(r) {
			continue
		}
		t.MinExpiry = min(t.MinExpiry, r.Expiry)
		if r.IsAnti() {
			t.Antis++
		} else {
			t.Rows++
		}
	}
	for i := range nodes {
		switch n := &nodes[i]; h.VisibilityOf(&n.Summary, within) {
		case Visible:
			t.Rows += n.Count - n.Antis
			t.Antis += n.Antis
			t.MinExpiry = min(t.MinExpiry, n.MinExpiry)
		case Mixed:
			kids, run, err := n.Load(h.Log, WithoutValues)
			if err == nil {
				err = t.add(kids, run, h, within)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
