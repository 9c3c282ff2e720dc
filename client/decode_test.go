package client

import (
	"bytes"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

func decodeText[R any](t *testing.T, decode decoder[R], reply string) (R, error) {
	t.Helper()
	r := resp.NewReplyReader(strings.NewReader(reply))
	result, err := decode(r)
	must(t, r.Err())
	if r.Wait() {
		t.Error("the decoder left a part of the reply")
	}
	return result, err
}

func TestEntriesOfTheOtherSignednessAreAnErrorNotAWrap(t *testing.T) {
	negative := array(entryReply(-1), entryReply(1))
	huge := array(array(bulk(""), bulk("18446744073709551615")))
	if entries, err := decodeText(t, decodeEntries[int64], negative); err != nil || entries[0].Timestamp != -1 {
		t.Errorf("signed: %v, %v", entries, err)
	}
	if entries, err := decodeText(t, decodeEntries[uint64], huge); err != nil || entries[0].Timestamp != math.MaxUint64 {
		t.Errorf("unsigned: %v, %v", entries, err)
	}
	_, err := decodeText(t, decodeEntries[uint64], negative)
	wantFailure(t, err, ErrOutOfRange)
	_, err = decodeText(t, decodeEntries[int64], huge)
	wantFailure(t, err, ErrOutOfRange)
}

func TestEntriesShareFewBlocksButNotTheirBytes(t *testing.T) {
	const count = 10_000
	reply := "*10000\r\n" + strings.Repeat(array(bulk(strings.Repeat("v", 100)), integer(1)), count)
	var entries []Entry[uint64]
	allocations := testing.AllocsPerRun(3, func() { entries, _ = decodeText(t, decodeEntries[uint64], reply) })
	if allocations > 20 {
		t.Errorf("%v allocations for %d entries", allocations, count)
	}
	entries[0].Value = append(entries[0].Value, '!')
	if entries[1].Value[0] != 'v' {
		t.Error("appending to one value changed the next")
	}
}

var everyChange = array(
	array(bulk("create"), bulk("a"), "%4\r\n+unit\r\n+ns\r\n+signed\r\n:1\r\n+novel\r\n*1\r\n:1\r\n+ttl\r\n:5\r\n"),
	array(bulk("ins"), bulk("a"), bulk("v"), integer(-4), integer(2000)),
	array(bulk("ins"), bulk("b"), bulk(""), bulk("9223372036854775808"), "_\r\n"),
	array(bulk("delrange"), bulk("a"), integer(-9), bulk("+")),
	array(bulk("novel"), bulk("a"), array(integer(1))),
	array(bulk("cutoff"), bulk("b"), integer(3), bulk("an added field")),
)

func TestChangesAreDecodedAndWhatIsNewerIsSkipped(t *testing.T) {
	got, err := decodeText(t, decodeChanges, everyChange)
	must(t, err)
	want := []Change{
		{Kind: ChangeCreate, Key: "a", Options: &LogOptions{Unit: Nanoseconds, Signed: true, TTL: 5 * time.Millisecond}},
		{Kind: ChangeInsert, Key: "a", Value: []byte("v"), Timestamp: Stamp{math.MaxUint64 - 3, true}, Expires: time.Unix(2, 0).UTC()},
		{Kind: ChangeInsert, Key: "b", Value: []byte{}, Timestamp: Stamp{bits: 1 << 63}},
		{Kind: ChangeDeleteRange, Key: "a", From: &Stamp{math.MaxUint64 - 8, true}},
		{Kind: "novel", Key: "a"},
		{Kind: ChangeCutoff, Key: "b", Timestamp: Stamp{bits: 3}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v, want\n%+v", got, want)
	}
}

// A decoder that succeeds must have consumed exactly one reply, or the next
// caller on the connection would get the rest.
func FuzzDecodersConsumeOneWholeReply(f *testing.F) {
	f.Add([]byte(everyChange))
	f.Add([]byte(array(bulk("cursor"), array(entryReply(-1)))))
	f.Add([]byte("%1\r\n+size\r\n:1\r\n"))
	f.Add([]byte("*999999999\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		checkConsumes(t, data, decodeChanges)
		checkConsumes(t, data, decodePage[uint64])
		checkConsumes(t, data, decodeBuckets[int64])
		checkConsumes(t, data, decodeInfo)
		checkConsumes(t, data, decodeSettings)
		checkConsumes(t, data, decodeRules)
		checkConsumes(t, data, func(r *resp.ReplyReader) (nodeStatus, error) { return readStatus(r), nil })
	})
}

func checkConsumes[R any](t *testing.T, data []byte, decode decoder[R]) {
	typed := resp.NewReplyReader(bytes.NewReader(data))
	generic := resp.NewReplyReader(bytes.NewReader(data))
	_, _ = decode(typed)
	generic.Reply()
	if typed.Err() != nil || generic.Err() != nil {
		return
	}
	got := typed.Reply()
	want := generic.Reply()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%T left %+v next, want %+v", decode, got, want)
	}
}
