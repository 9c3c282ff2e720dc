package hashtrie

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

type pair struct {
	key   string
	value int
}

func (p pair) Key() string { return p.key }

func TestCopiesKeepWhatTheyHad(t *testing.T) {
	// Few bits make deep branches, and leaves in which whole hashes collide.
	for _, mask := range []uint64{1<<64 - 1, 0xf << 60, 0} {
		key := func(text string) Key { return Key{text, NewKey(text).hash & mask} }
		rng := rand.New(rand.NewPCG(mask, 0))
		var m Map[pair]
		model := map[string]int{}
		var copies []Map[pair]
		var models []map[string]int
		for i := range 5000 {
			text := strconv.Itoa(rng.IntN(1 + i/4))
			m.Set(Edit(len(copies)), key(text), pair{text, i + 1})
			model[text] = i + 1
			if rng.IntN(200) == 0 {
				copies = append(copies, m)
				models = append(models, maps.Clone(model))
			}
		}
		for i, c := range copies {
			for text := range model {
				if got := c.Get(key(text)).value; got != models[i][text] {
					t.Fatalf("mask %x, copy %d: %s has %d, want %d", mask, i, text, got, models[i][text])
				}
			}
			if got := len(slices.Collect(c.Values())); got != len(models[i]) {
				t.Fatalf("mask %x, copy %d: %d values, want %d", mask, i, got, len(models[i]))
			}
		}
	}
}
