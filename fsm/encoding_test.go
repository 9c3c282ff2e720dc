package fsm

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

func TestAnUnknownEntryIsRefusedByNameAndNeverSkipped(t *testing.T) {
	newer := encode(5000, parse("DROP k"))
	newer[0] = 9
	for name, entry := range map[string][]byte{
		"unknown format version 9": newer,
		"cluster version 9":        encode(5000, parse("DROP k"), parse("RAISE 9")),
		"command 31":               encode(5000, parse("DROP k"), &Command{Op: 31}),
	} {
		r := newReplica(t, storage.Config{})
		r.do("INS k a 1")
		_, err := r.Apply(entry)
		_, nextErr := r.Apply(encode(5000, parse("DROP k")))
		_, snapshotErr := r.Snapshot()
		for _, err := range []error{err, nextErr, snapshotErr} {
			if !errors.Is(err, codec.ErrVersion) || !strings.Contains(err.Error(), name) {
				t.Errorf("got %v, want it to name %q", err, name)
			}
		}
		r.expect("SIZE k", "1")
	}
}

func TestAnImageOfAnUnknownVersionIsRefusedByName(t *testing.T) {
	r := newReplica(t, storage.Config{})
	image := r.image()
	state := bytes.Clone(image.Meta())
	state[len("TLSM")] = 9
	check(t, image.SetMeta(state))
	r.do("INS k a 1")
	if err := r.Restore(image); !errors.Is(err, codec.ErrVersion) || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("got %v", err)
	}
	r.expect("SIZE k", "1")
}

// sampleCommands are the fuzzers' starting points.
func sampleCommands() []*Command {
	w := &workload{Rand: rand.New(rand.NewPCG(1, 0)), model: newModel(), timed: true, trimsHistory: true, destroys: true, hasRules: true}
	watched := parse("ONCE 1 1 EXEC INS a x 1 ; GET a ; INFO a ; DROP a")
	watched.Watches = []Watch{{"w", 0, 0}}
	commands := []*Command{parse("WRITER 1"), watched}
	for range 20 {
		line := w.command()
		w.model.apply(line, nil)
		commands = append(commands, parse(line), parse(w.read()), parse(w.page()), parse(w.historyRead()))
	}
	return commands
}

// boundMemory fails a decoder that allocates far more than its input justifies.
func boundMemory(t *testing.T, input []byte, decode func()) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	decode()
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 1<<20+200*uint64(len(input)) {
		t.Fatalf("%d bytes of input took %d bytes of memory", len(input), used)
	}
}

func FuzzCommand(f *testing.F) {
	for _, c := range sampleCommands() {
		f.Add(c.Append(nil))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var c *Command
		var err error
		boundMemory(t, data, func() { c, err = new(commandDecoder).decode(data) })
		if err != nil {
			return
		}
		if again, err := new(commandDecoder).decode(c.Append(nil)); err != nil || !reflect.DeepEqual(c, again) {
			t.Fatalf("%+v came back as %+v, %v", c, again, err)
		}
	})
}

func FuzzEntry(f *testing.F) {
	f.Add(encode(0))
	f.Add(encode(1000, parse("INS k a 1")))
	f.Add(encode(1_769_850_000_000, sampleCommands()[:10]...))
	f.Fuzz(func(t *testing.T, data []byte) {
		stamp, commands, err := decodeEntry(data, nil)
		if err != nil {
			if !errors.Is(err, codec.ErrCorrupt) && !errors.Is(err, codec.ErrVersion) {
				t.Fatal(err)
			}
			return
		}
		stampAgain, again, err := decodeEntry(EncodeEntry(stamp, [][]byte{commands}), nil)
		if err != nil || stampAgain != stamp || !bytes.Equal(again, codec.AppendBytes(nil, commands)) {
			t.Fatalf("the entry came back changed: %v", err)
		}
	})
}

// FuzzApply requires that a command that decodes gets a well-formed reply, whatever
// its fields, and leaves a state that can be restored.
func FuzzApply(f *testing.F) {
	for _, c := range sampleCommands() {
		f.Add(int64(2000), c.Append(nil))
	}
	f.Fuzz(func(t *testing.T, stamp int64, data []byte) {
		r := newReplica(t, storage.Config{MemtableBytes: 64 << 10})
		r.apply(parse("RAISE 2"), parse("RULE.SET b maxlen=1"), parse("WRITER 1"), parse("INS a x 1 y 2"), parse("CREATE ab signed=1 unit=s retain=5000"), parse("INS ab x -1 y 9"))
		replies, err := r.Apply(EncodeEntry(storage.Instant(stamp), [][]byte{data}))
		if err != nil {
			c, decodeErr := new(commandDecoder).decode(data)
			if decodeErr == nil && c.Op != OpExec || !errors.Is(err, codec.ErrCorrupt) && !errors.Is(err, codec.ErrVersion) {
				t.Fatal(err)
			}
			return
		}
		r.decode(replies[0])
		must(decodeSideState(r.sideState().encode()))
		r.digest()
	})
}

func FuzzReply(f *testing.F) {
	for _, reply := range newReplica(f, storage.Config{}).apply(sampleCommands()...) {
		f.Add([]byte(reply))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second recorder
		var err error
		refused := Reply(data).Refusal()
		boundMemory(t, data, func() { err = Reply(data).Replay(&first) })
		if err != nil {
			return
		}
		if refused != nil && !bytes.HasPrefix(first.buf, ErrorReply(refused)) {
			t.Fatalf("%q is taken for %v", data, refused)
		}
		// A shorter spelling of its items can leave an array's length past the end.
		if Reply(first.buf).Replay(&second) == nil && !bytes.Equal(first.buf, second.buf) {
			t.Fatalf("%q came back as %q", first.buf, second.buf)
		}
	})
}

func FuzzSideState(f *testing.F) {
	r := newReplica(f, storage.Config{})
	for _, c := range append(sampleCommands()[:8], parse("INS k ttl=500 a 1"), parse("RAISE 2"), parse("RULE.SET a ttl=5"), parse("RULE.SET ab")) {
		r.apply(c)
		body, version, err := stateFormat(LatestVersion()).Unwrap(r.sideState().encode())
		check(f, err)
		f.Add(version, body)
	}
	f.Fuzz(func(t *testing.T, version uint32, body []byte) {
		data := stateFormat(Version(version)).Wrap(body)
		var state sideState
		var err error
		boundMemory(t, data, func() { state, err = decodeSideState(data) })
		if err != nil {
			return
		}
		encoded := state.encode()
		again, err := decodeSideState(encoded)
		if err != nil || !bytes.Equal(again.encode(), encoded) || again.writers.bytes != state.writers.bytes {
			t.Fatalf("the state came back changed: %v", err)
		}
	})
}
