package membership

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
)

// maxRevocations bounds a report. Past it, the oldest are forgotten.
const maxRevocations = 256

// Revocations are the certificates that are no longer a peer's. They only accumulate, so they
// spread with the reports, and reach also a member that is behind or has no quorum.
type Revocations struct {
	adding sync.Mutex
	all    atomic.Pointer[[]datadir.Revocation] // immutable, the latest first
}

func (r *Revocations) list() []datadir.Revocation {
	if all := r.all.Load(); all != nil {
		return *all
	}
	return nil
}

func (r *Revocations) add(more ...datadir.Revocation) {
	r.adding.Lock()
	defer r.adding.Unlock()
	if len(more) == 0 || slices.Equal(more, r.list()) {
		return
	}
	all := slices.Concat(r.list(), more)
	slices.SortFunc(all, func(a, b datadir.Revocation) int {
		return cmp.Or(cmp.Compare(b.At, a.At), cmp.Compare(a.Key, b.Key), cmp.Compare(a.Name, b.Name))
	})
	all = slices.Compact(all)
	r.all.Store(new(all[:min(len(all), maxRevocations)]))
}

// Check refuses the key of a certificate that was revoked.
func (r *Revocations) Check(key string) error {
	for _, revoked := range r.list() {
		if revoked.Key == key {
			return fmt.Errorf("that certificate was revoked when %s was removed; make a new one with a new key", revoked.Name)
		}
	}
	return nil
}
