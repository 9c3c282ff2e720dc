package fsm

import "iter"

// heldBytes bounds the items that a reply holds in order to count them.
const heldBytes = 1 << 20

// list is the items of an array whose length the protocol wants first.
type list[T any] struct {
	items iter.Seq2[T, error] // gives the same items each time
	limit uint64
	size  func(T) int
	write func(T) error
	// spend, if set, is told of each item whenever that is read. Its error ends the list.
	spend func(T) error
	// count, if set, is quicker than going through the items.
	count func() (int64, error)
}

// send writes the array. A short one is read once; a long one is counted first and
// then streamed, in constant memory.
func (l list[T]) send(out Sink) error {
	held := make([]T, 0, 16)
	bytes := 0
	err := l.each(func(item T) (bool, error) {
		held = append(held, item)
		bytes += l.size(item)
		return bytes < heldBytes, out.Err()
	})
	if err != nil {
		return err
	}
	if bytes < heldBytes {
		out.Array(len(held))
		for _, item := range held {
			if err := l.write(item); err != nil {
				return err
			}
		}
		return out.Err()
	}
	var n int64
	if l.count != nil {
		n, err = l.count()
	} else {
		err = l.each(func(T) (bool, error) {
			n++
			return true, out.Err()
		})
	}
	if err != nil {
		return err
	}
	out.Array(int(min(uint64(n), l.limit)))
	return l.each(func(item T) (bool, error) {
		if err := l.write(item); err != nil {
			return false, err
		}
		return true, out.Err()
	})
}

func (l list[T]) each(visit func(T) (more bool, err error)) error {
	if l.limit == 0 {
		return nil
	}
	left := l.limit
	for item, err := range l.items {
		more := false
		if err == nil && l.spend != nil {
			err = l.spend(item)
		}
		if err == nil {
			more, err = visit(item)
		}
		left--
		if err != nil || !more || left == 0 {
			return err
		}
	}
	return nil
}

func first[T any](items iter.Seq2[T, error]) (item T, found bool, err error) {
	for item, err := range items {
		return item, err == nil, err
	}
	return item, false, nil
}
