package rows

// Query asks for the visible rows of one log, in order.
type Query struct {
	Horizon
	Reverse bool
	// Start, if set, admits the rows from it on, or in reverse those before it.
	Start *Row
	// ReadAhead lets a long merge use a second processor. It must then be released.
	ReadAhead bool
	// KeepAntis lets out the anti-rows whose partners are in none of the sources.
	KeepAntis bool
	// PlacesOnly spares the values. Rows at one place then come in any order, and may miss their
	// partners, so it needs KeepAntis.
	PlacesOnly bool

	skipped int64
}

// Merge is a k-way merge of sources, in which a row and its anti-row cancel.
type Merge struct {
	query   Query
	cursors []cursor
	heap    []*cursor
	ahead   readAhead
	err     error
}

// Reset starts a merge, reusing the memory of the last.
func (m *Merge) Reset(sources []Source, q Query) {
	if q.Start != nil && q.Reverse {
		q.Within.Hi = earlier(q.Within.Hi, q.Start.Place)
	} else if q.Start != nil {
		q.Within = q.Within.From(q.Start.Place)
	}
	if cap(m.cursors) < len(sources) {
		m.cursors = make([]cursor, len(sources))
		m.heap = make([]*cursor, len(sources))
	}
	m.query = q
	m.heap = m.heap[:0]
	m.err = nil
	for i := range sources {
		s := &sources[i]
		c := &m.cursors[len(m.heap)]
		c.depth = 0
		c.within = q.Within.From(s.Floor)
		c.mayHide = true
		m.err = c.enter(&m.query, s.Nodes, s.Rows)
		if m.err != nil {
			m.heap = m.heap[:0]
			return
		}
		if c.settle(&m.query) {
			m.heap = append(m.heap, c)
		}
	}
	for i := len(m.heap)/2 - 1; i >= 0; i-- {
		m.siftDown(i)
	}
}

// Release drops the sources, so that a kept Merge holds no pages.
func (m *Merge) Release() {
	m.ahead.end()
	clear(m.cursors)
	m.query = Query{}
	m.heap = m.heap[:0]
}

// Skipped returns the number of dead rows and nodes that the merge has passed over.
func (m *Merge) Skipped() int64 { return m.query.skipped }

// Err returns the error that ended the merge early.
func (m *Merge) Err() error { return m.err }

// Next returns the next row, or nil at the end or after an error. Rows are
// immutable and stay valid.
func (m *Merge) Next() *Row {
	if len(m.heap) == 0 {
		return nil
	}
	// Most rows are followed by the next of their own run, which leaves the heap as it is.
	if c := m.heap[0]; len(c.run) > 1 && !c.mayHide {
		r := &c.run[0]
		rest := c.run[1:]
		next := &rest[0]
		if m.query.Reverse {
			last := len(c.run) - 1
			r = &c.run[last]
			rest = c.run[:last]
			next = &c.run[last-1]
		}
		if r.Seq != next.Seq && !r.IsAnti() && m.leads(next.Place) {
			c.run = rest
			c.at = next.Place
			return r
		}
	}
	return m.mergeNext()
}

// leads reports whether a place comes before all cursors but the top one.
func (m *Merge) leads(p Place) bool {
	for _, c := range m.heap[1:min(len(m.heap), 3)] {
		if c.at == p || c.at.Less(p) != m.query.Reverse {
			return false
		}
	}
	return true
}

func (m *Merge) mergeNext() *Row {
	for {
		r := m.peek(nil)
		if r == nil {
			return nil
		}
		m.skip()
		cancelled := m.skipPartner(r)
		switch {
		case m.err != nil:
			return nil
		case !cancelled && (!r.IsAnti() || m.query.KeepAntis):
			return r
		}
		m.query.skipped++
	}
}

// skipPartner passes over the other half of r's pair, and reports whether there is
// one. The two are equal in the order, hence adjacent.
func (m *Merge) skipPartner(r *Row) bool {
	if len(m.heap) == 0 || m.heap[0].at != r.Place {
		return false
	}
	partner := m.peek(r)
	if partner == nil || partner.Seq != r.Seq {
		return false
	}
	m.skip()
	return true
}

// peek opens nodes until a row is at the top. With a tie given, it opens no node
// that is past that row's place.
func (m *Merge) peek(tie *Row) *Row {
	for len(m.heap) > 0 {
		c := m.heap[0]
		if len(c.run) > 0 {
			return c.front(m.query.Reverse)
		}
		if tie != nil && c.at != tie.Place {
			return nil
		}
		if m.query.ReadAhead && c.node.IsPage() {
			m.ahead.beforeOpen(c, &m.query)
		}
		nodes, run, err := c.node.Load(m.query.Log, Detail(!m.query.PlacesOnly))
		if err == nil {
			err = c.enter(&m.query, nodes, run)
		}
		if err != nil {
			m.err = err
			m.heap = m.heap[:0]
			return nil
		}
		m.fixTop()
	}
	return nil
}

func (m *Merge) skip() {
	m.heap[0].pop(m.query.Reverse)
	m.fixTop()
}

func (m *Merge) fixTop() {
	if !m.heap[0].settle(&m.query) {
		last := len(m.heap) - 1
		m.heap[0] = m.heap[last]
		m.heap = m.heap[:last]
	}
	if len(m.heap) > 1 {
		m.siftDown(0)
	}
}

func (m *Merge) siftDown(i int) {
	heap := m.heap
	for {
		child := 2*i + 1
		if child >= len(heap) {
			return
		}
		if child+1 < len(heap) && m.before(heap[child+1], heap[child]) {
			child++
		}
		if !m.before(heap[child], heap[i]) {
			return
		}
		heap[i], heap[child] = heap[child], heap[i]
		i = child
	}
}

func (m *Merge) before(a, b *cursor) bool {
	reverse := m.query.Reverse
	if a.at != b.at {
		return a.at.Less(b.at) != reverse
	}
	// An unopened node may hold any value at its bound, so it goes first.
	if len(a.run) == 0 || len(b.run) == 0 {
		return len(b.run) > 0
	}
	return (Compare(a.front(reverse), b.front(reverse)) < 0) != reverse
}
