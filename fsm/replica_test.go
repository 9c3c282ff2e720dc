package fsm

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// replica is a machine on a file system in memory.
type replica struct {
	*Machine
	t      testing.TB
	config storage.Config
	stamp  storage.Instant // for the entries that do makes
	dirs   int
}

func newReplica(t testing.TB, config storage.Config) *replica {
	config.FS = vfs.NewMem()
	r := &replica{t: t, config: config, stamp: 1000}
	r.open("store")
	t.Cleanup(func() { check(t, r.store.Abandon()) })
	return r
}

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func (r *replica) open(dir string) {
	store, err := storage.Open(dir, r.config)
	check(r.t, err)
	r.Machine = New(store)
}

func (r *replica) newDir() string {
	r.dirs++
	return fmt.Sprint("image", r.dirs)
}

func (r *replica) save(snapshot *Snapshot) *storage.Image {
	defer snapshot.Close()
	dir := r.newDir()
	check(r.t, snapshot.Save(dir))
	image, err := storage.OpenImage(r.config.FS, dir)
	check(r.t, err)
	return image
}

func (r *replica) image() *storage.Image {
	snapshot, err := r.Snapshot()
	check(r.t, err)
	return r.save(snapshot)
}

// restart drops all that is in memory, and goes on from an image of this replica.
func (r *replica) restart(image *storage.Image) {
	check(r.t, r.store.Abandon())
	r.open("store")
	check(r.t, r.Restore(image))
}

// install takes on another replica's state, as a follower that has fallen behind does.
func (r *replica) install(from *replica) {
	image, err := storage.Extract(r.config.FS, r.newDir(), from.image().Archive())
	check(r.t, err)
	check(r.t, r.Restore(image))
}

func encode(stamp storage.Instant, commands ...*Command) []byte {
	encoded := make([][]byte, len(commands))
	for i, c := range commands {
		encoded[i] = c.Append(nil)
	}
	return EncodeEntry(stamp, encoded)
}

// apply commits commands as one entry.
func (r *replica) apply(commands ...*Command) []Reply {
	replies, err := r.Apply(encode(r.stamp, commands...))
	check(r.t, err)
	return replies
}

// read answers a query. A tail does not wait.
func (r *replica) read(c *Command, present storage.Instant) (value, error) {
	var out recorder
	err := r.Query(c, present, unbounded{&out})
	if refused, ok := errors.AsType[*Error](err); ok && len(out.buf) == 0 {
		return decodeReply(ErrorReply(refused))
	}
	if err != nil {
		return value{}, err
	}
	return decodeReply(out.buf)
}

// unbounded records a reply of any size.
type unbounded struct{ *recorder }

func (unbounded) Err() error { return nil }

func (r *replica) run(c *Command) value {
	if !c.Op.Reads() {
		return r.decode(r.apply(c)[0])
	}
	v, err := r.read(c, r.stamp)
	check(r.t, err)
	return v
}

func (r *replica) decode(reply Reply) value {
	v, err := decodeReply(reply)
	check(r.t, err)
	return v
}

// do runs a command in the notation of parse.
func (r *replica) do(format string, args ...any) value {
	return r.run(parse(fmt.Sprintf(format, args...)))
}

func (r *replica) expect(line, want string) {
	r.t.Helper()
	if got := r.run(parse(line)).String(); got != want {
		r.t.Fatalf("%.200s\n got %.500s\nwant %.500s", line, got, want)
	}
}

func (r *replica) digest() string {
	r.apply(&Command{Op: OpPin, N: 1})
	d, err := r.Digest(r.t.Context(), 1)
	check(r.t, err)
	return d.Sum
}

// value is a reply as a tree. Errors show only their code.
type value struct {
	atom  string
	items []value
}

var (
	okValue   = value{atom: "OK"}
	null      = value{atom: "null"}
	nullArray = value{atom: "nullarray"}
)

func array(items ...value) value { return value{items: items} }
func number[T any](n T) value    { return value{atom: fmt.Sprint(n)} }
func text(s string) value        { return value{atom: strconv.QuoteToASCII(s)} }
func failure(code Code) value    { return value{atom: "-" + string(code)} }

func (v value) failed() bool { return len(v.atom) > 1 && v.atom[0] == '-' && v.atom[1] >= 'A' }

func (v value) String() string {
	if v.atom != "" {
		return v.atom
	}
	items := make([]string, len(v.items))
	for i, item := range v.items {
		items[i] = item.String()
	}
	return "[" + strings.Join(items, " ") + "]"
}

// decodeReply fails unless the reply is exactly one well-formed item.
func decodeReply(reply Reply) (value, error) {
	tree := treeSink{open: []openArray{{missing: -1}}}
	if err := reply.Replay(&tree); err != nil {
		return value{}, err
	}
	if len(tree.open) != 1 || len(tree.open[0].items) != 1 {
		return value{}, fmt.Errorf("reply %.100q is not one item", reply)
	}
	return tree.open[0].items[0], nil
}

type treeSink struct{ open []openArray }

type openArray struct {
	items   []value
	missing int
}

func (s *treeSink) add(v value) {
	top := &s.open[len(s.open)-1]
	top.items = append(top.items, v)
	top.missing--
	if top.missing == 0 {
		s.open = s.open[:len(s.open)-1]
		s.add(array(top.items...))
	}
}

func (s *treeSink) Array(n int) {
	if n == 0 {
		s.add(array())
	} else {
		s.open = append(s.open, openArray{missing: n})
	}
}

func (s *treeSink) Timestamp(ts storage.Timestamp, signed bool) {
	if signed {
		s.add(number(int64(ts)))
	} else {
		s.add(number(ts))
	}
}

func (s *treeSink) Entry(v []byte, ts storage.Timestamp, signed bool) {
	s.Array(2)
	s.Bytes(v)
	s.Timestamp(ts, signed)
}

func (s *treeSink) OK()             { s.add(okValue) }
func (s *treeSink) Error(e *Error)  { s.add(failure(e.Code)) }
func (s *treeSink) Null()           { s.add(null) }
func (s *treeSink) NullArray()      { s.add(nullArray) }
func (s *treeSink) Number(n uint64) { s.add(number(n)) }
func (s *treeSink) Text(t string)   { s.add(text(t)) }
func (s *treeSink) Bytes(b []byte)  { s.add(text(string(b))) }
func (s *treeSink) Map(n int)       { s.Array(2 * n) }
func (s *treeSink) Err() error      { return nil }
