package rows

import (
	"cmp"
	"sort"
)

// maxDepth is the deepest tree: spans, files, catalog blocks and pages.
const maxDepth = 4

// cursor walks one source. It rests either on a row or in front of a node that
// it has not opened, so that a merge reads only what it comes to.
type cursor struct {
	stack   [maxDepth][]Node // the siblings still to visit at each level
	depth   int
	within  Interval
	run     []Row // what is left of the open leaf
	mayHide bool  // whether the run can hold hidden rows
	node    *Node // the node in front, when run is empty
	at      Place // of the row in front, or the nearest that the node can hold
}

// front returns the row that the cursor rests on.
func (c *cursor) front(reverse bool) *Row {
	if reverse {
		return &c.run[len(c.run)-1]
	}
	return &c.run[0]
}

func (c *cursor) pop(reverse bool) {
	if reverse {
		c.run = c.run[:len(c.run)-1]
	} else {
		c.run = c.run[1:]
	}
}

// settle moves to the next visible row or the next node that may hold one, and
// reports whether there is any.
func (c *cursor) settle(q *Query) bool {
	for ; len(c.run) > 0; c.pop(q.Reverse) {
		if r := c.front(q.Reverse); !c.mayHide || !q.Hides(r) {
			c.at = r.Place
			return true
		}
		q.skipped++
	}
	for c.depth > 0 {
		siblings := &c.stack[c.depth-1]
		switch last := len(*siblings) - 1; {
		case last < 0:
			c.depth--
			continue
		case q.Reverse:
			c.node = &(*siblings)[last]
			*siblings = (*siblings)[:last]
			c.at = earlier(c.node.Bounds(q.Log).Hi, c.within.Hi)
		default:
			c.node = &(*siblings)[0]
			*siblings = (*siblings)[1:]
			c.at = later(c.node.Bounds(q.Log).Lo, c.within.Lo)
		}
		if v := q.VisibilityOf(&c.node.Summary, c.within); v != Hidden {
			c.mayHide = v == Mixed
			return true
		}
		q.skipped++
	}
	return false
}

// enter descends into the contents of a source or of the node in front.
func (c *cursor) enter(q *Query, nodes []Node, run []Row) (err error) {
	c.run = Clip(run, c.within)
	nodes = Narrow(nodes, q.Log, c.within)
	if q.Start != nil {
		at := sort.Search(len(c.run), func(i int) bool { return Compare(&c.run[i], q.Start) >= 0 })
		if q.Reverse {
			c.run = c.run[:at]
		} else {
			c.run = c.run[at:]
		}
		nodes, err = skipTies(q, nodes)
	}
	if len(nodes) > 0 {
		c.stack[c.depth] = nodes
		c.depth++
	}
	return err
}

// skipTies drops the siblings that lie before the query's start although they
// share its place. Catalogs hold no values, so it bisects the pages.
func skipTies(q *Query, nodes []Node) (_ []Node, err error) {
	if len(nodes) < 2 {
		return nodes, nil
	}
	// reached reports whether the node's edge row is at or past the start.
	reached := func(n *Node, last bool) bool {
		r, e := edge(n, q.Log, last)
		err = cmp.Or(err, e)
		return r == nil || Compare(r, q.Start) >= 0
	}
	tie := Key{q.Log, q.Start.Place}
	if q.Reverse {
		end := sort.Search(len(nodes), func(i int) bool {
			n := &nodes[i]
			return n.First == tie && reached(n, false)
		})
		nodes = nodes[:end]
	} else {
		start := sort.Search(len(nodes), func(i int) bool {
			n := &nodes[i]
			return n.Last != tie || reached(n, true)
		})
		nodes = nodes[start:]
	}
	return nodes, err
}
