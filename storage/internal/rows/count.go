package rows

// Count returns the number of visible entries. It opens only the nodes that
// their summaries leave in doubt: usually those at the edges of a range.
func Count(sources []Source, h *Horizon) (int64, error) {
	var total int64
	for i := range sources {
		s := &sources[i]
		n, err := count(s.Nodes, s.Rows, h, h.above(s.Floor))
		if err != nil {
			return 0, err
		}
		total += n
	}
	return total, nil
}

func count(nodes []Node, run []Row, h *Horizon, within Interval) (total int64, err error) {
	run = Clip(run, within)
	for i := range run {
		switch r := &run[i]; {
		case h.Hides(r):
		case r.Anti:
			total--
		default:
			total++
		}
	}
	nodes = Narrow(nodes, h.Log, within)
	for i := range nodes {
		switch n := &nodes[i]; h.visibilityOf(&n.Summary, within) {
		case visible:
			total += n.Count - 2*n.Antis
		case mixed:
			kids, run, err := n.open()
			if err != nil {
				return 0, err
			}
			under, err := count(kids, run, h, within)
			if err != nil {
				return 0, err
			}
			total += under
		}
	}
	return total, nil
}

// MayHide reports whether the horizon can hide any row of its log in the source
// that lies within the interval. It reads catalogs but no page, so it errs
// towards yes.
func MayHide(s Source, h *Horizon, within Interval) (bool, error) {
	run := Clip(s.Rows, within)
	for i := range run {
		if h.Hides(&run[i]) {
			return true, nil
		}
	}
	nodes := Narrow(s.Nodes, h.Log, within)
	for i := range nodes {
		n := &nodes[i]
		if h.visibilityOf(&n.Summary, h.above(s.Floor)) == visible {
			continue
		}
		if n.leaf() {
			return true, nil
		}
		kids, _, err := n.open()
		if err != nil {
			return false, err
		}
		if may, err := MayHide(Source{Nodes: kids, Floor: s.Floor}, h, within); may || err != nil {
			return may, err
		}
	}
	return false, nil
}
