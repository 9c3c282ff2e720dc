package table

import (
	"bytes"
	"cmp"
	"container/heap"
)

// Cursor walks keys in order. It starts before the first.
type Cursor interface {
	// Next moves on, and reports false at the end or after an error.
	Next() bool
	// Key is valid until the next call of Next.
	Key() []byte
	Value() []byte
	Err() error
}

// Merge returns each key of some cursors once, with the value of the first that has it.
func Merge(cursors []Cursor) Cursor {
	m := &merge{inputs: make(inputs, 0, len(cursors))}
	for rank, c := range cursors {
		if c.Next() {
			m.inputs = append(m.inputs, input{c, c.Key(), rank})
		}
		m.err = cmp.Or(m.err, c.Err())
	}
	heap.Init(&m.inputs)
	return m
}

type merge struct {
	inputs  inputs
	started bool
	key     []byte
	err     error
}

func (m *merge) Next() bool {
	for m.started && m.err == nil && len(m.inputs) > 0 && bytes.Equal(m.inputs[0].key, m.key) {
		top := &m.inputs[0]
		if top.Next() {
			top.key = top.Key()
			heap.Fix(&m.inputs, 0)
		} else {
			m.err = top.Err()
			heap.Pop(&m.inputs)
		}
	}
	if m.err != nil || len(m.inputs) == 0 {
		return false
	}
	m.started = true
	m.key = append(m.key[:0], m.inputs[0].key...)
	return true
}

func (m *merge) Key() []byte   { return m.key }
func (m *merge) Value() []byte { return m.inputs[0].Value() }
func (m *merge) Err() error    { return m.err }

type input struct {
	Cursor
	key  []byte
	rank int
}

// inputs is a heap.
type inputs []input

func (h inputs) Len() int      { return len(h) }
func (h inputs) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *inputs) Push(x any)   { *h = append(*h, x.(input)) }

func (h inputs) Less(i, j int) bool {
	order := bytes.Compare(h[i].key, h[j].key)
	return order < 0 || order == 0 && h[i].rank < h[j].rank
}

func (h *inputs) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
