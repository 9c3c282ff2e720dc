package fsm

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// gap is the numbers that a cluster left out when it was founded from an image: those after
// one, up to and including another. The cluster before it may have given them to transactions
// that are lost.
type gap struct{ after, through storage.TxID }

// gaps are in order, and immutable. There is one for each restore that asked for it.
type gaps []gap

// SkipTransactions makes the next t of an image greater by n. Readers of the history that are
// at a number in between are then told so, and never take another transaction for it.
func SkipTransactions(image *storage.Image, n uint64) error {
	if n == 0 {
		return nil
	}
	state, err := decodeSideState(image.Meta())
	if err != nil {
		return err
	}
	if err := image.Skip(n); err != nil {
		return err
	}
	state.version = max(state.version, version2) // the new cluster has no member yet that could mind
	state.history.gaps = state.history.gaps.with(image.LastTx(), storage.TxID(n))
	return image.SetMeta(state.encode())
}

func (g gaps) with(after, length storage.TxID) gaps {
	next := append(slices.Clone(g), gap{after, after + length})
	if last := len(g) - 1; last >= 0 && g[last].after == after { // nothing was written in between
		next[last].through += length
		return next[:len(g)]
	}
	return next
}

func (g gaps) find(t storage.TxID) (gap, bool) {
	i := slices.IndexFunc(g, func(skipped gap) bool { return skipped.after < t && t <= skipped.through })
	if i < 0 {
		return gap{}, false
	}
	return g[i], true
}

func (g gaps) refuseInside(t storage.TxID) error {
	skipped, inside := g.find(t)
	if !inside {
		return nil
	}
	return Refuse(Truncated, "t %d did not survive the restore to t %d; the transaction after that is %d", t, skipped.after, skipped.through+1)
}

// lastBefore returns the greatest number below t that was not skipped, or 0.
func (g gaps) lastBefore(t storage.TxID) storage.TxID {
	t = max(t, 1) - 1
	if skipped, inside := g.find(t); inside {
		return skipped.after
	}
	return t
}

// count returns how many numbers from one up to another were not skipped.
func (g gaps) count(from, to storage.TxID) int64 {
	overlap := func(first, end storage.TxID) int64 { return max(int64(min(to, end))-int64(max(from, first)), 0) }
	n := overlap(from, to)
	for _, skipped := range g {
		n -= overlap(skipped.after+1, skipped.through+1)
	}
	return n
}

func (g gaps) append(buf []byte) []byte {
	buf = codec.AppendUints(buf, uint64(len(g)))
	for _, skipped := range g {
		buf = codec.AppendUints(buf, uint64(skipped.after), uint64(skipped.through))
	}
	return buf
}

func decodeGaps(d *codec.Decoder) (g gaps) {
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		skipped := gap{storage.TxID(d.Uint()), storage.TxID(d.Uint())}
		if skipped.through <= skipped.after || len(g) > 0 && skipped.after <= g[len(g)-1].through {
			d.Fail("the gaps are out of order")
		}
		g = append(g, skipped)
	}
	return g
}
