package fsm

import (
	"errors"
	"fmt"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

func TestRequiredVersionLooksInsideTransactions(t *testing.T) {
	for line, want := range map[string]Version{
		"INS a x 1": 1, "EXEC INS a x 1 ; GET a": 1,
		"RULE.DEL a": 2, "RAISE 2": 2, "EXEC INS a x 1 ; RULES": 2, "ONCE 1 1 EXEC RULE.SET a": 2,
	} {
		got, err := RequiredVersion([][]byte{parse(line).Append(nil), parse("TICK").Append(nil)})
		if err != nil || got != want {
			t.Errorf("%s needs version %d (%v), want %d", line, got, err, want)
		}
	}
	unknown := &Command{Op: OpExec, Queued: [][]byte{{31, 0}}}
	for _, c := range []*Command{unknown, parse("RAISE 9")} {
		if err := CheckCommands([][]byte{c.Append(nil)}); !errors.Is(err, codec.ErrVersion) {
			t.Errorf("%+v, which would stop every replica, gave %v", c, err)
		}
	}
}

func TestASnapshotHasTheFormatOfItsClusterVersion(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("INS a x 1")
	if _, err := codec.Unwrap(r.image().Meta(), "TLSM"); err != nil {
		t.Errorf("a build of version 1 could not read the state: %v", err)
	}
	r.do("RAISE 2")
	if _, err := codec.Unwrap(r.image().Meta(), "TLSM"); !errors.Is(err, codec.ErrVersion) {
		t.Errorf("a build of version 1 would take the state of version 2, or for damaged: %v", err)
	}
	follower := newReplica(t, storage.Config{})
	follower.install(r)
	if follower.Version() != 2 {
		t.Errorf("the snapshot left its receiver at version %d", follower.Version())
	}
}

func TestDigestsCoverTheRules(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.apply(parse("RAISE 2"), parse("RULE.SET a maxlen=1"))
	before := r.digest()
	r.apply(parse("RULE.SET a maxlen=2"), &Command{Op: OpPin, N: 2})
	if must(r.Digest(t.Context(), 2)).Sum == before {
		t.Error("the digest misses a rule that changed earlier in its entry")
	}
}

func TestRulesAreBounded(t *testing.T) {
	r := newReplica(t, storage.Config{})
	commands := []*Command{parse("RAISE 2")}
	for i := range maxRules {
		commands = append(commands, parse(fmt.Sprint("RULE.SET ", i)))
	}
	r.apply(commands...)
	r.restart(r.image())
	r.expect("RULE.SET another", "-TOOBIG")
	r.expect("RULE.SET 7 maxlen=1", "OK")
	r.expect("RULE.DEL 7", "1")
	r.expect("RULE.SET another ttl=never", "-BADCOMMAND")
	r.expect(fmt.Sprintf("RULE.SET %0*d", storage.MaxKeyBytes+1, 0), "-TOOBIG")
	r.expect("RULE.SET another", "OK")
}
