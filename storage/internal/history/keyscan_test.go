package history

import (
	"fmt"
	"strings"
	"testing"
)

func TestKeysThatDoNotFitInOnePassComeInSeveral(t *testing.T) {
	const keyLength = 1000
	const count = 2 * passBytes / keyLength
	padding := strings.Repeat("k", keyLength-8)
	var tail Tail
	for i := range 2 * count { // each key twice
		tail.Begin(0, 1, 1<<10)
		tail.Note(fmt.Sprintf("%08d%s", i*7919%count, padding))
		tail.End(uint64(i+1), 0)
	}
	keys, err := Log{Tails: []*Tail{&tail}}.Keys(Search{From: 1, To: 2*count + 1}, nil)
	if err != nil {
		t.Fatal(err)
	}
	for i := range count {
		if want := fmt.Sprintf("%08d", i); !keys.Next() || string(keys.Key()[:8]) != want {
			t.Fatalf("got %.8s, want %s: %v", keys.Key(), want, keys.Err())
		}
	}
	if keys.Next() {
		t.Errorf("%.8s follows the last key", keys.Key())
	}
}
