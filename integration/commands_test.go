package integration

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

func TestCommands(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	follower := c.Followers()[0]
	for name, script := range map[string]string{
		"entries": `
			TLOG GET a => []
			TLOG INS a two 2 => OK
			tlog ins a one 1 => OK
			TLOG INS a one 1 => OK
			TLOG INS a tie 2 => OK
			TLOG INS a top 18446744073709551615 => OK
			TLOG GET a => [[top 18446744073709551615] [two 2] [tie 2] [one 1]]
			TLOG GET a 2 STALE => [[top 18446744073709551615] [two 2]]
			TLOG GET a 0 => []
			TLOG SIZE a => 4
			TLOG AT a 2 => [[tie 2] [two 2]]
			TLOG RANGE a 1 2 => [[one 1]]
			TLOG RANGE a - + limit 1 rev => [[top 18446744073709551615]]
			TLOG RANGE a 2 1 => []
			TLOG LAST a 2 NOW 3 => [[one 1] [tie 2] [two 2]]
			TLOG COUNT a - 3 => 3
			TLOG COUNT a - 9 BUCKET 2 => [[0 1] [2 2]]
			TLOG PAGE a 1 3 => [nil [[one 1] [tie 2] [two 2]]]
			TLOG DELRANGE a 3 + => OK
			TLOG TRIM a 1 => OK
			TLOG CUTOFF a => 2
			TLOG SIZE a => 2
			TLOG CLR a => OK
			TLOG TRIMAT a 1 => OK
			TLOG CUTOFF a => 3
			TLOG DROP a => OK
			TLOG CUTOFF a => 0`,
		"rules": `
			TLOG RULE SET rule/ MAXLEN 1 TTL 600000 => OK
			tlog rule set rule/all/ => OK
			TLOG RULE SET STALE => OK
			TLOG ADD rule/a ENTRIES x 1 y 2 => [...
			TLOG GET rule/a => [[y 2]]
			TLOG ADD rule/all/a ENTRIES x 1 y 2 => [...
			TLOG SIZE rule/all/a => 2
			TLOG CREATE rule/a => OK
			TLOG RULE DEL STALE => 1
			TLOG RULE DEL STALE => 0
			TLOG RULE LIST => [[rule/ [unit ms signed 0 duplicates 0 ttl 600000 retain 0 maxlen 1 maxahead 0]] [rule/all/ [...
			TLOG RULE SET a SIGNED => -BADCOMMAND unexpected "SIGNED"; usage: TLOG RULE SET prefix...
			TLOG RULE SET a TTL 1 TTL 2 => -BADCOMMAND TTL may be given only once...
			TLOG RULE SET => -BADCOMMAND missing prefix...
			TLOG RULE GET a => -BADCOMMAND unknown subcommand "GET"; usage: TLOG RULE SET|DEL|LIST ...`,
		"options": `
			TLOG CREATE b SIGNED UNIT ns DUPLICATES MAXLEN 5 => OK
			TLOG CREATE b => -EXISTS...
			TLOG ADD b NOEXPIRY ENTRIES x -9223372036854775808 x -1 x -1 => [...
			TLOG GET b => [[x -1] [x -1] [x -9223372036854775808]]
			TLOG ALTER b MAXLEN 0 MAXAHEAD 1000 => OK
			TLOG INS b x 9223372036854775807 => -AHEAD...
			TLOG INS b now * => OK
			TLOG LAST b 600000000000 => [[now ...
			TLOG INFO b => [size 4 cutoff -9223372036854775808 min -9223372036854775808 max ...
			TLOG CREATE b2 => OK
			TLOG KEYS PREFIX b => [b b2]
			TLOG KEYS PREFIX b AFTER b LIMIT 1 STALE => [b2]
			TLOG GET STALE => []`,
		"transactions": `
			EXEC => -ERR EXEC without MULTI
			MULTI => OK
			MULTI => -ERR MULTI calls can not be nested
			TLOG INS c x 1 => QUEUED
			TLOG SIZE c => QUEUED
			EXEC => [OK 1]
			MULTI => OK
			TLOG INS c y 2 => QUEUED
			PING => -ERR only TLOG commands...
			EXEC => -EXECABORT...
			MULTI => OK
			TLOG ADD c BEHIND ENTRIES y 2 => -BADCOMMAND...
			EXEC => -EXECABORT...
			MULTI => OK
			TLOG INS c y 2 => QUEUED
			TLOG EXPECT c 0 => QUEUED
			EXEC => -CONFLICT...
			WATCH c d => OK
			TLOG INS d x 1 => OK
			TLOG DROP d => OK
			MULTI => OK
			TLOG INS c y 2 => QUEUED
			EXEC => nil
			MULTI => OK
			TLOG INS c y 2 => QUEUED
			DISCARD => OK
			TLOG SIZE c => 1
			TLOG ADD c BEHIND ENTRIES y 2 => ACCEPTED
			TLOG SIZE c => 2
			ONCE 1 1 TLOG INS c z 3 => -EXPIRED...
			ONCE 1 1 TLOG ADD c BEHIND ENTRIES z 3 => -BADCOMMAND...
			MULTI => OK
			TLOG INS c z 3 => QUEUED
			ONCE 1 0 EXEC => -ERR seq starts at 1...
			EXEC => -ERR EXEC without MULTI
			MULTI => OK
			ONCE 1 0 TLOG CLR exec => -ERR seq starts at 1...
			TLOG INS c z 3 => QUEUED
			EXEC => -EXECABORT...
			ONCE 1 1 TLOG GET c => -ERR ONCE takes a write...`,
		"server": `
			PING => PONG
			ECHO hi => hi
			SELECT 0 => OK
			SELECT 1 => -ERR DB index...
			CLIENT GETNAME => nil
			CLIENT SETINFO lib-name x => OK
			HELLO 4 => -NOPROTO...
			HELLO 3 SETNAME me => {server tidelog ...
			CLIENT GETNAME => me
			TLOG INFO none => {size 0 cutoff 0 min nil max nil version 0 unit ms ...
			CONFIG GET history-* => {history-retention 24h history-max-bytes 4294967296}
			CONFIG SET history-retention 90m => OK
			CONFIG SET history-max-bytes 1GiB => OK
			CONFIG GET * => {history-retention 1h30m history-max-bytes 1073741824}
			CONFIG SET history-retention soon => -ERR history-retention must be...
			CONFIG SET maxmemory 1 => -ERR unknown setting...
			COMMAND INFO ping nope => [[ping -1 [] 0 0 0 [] [] [] []] nil]
			TLOG HELP => [TLOG INS key value ts ...
			NODE FLUSH => OK
			NODE COMPACT => OK
			FLUSHALL => -ERR unknown command 'FLUSHALL'
			PING a b => -ERR wrong number of arguments for 'ping' command...
			QUIT => OK`,
	} {
		t.Run(name, func(t *testing.T) { play(t, follower.Dial(), script) })
	}
	t.Run("a timestamp is a string from 2^63 up", func(t *testing.T) {
		follower.Do("TLOG", "ADD", "wide", "ENTRIES", "", "9223372036854775807", "\x00\r\n\xff", "9223372036854775808")
		entries := follower.Do("TLOG", "RANGE", "wide", "-", "+").Elements
		if entries[0].Elements[1].Kind != resp.ReplyInt || entries[1].Elements[1].Kind != resp.ReplyText ||
			entries[1].Elements[0].Text != "\x00\r\n\xff" {
			t.Errorf("got %+v", entries)
		}
	})
	t.Run("a pipeline takes effect in order", func(t *testing.T) {
		var commands [][]string
		var want []string
		for i := range 300 {
			commands = append(commands,
				[]string{"TLOG", "INS", "p", "v", itoa(i)},
				[]string{"TLOG", "BOGUS"},
				[]string{"MULTI"},
				[]string{"TLOG", "DELRANGE", "p", "-", itoa(i)},
				[]string{"EXEC"},
				[]string{"TLOG", "ADD", "p", "BEHIND", "ENTRIES", "w", itoa(i)},
			)
			want = append(want, "OK", "-BADCOMMAND", "OK", "QUEUED", "[OK]", "ACCEPTED")
			if i%50 == 0 {
				commands = append(commands, []string{"TLOG", "SIZE", "p"})
				want = append(want, "2")
			}
		}
		if got := pipeline(t, follower.Dial(), commands); !slices.EqualFunc(got, want, strings.HasPrefix) {
			t.Errorf("got %v", got)
		}
	})
}

func TestBadInputChangesNothing(t *testing.T) {
	t.Parallel()
	node := cluster.Start(t, 1, small...).Nodes[0]
	conn := node.Dial()
	for _, words := range []string{
		"TLOG", "TLOG NOPE", "TLOG INS k v", "TLOG INS k v 1 2", "TLOG INS k v -1", "TLOG INS k v 1.5", "TLOG INS k v +1",
		"TLOG INS k v 18446744073709551616", "TLOG INS k v 1 STALE", "TLOG GET", "TLOG GET k -1", "TLOG GET k 1 2", "TLOG GET k STALE 1",
		"TLOG TRIM k -1", "TLOG TRIMAT k +", "TLOG ADD k", "TLOG ADD k v 1", "TLOG ADD k ENTRIES", "TLOG ADD k ENTRIES a 1 b",
		"TLOG ADD k ENTRIES a 1 b x", "TLOG ADD k TTL 0 ENTRIES a 1", "TLOG ADD k TTL 1 NOEXPIRY ENTRIES a 1",
		"TLOG ADD k TTL 18446744073709551615 ENTRIES a 1", "TLOG RANGE k 1", "TLOG RANGE k 1 2 LIMIT", "TLOG RANGE k 1 2 REV REV",
		"TLOG RANGE k 1 2 AFTER x", "TLOG PAGE k - + AFTER junk", "TLOG PAGE k - + LIMIT 0", "TLOG COUNT k - + BUCKET 0",
		"TLOG DELRANGE k 1", "TLOG CREATE k UNIT weeks", "TLOG CREATE k TTL", "TLOG ALTER k MAXLEN -1", "TLOG DROP k k",
		"TX", "TX NOW 1", "TX RANGE @never +", "TX RANGE - + KEY a PREFIX b", "TX TAIL 99", "TX DATA 0", "TX TRIM 99", "TX NOW STALE",
	} {
		if _, err := conn.Try(strings.Fields(words)...); err == nil || !strings.HasPrefix(err.Error(), "BADCOMMAND ") {
			t.Errorf("%s: got %v", words, err)
		}
	}
	value := strings.Repeat("v", 1<<20)
	for name, args := range map[string][]string{
		"key":     {"TLOG", "INS", strings.Repeat("k", 1025), "v", "1"},
		"value":   {"TLOG", "INS", "k", value + "v", "1"},
		"bytes":   append([]string{"TLOG", "ADD", "k", "ENTRIES"}, slices.Repeat([]string{value, "1"}, 17)...),
		"entries": append([]string{"TLOG", "ADD", "k", "ENTRIES"}, slices.Repeat([]string{"v", "1"}, 100_001)...),
	} {
		if _, err := conn.Try(args...); err == nil || !strings.HasPrefix(err.Error(), "TOOBIG ") {
			t.Errorf("too large a %s: got %v", name, err)
		}
	}
	for _, data := range []string{
		"*x\r\n",
		"*1\r\n:1\r\n",
		"*1\r\n$-1\r\n",
		"*1\r\n$1\r\nab\r\n",
		"TLOG INS k \"v 1\r\n",
		"*99999999999999999999\r\n",
	} {
		broken := node.Dial()
		cluster.Must(t, broken.Send([]byte(data+"TLOG INS k v 1\r\n")))
		if reply, err := broken.Receive(); err != nil || !strings.HasPrefix(reply.Text, "ERR Protocol error") {
			t.Errorf("%q: got %v, %v", data, reply, err)
		}
		if _, err := broken.Receive(); !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%q: the connection went on: %v", data, err)
		}
	}
	play(t, conn, "TX NOW => 0\nTLOG KEYS => []")

	// What is just within the limits goes through.
	node.Do("TLOG", "INS", strings.Repeat("k", 1024), value, "1")
	mostEntries := append([]string{"TLOG", "ADD", "k", "ENTRIES"}, slices.Repeat([]string{"v", "1"}, 100_000)...)
	expect(t, []*cluster.Node{node}, "[2 1]", mostEntries...)
	node.Do("TLOG", "ADD", "long", "ENTRIES", value, "1", value[1:]+"w", "1")
	cursor := node.Do("TLOG", "PAGE", "long", "-", "+", "LIMIT", "1").Elements[0].Text
	if rest := node.Do("TLOG", "PAGE", "long", "-", "+", "AFTER", cursor).Elements[1]; len(rest.Elements) != 1 {
		t.Errorf("after a cursor of %d bytes came %d entries", len(cursor), len(rest.Elements))
	}
}
