package rows

import (
	"math"
	"sort"
)

// NodeBytes is the memory that a Node takes.
const NodeBytes = 128

// Node is a summary and the means to reach what it describes: more nodes, or at
// a leaf rows. Siblings are in row order for every log.
type Node struct {
	Summary
	Loader
}

// Detail says how much of its rows a reader needs.
type Detail bool

// Rows that were loaded WithoutValues may lack them.
const (
	WithValues    Detail = true
	WithoutValues Detail = false
)

// Loader fetches the contents of a node.
type Loader interface {
	// Load returns the node's children, or at a leaf the rows of one log. It may
	// return neither if that log has no rows here.
	Load(LogID, Detail) ([]Node, []Row, error)
	// IsPage reports whether the node is a leaf on disk.
	IsPage() bool
}

// Chunk is a leaf in memory, with rows of one log.
type Chunk []Row

// Load implements Loader.
func (c Chunk) Load(LogID, Detail) ([]Node, []Row, error) { return nil, c, nil }

// IsPage implements Loader.
func (Chunk) IsPage() bool { return false }

// Branch is an inner node in memory.
type Branch []Node

// Load implements Loader.
func (b Branch) Load(LogID, Detail) ([]Node, []Row, error) { return b, nil, nil }

// IsPage implements Loader.
func (Branch) IsPage() bool { return false }

// Span returns a parent for nodes that may hold any log over some stretch of time.
// Spans that do not overlap are valid siblings, though not sorted by log.
func Span(kids []Node) Node {
	n := Node{Loader: Branch(kids)}
	for i := range kids {
		n.Extend(&kids[i].Summary)
	}
	n.First.Log = 0
	n.Last.Log = math.MaxUint64
	return n
}

// Source is one sorted run: a list of siblings, or bare rows of one log.
type Source struct {
	Nodes []Node
	Rows  []Row
	// Floor hides the rows below it, which compaction has moved elsewhere.
	Floor Place
}

// Narrow returns the siblings that can hold rows of log within the interval.
func Narrow(nodes []Node, log LogID, within Interval) []Node {
	start := sort.Search(len(nodes), func(i int) bool {
		n := &nodes[i]
		if n.Last.Log == log {
			return !n.Last.Place.Less(within.Lo)
		}
		return n.Last.Log > log && (n.First.Log > log || n.MaxTS >= within.Lo.TS)
	})
	nodes = nodes[start:]
	after := func(i int) bool {
		n := &nodes[i]
		if n.First.Log == log {
			return within.Hi.Less(n.First.Place)
		}
		return n.First.Log > log || n.MinTS > within.Hi.TS
	}
	// A small log lies under one or two siblings, which saves the second search.
	for end := range min(len(nodes), 3) {
		if after(end) {
			return nodes[:end]
		}
	}
	return nodes[:sort.Search(len(nodes), after)]
}

// Clip returns the part of a sorted run that lies within the interval.
func Clip(run []Row, within Interval) []Row {
	if len(run) > 0 && run[0].Less(within.Lo) {
		run = run[sort.Search(len(run), func(i int) bool { return !run[i].Less(within.Lo) }):]
	}
	if len(run) > 0 && within.Hi.Less(run[len(run)-1].Place) {
		run = run[:sort.Search(len(run), func(i int) bool { return within.Hi.Less(run[i].Place) })]
	}
	return run
}

// edge loads the first or the last row under n, which belongs to log. It returns
// nil only for a file whose summaries are wrong.
func edge(n *Node, log LogID, last bool) (*Row, error) {
	for {
		kids, run, err := n.Load(log, WithValues)
		switch {
		case err != nil || len(run)+len(kids) == 0:
			return nil, err
		case len(run) > 0 && last:
			return &run[len(run)-1], nil
		case len(run) > 0:
			return &run[0], nil
		case last:
			n = &kids[len(kids)-1]
		default:
			n = &kids[0]
		}
	}
}
