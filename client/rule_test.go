package client

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestRulesAreWrittenExactlyOnce(t *testing.T) {
	f := newFake(t, replyInOrder(ok, hangUp, integer(1), integer(0)))
	c := f.client(t)
	must(t, c.SetRule(t.Context(), Rule{Prefix: "a/", TTL: time.Microsecond, Retain: time.Second, MaxLen: 3, MaxAhead: time.Minute}))
	for _, want := range []bool{true, false} {
		if deleted, err := c.DeleteRule(t.Context(), "a/"); deleted != want || err != nil {
			t.Errorf("DeleteRule = %v, %v; want %v", deleted, err, want)
		}
	}
	wantFailure(t, c.SetRule(t.Context(), Rule{TTL: -1}), ErrNotWritten, ErrBadCommand)
	wantFailure(t, c.SetRule(t.Context(), Rule{Prefix: strings.Repeat("p", maxKeyBytes+1)}), ErrNotWritten, ErrTooBig)
	wantCommands(t, f, "ONCE 7 1 TLOG RULE SET a/ TTL 1 RETAIN 1000 MAXLEN 3 MAXAHEAD 60000",
		"ONCE 7 2 TLOG RULE DEL a/", "ONCE 7 2 TLOG RULE DEL a/", "ONCE 7 3 TLOG RULE DEL a/")
}

func TestRulesAreDecodedAndNewerOptionsSkipped(t *testing.T) {
	got, err := decodeText(t, decodeRules, array(
		array(bulk(""), mapOf("unit", bulk("ms"), "ttl", integer(5), "novel", array(integer(1)))),
		array(bulk("a/"), mapOf("retain", integer(1000), "maxlen", integer(3), "maxahead", integer(60_000))),
	))
	must(t, err)
	want := []Rule{{TTL: 5 * time.Millisecond}, {Prefix: "a/", Retain: time.Second, MaxLen: 3, MaxAhead: time.Minute}}
	if !slices.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestOnlyAnOverrideNamesAZeroAtCreation(t *testing.T) {
	f := newFake(t, replyInOrder(ok))
	log := f.client(t).Log("k")
	options := LogOptions{Retain: time.Second, MaxLen: 3}
	must(t, log.Create(t.Context(), options))
	must(t, log.CreateWith(t.Context(), options, Alteration{TTL: new(time.Duration(0)), MaxLen: new(uint64(0))}))
	wantCommands(t, f, "ONCE 7 1 TLOG CREATE k RETAIN 1000 MAXLEN 3", "ONCE 7 2 TLOG CREATE k TTL 0 RETAIN 1000 MAXLEN 0")
}
