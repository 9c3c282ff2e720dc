package rows

import (
	"math"
	"sort"
)

// NodeBytes is the memory that a Node takes.
const NodeBytes = 168

// Node is a summary and the means to reach what it describes: more nodes, or at
// a leaf the rows of one log. Siblings are in row order for every log.
type Node struct {
	Summary
	Kids []Node
	Rows []Row
	// Lazy, if set, fetches the contents. Offset is for its use.
	Lazy   Loader
	Offset int
}

// Loader fetches the contents of nodes that are on disk.
type Loader interface {
	// Load returns the node's children, or its rows if it is a leaf.
	Load(n *Node) ([]Node, []Row, error)
	// Leaf reports whether Load returns rows.
	Leaf() bool
}

func (n *Node) open() ([]Node, []Row, error) {
	if n.Lazy != nil {
		return n.Lazy.Load(n)
	}
	return n.Kids, n.Rows, nil
}

func (n *Node) leaf() bool {
	if n.Lazy != nil {
		return n.Lazy.Leaf()
	}
	return n.Kids == nil
}

// Span returns a parent for nodes that hold all logs over some stretch of time.
// Spans that do not overlap are valid siblings, though not sorted by log.
func Span(kids []Node) Node {
	n := Node{Kids: kids}
	for i := range kids {
		n.Extend(&kids[i].Summary)
	}
	n.FirstLog = 0
	n.LastLog = math.MaxUint64
	return n
}

// Source is one sorted run: a list of siblings, or bare rows of one log.
type Source struct {
	Nodes []Node
	Rows  []Row
	// Floor hides the rows below it, which compaction has moved elsewhere.
	Floor uint64
}

// Narrow returns the siblings that can hold rows of log within the interval.
func Narrow(nodes []Node, log LogID, within Interval) []Node {
	start := sort.Search(len(nodes), func(i int) bool {
		n := &nodes[i]
		return n.LastLog >= log && (n.FirstLog > log || n.bounds(log).Hi >= within.Lo)
	})
	nodes = nodes[start:]
	end := sort.Search(len(nodes), func(i int) bool {
		n := &nodes[i]
		return n.FirstLog > log || n.bounds(log).Lo > within.Hi
	})
	return nodes[:end]
}

// Clip returns the part of a sorted run that lies within the interval.
func Clip(run []Row, within Interval) []Row {
	if len(run) > 0 && run[0].TS < within.Lo {
		run = run[sort.Search(len(run), func(i int) bool { return run[i].TS >= within.Lo }):]
	}
	if len(run) > 0 && run[len(run)-1].TS > within.Hi {
		run = run[:sort.Search(len(run), func(i int) bool { return run[i].TS > within.Hi })]
	}
	return run
}

// edge loads the first or the last row under n.
func edge(n *Node, last bool) (*Row, error) {
	for {
		kids, run, err := n.open()
		switch {
		case err != nil:
			return nil, err
		case run != nil && last:
			return &run[len(run)-1], nil
		case run != nil:
			return &run[0], nil
		case last:
			n = &kids[len(kids)-1]
		default:
			n = &kids[0]
		}
	}
}

// NextLog returns the first log, from the given one on, that has rows under the
// siblings, or 0. It reads catalogs but no page. The siblings are not spans.
func NextLog(nodes []Node, from LogID) (LogID, error) {
	for {
		i := sort.Search(len(nodes), func(i int) bool { return nodes[i].LastLog >= from })
		if i == len(nodes) {
			return 0, nil
		}
		if n := &nodes[i]; n.FirstLog >= from || n.LastLog == from {
			return max(n.FirstLog, from), nil
		}
		var err error
		if nodes, _, err = nodes[i].open(); err != nil {
			return 0, err
		}
	}
}
