package transfer

import (
	"fmt"
)

// Room is a receiver's disk space.
type Room struct {
	// Below MinFree, inserts stop in the whole cluster.
	Free, MinFree int64
	// Old is what the receiver would gain by dropping the data that the snapshot replaces.
	Old int64
}

// MustDrop reports whether the old data has to go before so many bytes come. It returns an error
// if they do not fit either way.
func (r Room) MustDrop(missing int64) (bool, error) {
	for _, reserve := range []int64{r.MinFree, 0} {
		if missing <= r.Free-reserve {
			return false, nil
		}
		if missing <= r.Free+r.Old-reserve {
			return true, nil
		}
	}
	return false, fmt.Errorf("the snapshot needs %d more bytes, and the disk has room for %d", missing, r.Free+r.Old)
}
