package command

import (
	"bytes"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/auth"
)

func parse(line string) (*Request, *ParseError) {
	r := new(Request)
	return r, r.Parse(bytes.Fields([]byte(line)))
}

func TestWordsBecomeCommands(t *testing.T) {
	const all = fsm.NoLimit
	first := fsm.Stamp{Kind: fsm.StampMin}
	last := fsm.Stamp{Kind: fsm.StampMax}
	for line, want := range map[string]fsm.Command{
		"tlog add k ttl 5 entries a * b -2": {Op: fsm.OpAdd, Key: "k", Limit: all, TTL: 5 * time.Millisecond, Entries: []fsm.Entry{
			{Value: []byte("a"), Stamp: fsm.Stamp{Kind: fsm.StampNow}}, {Value: []byte("b"), Stamp: fsm.Stamp{Kind: fsm.StampNegative, Bits: 1<<64 - 2}},
		}},
		"TLOG PAGE k - + AFTER STALE REV": {Op: fsm.OpPage, Key: "k", From: first, To: last, Limit: 100, Reverse: true, After: []byte("STALE")},
		"TLOG COUNT k -0 7 BUCKET 2":      {Op: fsm.OpBuckets, Key: "k", To: fsm.Stamp{Bits: 7}, N: 2, Limit: all},
		"TLOG ALTER k RETAIN 0 UNIT US": {
			Op: fsm.OpAlter, Key: "k", Limit: all, Given: fsm.GivenRetain | fsm.GivenUnit, Options: storage.Options{Unit: storage.Microseconds},
		},
		"ONCE 7 2 TLOG CLR k": {Op: fsm.OpTrim, Key: "k", Limit: all, Once: fsm.Once{Writer: 7, Seq: 2}},
		"TX RANGE @1970-01-01T01:00:00.0001+01:00 @5 KEY k": {
			Op: fsm.OpTxRange, Key: "k", Exact: true, Limit: all, From: fsm.Stamp{Kind: fsm.StampInstant, Bits: 1}, To: fsm.Stamp{Kind: fsm.StampInstant, Bits: 5},
		},
		"CONFIG SET history-retention 7d":      {Op: fsm.OpHistoryRetention, Limit: all, TTL: 7 * 24 * time.Hour},
		"CONFIG SET history-retention forever": {Op: fsm.OpHistoryRetention, Limit: all, TTL: storage.NoExpiry},
	} {
		if r, refusal := parse(line); refusal != nil || !reflect.DeepEqual(r.Command, want) {
			t.Errorf("%s: got %+v, %v", line, r.Command, refusal)
		}
	}
}

func TestPrefixNarrowsListings(t *testing.T) {
	token, line, err := auth.NewToken(auth.Grant{Name: "app", Right: auth.Read, Prefix: "app:"})
	caller := Caller{new(auth.Tokens), auth.HashOf([]byte(token))}
	if err != nil || caller.Tokens.Load([]byte(line)) != nil {
		t.Fatal("no token")
	}
	for line, want := range map[string]string{
		"TLOG KEYS": "app:", "TLOG KEYS PREFIX a": "app:", "TLOG KEYS PREFIX app:x": "app:x", "TLOG KEYS PREFIX b": "",
		"TX TAIL $": "app:", "TX DATA 1": "app:", "TX RANGE - + KEY a": "", "TLOG GET a": "", "WATCH app:1 b": "",
	} {
		r, _ := parse(line)
		if refusal := r.Authorize(caller); (refusal != nil) != (want == "") || refusal == nil && r.Command.Key != want {
			t.Errorf("%s: confined to %q, %v", line, r.Command.Key, refusal)
		}
	}
}

func TestARowThatSaysNothingIsDeniedToAllButAnAdmin(t *testing.T) {
	for _, op := range []fsm.Op{0, fsm.OpSize, fsm.OpDrop} {
		spec := &Spec{Name: "XNEW", op: op}
		spec.complete()
		r := &Request{Spec: spec, Command: fsm.Command{Op: op, Key: "app:1"}}
		if spec.Right != auth.Admin || spec.Queueable || r.confine("app:") {
			t.Errorf("with op %d it needs %s rights, or gets past a prefix or into a transaction", op, spec.Right)
		}
	}
}

func TestEveryRowHasAKindAndANameThatFindsIt(t *testing.T) {
	for _, spec := range All {
		found, rest, err := lookUp(bytes.Fields([]byte(strings.ToLower(spec.Name))))
		if spec.Kind == 0 || spec.Summary == "" || found != spec || len(rest) != 0 {
			t.Errorf("%s lacks a kind or a summary, or its name finds %v (%v)", spec.Name, found, err)
		}
	}
}

func TestManualHasEveryCommand(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, spec := range All {
		usage := strings.ReplaceAll(strings.TrimSuffix(spec.Usage(), " [STALE]"), optionSyntax, "[options]")
		if !strings.Contains(string(manual), "`"+strings.ReplaceAll(usage, "|", `\|`)+"`") {
			t.Errorf("docs/commands.md lacks %s", usage)
		}
	}
}

// A refusal is one clean line, and a request that is reused keeps nothing of the last.
func FuzzParse(f *testing.F) {
	for _, spec := range All {
		f.Add(strings.NewReplacer("[", "", "]", "", "ts", "1", "from to", "- +", " n", " 2", " ms", " 3").Replace(spec.Usage()))
	}
	f.Fuzz(func(t *testing.T, line string) {
		words := bytes.Split([]byte(line), []byte(" "))
		var fresh Request
		if err := fresh.Parse(words); err != nil {
			refusal := err.Refusal()
			if strings.ContainsFunc(refusal.Message, unicode.IsControl) || len(refusal.Message) > 600 {
				t.Fatalf("refused with %q", refusal)
			}
			return
		}
		used, _ := parse("ONCE 1 1 TLOG ADD key TTL 1 ENTRIES a 1 b 2")
		if used.Parse(words) != nil || fresh.Command.Op != fsm.OpNewWriter && !bytes.Equal(used.Command.Append(nil), fresh.Command.Append(nil)) {
			t.Fatalf("got %+v after another command, and else %+v", used.Command, fresh.Command)
		}
	})
}
