package rows

import "slices"

// maxLookupRows bounds what a Lookup holds and sorts.
const maxLookupRows = 256

// Lookup returns the visible rows of a horizon that has few, in order. It asks
// each source directly, which costs less than setting up a Merge. If there are too
// many for that, it reports that it is not complete.
func Lookup(sources []Source, h *Horizon) (found []*Row, complete bool, err error) {
	for i := 0; i < len(sources) && err == nil; i++ {
		s := &sources[i]
		found, err = collect(found, s.Nodes, s.Rows, h, h.Within.From(s.Floor))
	}
	if err != nil || len(found) > maxLookupRows {
		return nil, false, err
	}
	slices.SortFunc(found, Compare)
	visible := found[:0]
	for i := 0; i < len(found); i++ {
		if i+1 < len(found) && found[i+1].Seq == found[i].Seq {
			i++
		} else if !found[i].IsAnti() {
			visible = append(visible, found[i])
		}
	}
	return visible, true, nil
}

func collect(found []*Row, nodes []Node, run []Row, h *Horizon, within Interval) ([]*Row, error) {
	run = Clip(run, within)
	for i := 0; i < len(run) && len(found) <= maxLookupRows; i++ {
		if !h.Hides(&run[i]) {
			found = append(found, &run[i])
		}
	}
	nodes = Narrow(nodes, h.Log, within)
	for i := 0; i < len(nodes) && len(found) <= maxLookupRows; i++ {
		if h.VisibilityOf(&nodes[i].Summary, within) == Hidden {
			continue
		}
		kids, run, err := nodes[i].Load(h.Log, WithValues)
		if err == nil {
			found, err = collect(found, kids, run, h, within)
		}
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}
