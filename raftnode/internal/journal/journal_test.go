package journal

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of the random tests; 0 picks one")

func newRand(t *testing.T) *rand.Rand {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const path = "/journal"

// sample is a journal, with what it should hold.
type sample struct {
	*Journal
	t    testing.TB
	fs   *vfs.Mem
	base Base
	want []*raft.Log
}

func newSample(t testing.TB, last uint64) *sample {
	s := &sample{t: t, fs: vfs.NewMem(), base: Base{Owner: "me", Epoch: 3, Last: last}}
	must(t, Prepare(s.fs, path, "me", MinBytes))
	must(t, Install(s.fs, path))
	s.reopen()
	return s
}

func (s *sample) reopen() {
	found, err := Read(s.fs, path, s.base)
	must(s.t, err)
	must(s.t, s.compare(found.Entries))
	s.Journal, err = Open(s.fs, path, found)
	must(s.t, err)
}

func (s *sample) compare(got []*raft.Log) error {
	same := func(a, b *raft.Log) bool {
		return a.Index == b.Index && a.Term == b.Term && a.Type == b.Type && bytes.Equal(a.Data, b.Data) && bytes.Equal(a.Extensions, b.Extensions)
	}
	if !slices.EqualFunc(got, s.want, same) {
		return fmt.Errorf("the %d entries that were read are not the %d that were written", len(got), len(s.want))
	}
	return nil
}

func (s *sample) append(values ...[]byte) error {
	var batch []*raft.Log
	for _, value := range values {
		index := s.base.Last + uint64(len(s.want)+len(batch)) + 1
		batch = append(batch, &raft.Log{Index: index, Term: index / 3, Type: raft.LogType(index % 2), Extensions: []byte{1, 2}, Data: value})
	}
	err := s.Append(batch)
	if err == nil {
		s.want = append(s.want, batch...)
	}
	return err
}

func (s *sample) drain() {
	s.base.Last += uint64(len(s.want))
	s.want = nil
	s.Release(s.base.Last)
}

func (s *sample) bytes() []byte {
	file, err := vfs.ReadFile(s.fs, path)
	must(s.t, err)
	return file
}

func text(bytesOfText int) []byte { return bytes.Repeat([]byte("x"), bytesOfText) }

func TestRingKeepsAllThatIsNotDrained(t *testing.T) {
	rng := newRand(t)
	s := newSample(t, 0)
	full := 0
	for range 3000 {
		var err error
		switch rng.IntN(12) {
		case 0:
			s.drain()
		case 1:
			s.reopen()
		case 2:
			err = s.Confirm()
		case 3:
			s.drain()
			s.base.Epoch++
			s.Restart(s.base.Epoch)
		default:
			err = s.append(text(rng.IntN(1<<rng.IntN(14))), text(rng.IntN(4000)))
		}
		if errors.Is(err, ErrNoRoom) {
			full++
			if len(s.want) == 0 {
				t.Fatal("a journal that is drained has no room")
			}
		} else {
			must(t, err)
		}
		found, err := decode(s.bytes(), s.base)
		must(t, errors.Join(err, s.compare(found.Entries)))
	}
	if full == 0 {
		t.Error("the journal was never full")
	}
}

func TestEachBatchTakesOneWriteAndOneSync(t *testing.T) {
	s := newSample(t, 0)
	var operations []string
	s.fs.Intercept(func(op, _ string) error {
		operations = append(operations, op)
		return nil
	})
	must(t, errors.Join(s.append(text(10), text(5000)), s.Confirm(), s.Confirm()))
	if want := []string{"write", "sync", "write", "sync"}; !slices.Equal(operations, want) {
		t.Errorf("a batch and its confirmation took %v", operations)
	}
}

func TestFlippedBitIsDamageAnywhereButInTheLastBatch(t *testing.T) {
	for _, last := range []uint64{0, 41} {
		s := newSample(t, last)
		if last != 0 { // so that the records wrap around
			must(t, s.append(text(4*blockBytes)))
			s.drain()
		}
		spans := [][2]int{{0, blockBytes}}
		for _, values := range [][][]byte{{text(30), text(40)}, nil, {text(20)}, {text(blockBytes)}, nil} {
			if values == nil {
				must(t, s.Confirm())
			} else {
				must(t, s.append(values...))
			}
			records, err := s.head.liveRecords(s.bytes(), s.base)
			must(t, err)
			newest := records[len(records)-1]
			spans = append(spans, [2]int{newest.offset, newest.offset + headerBytes + len(newest.body)})
		}
		file := s.bytes()
		for i, span := range spans {
			for bit := 8 * span[0]; bit < 8*span[1]; bit++ {
				file[bit/8] ^= 1 << (bit % 8)
				found, err := decode(file, s.base)
				file[bit/8] ^= 1 << (bit % 8)
				if i == len(spans)-1 {
					must(t, errors.Join(err, s.compare(found.Entries)))
				} else if !errors.Is(err, codec.ErrCorrupt) && !errors.Is(err, codec.ErrVersion) {
					t.Fatalf("after entry %d, bit %d in part %d gave %d entries and %v", last, bit, i, len(found.Entries), err)
				}
			}
		}
	}
}

func TestValueCannotPoseAsARecord(t *testing.T) {
	s := newSample(t, 7)
	// The forger knows all but the secret: the place, the epoch and the numbers.
	forger := s.head
	forger.secret = 0
	for _, h := range []head{forger, s.head} {
		file := s.bytes()
		r := record{epoch: s.base.Epoch, number: 1, first: 8, body: appendEntry(nil, &raft.Log{Data: text(5)}), offset: 2 * blockBytes}
		h.putHeader(file[r.offset:], &r)
		copy(file[r.offset+headerBytes:], r.body)
		found, err := decode(file, s.base)
		if err != nil || (len(found.Entries) == 1) != (h == s.head) {
			t.Errorf("with the secret %d, the record gave %d entries and %v", h.secret, len(found.Entries), err)
		}
	}
}

func TestJournalThatDoesNotFitItsBaseIsDamage(t *testing.T) {
	s := newSample(t, 7)
	must(t, s.append(text(10)))
	file := s.bytes()
	for name, c := range map[string]struct {
		file []byte
		base Base
	}{
		"another owner":    {file, Base{"you", 3, 7}},
		"an earlier epoch": {file, Base{"me", 2, 7}},
		"a gap":            {file, Base{"me", 3, 6}},
		"a cut":            {file[:len(file)-blockBytes], s.base},
		"only zeros":       {make([]byte, len(file)), s.base},
		"nothing":          {nil, s.base},
	} {
		if _, err := decode(c.file, c.base); !errors.Is(err, codec.ErrCorrupt) {
			t.Errorf("%s gave %v", name, err)
		}
	}
	if _, err := Read(vfs.NewMem(), path, s.base); !errors.Is(err, codec.ErrCorrupt) {
		t.Errorf("a missing file gave %v", err)
	}
}

// FuzzRead gives each record its right checksums, or the fuzzer would never get past them.
func FuzzRead(f *testing.F) {
	body := appendEntry(appendEntry(nil, &raft.Log{Term: 1, Data: text(3)}), &raft.Log{Term: 2})
	f.Add(uint8(1), uint8(5), body, uint8(2), uint8(7), body, uint8(4), []byte{})
	f.Add(uint8(9), uint8(1), []byte{}, uint8(8), uint8(1), body, uint8(0), []byte{1})
	empty := newSample(f, 0)
	emptyFile := empty.bytes()
	f.Fuzz(func(t *testing.T, number1, first1 uint8, body1 []byte, number2, first2 uint8, body2 []byte, last uint8, noise []byte) {
		file := slices.Clone(emptyFile)
		for _, r := range []record{
			{epoch: 3, number: uint64(number1), first: uint64(first1), body: body1, offset: blockBytes},
			{epoch: 3, number: uint64(number2), first: uint64(first2), body: body2, offset: len(file) - blockBytes},
		} {
			empty.head.putHeader(file[r.offset:], &r)
			copy(file[r.offset+headerBytes:], r.body)
		}
		copy(file[3*blockBytes:], noise)
		if _, err := decode(noise, empty.base); err == nil {
			t.Error("noise passed for a journal")
		}
		found, err := decode(file, Base{Owner: "me", Epoch: 3, Last: uint64(last)})
		if err != nil {
			if !errors.Is(err, codec.ErrCorrupt) {
				t.Fatalf("%v is not reported as damage", err)
			}
			return
		}
		next := uint64(last) + 1
		for i, entry := range found.Entries {
			if entry.Index != next && (i > 0 || last != 0) {
				t.Fatalf("entry %d comes where %d should", entry.Index, next)
			}
			next = entry.Index + 1
		}
	})
}
