package fsm

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
)

func TestTheLongestSilentWriterIsEvicted(t *testing.T) {
	r := newReplica(t, storage.Config{})
	var commands []*Command
	for id := range uint64(maxWriters) {
		commands = append(commands, &Command{Op: OpNewWriter, N: id})
	}
	r.apply(commands...)
	r.expect("ONCE 0 1 ADD k a 1", "[1 1]")
	r.restart(r.image())
	r.do("WRITER %d", maxWriters)
	r.expect("ONCE 1 1 ADD k b 1", "-EXPIRED")
	r.expect("ONCE 0 1 ADD k a 1", "[1 1]")
	r.expect("ONCE 2 1 ADD k b 1", "[2 1]")
}

func TestAWriterKeepsOneWindowOfReplies(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("WRITER 7")
	for seq := 1; seq <= 3*onceWindow; seq++ {
		r.do("ONCE 7 %d ADD k a %[1]d", seq)
	}
	if n := len(r.writers.byID[7].replies); n != onceWindow {
		t.Fatalf("%d replies are kept", n)
	}
	r.restart(r.image())
	for seq := 2*onceWindow + 1; seq <= 3*onceWindow; seq++ {
		r.expect(fmt.Sprintf("ONCE 7 %d DROP k", seq), fmt.Sprintf("[%d 1]", seq))
	}
}

func TestAReplyPast64KiBUndoesItsTransactionUnderOnce(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("WRITER 7")
	r.do("ADD big %s 1 %[1]s 2", strings.Repeat("v", 63<<10))
	for i, read := range []string{"EXEC INS k a 1 ; GET big", "EXEC INS k a 1 ; PAGE big - +", "PAGE big - +"} {
		if got := r.decode(r.apply(parse(fmt.Sprint("ONCE 7 ", i+1, " ", read)))[0]); got.atom != "-TOOBIG" {
			t.Errorf("%s: got %.50s", read, got)
		}
	}
	r.expect("SIZE k", "0")
	for _, line := range []string{"ONCE 7 4 EXEC INS k a 1 ; GET big 1", "EXEC INS k a 2 ; GET big"} {
		if got := r.do("%s", line); got.failed() {
			t.Errorf("%s: got %v", line, got)
		}
	}
}

func TestLargeRepliesStayBoundedAndNeverRunTwice(t *testing.T) {
	const writers = 12
	const repliesEach = 80
	r := newReplica(t, storage.Config{})
	r.do("INS big %s 1", strings.Repeat("v", 60<<10))
	r.do("CREATE k duplicates=1")
	write := func(id, seq int) Reply {
		return r.apply(parse(fmt.Sprintf("ONCE %d %d EXEC INS k a 1 ; GET big", id, seq)))[0]
	}
	for id := range writers {
		r.do("WRITER %d", id)
		for seq := 1; seq <= repliesEach; seq++ {
			write(id, seq)
		}
	}
	r.restart(r.image())
	total := 0
	for id, w := range r.writers.byID {
		bytes := 0
		for _, reply := range w.replies {
			bytes += len(reply)
		}
		total += bytes
		if bytes > maxWriterBytes || total > maxOnceBytes {
			t.Fatalf("writer %d keeps %d bytes, of %d so far", id, bytes, total)
		}
	}
	for id := range writers {
		for seq := 1; seq <= repliesEach; seq++ {
			refused := write(id, seq).Refusal()
			if refused != nil && (refused.Code != Expired || id == writers-1 && seq == repliesEach) {
				t.Fatalf("writer %d, seq %d: %v", id, seq, refused)
			}
		}
	}
	r.expect("SIZE k", fmt.Sprint(writers*repliesEach))
}

func TestManyBusyWritersGoOnWhenTheirRepliesAreEvicted(t *testing.T) {
	const writers = 1000
	const repliesEach = 500
	r := newReplica(t, storage.Config{})
	round := func(format string, seq int) (refused int) {
		commands := make([]*Command, writers)
		for id := range commands {
			commands[id] = parse(fmt.Sprintf(format, id, seq))
		}
		for _, reply := range r.apply(commands...) {
			if reply.Refusal() != nil {
				refused++
			}
		}
		return refused
	}
	round("WRITER %[1]d", 0)
	for seq := 1; seq <= repliesEach; seq++ {
		if n := round("ONCE %d %d ADD k", seq); n > 0 {
			t.Fatalf("%d writers were refused seq %d", n, seq)
		}
	}
	r.restart(r.image())
	if n := round("ONCE %d %d ADD k again 1", 1); n == 0 || r.writers.bytes > maxOnceBytes {
		t.Fatalf("%d writers lost their first reply, and %d bytes are kept", n, r.writers.bytes)
	}
	r.expect("SIZE k", "0")
}

func TestAVoidedImageKeepsItsLogsAndVouchesForNoRetry(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("WRITER 7")
	r.do("ONCE 7 1 INS k ttl=500 a 1")
	image := r.image()
	check(t, VoidWriters(image))
	r.restart(image)
	r.expect("ONCE 7 1 INS k a 1", "-EXPIRED")
	r.expect("SIZE k", "1")
	if due := r.NextDue(); due != 1500 {
		t.Errorf("the next tick is due at %d", due)
	}
}

func TestRepeatsOfALargeReplyInOneEntryAreBounded(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("WRITER 7")
	r.do("INS big %s 1", strings.Repeat("v", 60_000))
	large := parse("ONCE 7 1 EXEC GET big")
	small := parse("ONCE 7 2 ADD k v 1")
	first := r.apply(large, small)
	replies := r.apply(append(slices.Repeat([]*Command{large}, 2000), small)...)
	if total := len(slices.Concat(replies...)); total > maxOnceBytes+1<<20 {
		t.Errorf("the replies have %d bytes", total)
	}
	if !slices.Equal(replies[0], first[0]) || !slices.Equal(replies[2000], first[1]) || !slices.Equal(r.apply(large)[0], first[0]) {
		t.Error("a repeat within the bound lacks the first reply")
	}
}
