package operations

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// examples has a valid use of every command, under the least right that it needs.
// KEY stands for a key.
var examples = map[string][]string{
	"": {"HELLO", "AUTH wrong", "QUIT"},
	"read": {
		"TLOG GET KEY", "TLOG RANGE KEY - +", "TLOG PAGE KEY - +", "TLOG AT KEY 1", "TLOG LAST KEY 10 NOW 10", "TLOG SIZE KEY",
		"TLOG SIZE KEY STALE", "TLOG COUNT KEY - +", "TLOG COUNT KEY - + BUCKET 5", "TLOG CUTOFF KEY",
		"TLOG INFO KEY", "TLOG EXPECT KEY 0",
		"TLOG KEYS", "TLOG KEYS STALE", "TLOG KEYS PREFIX KEY", "TLOG KEYS AFTER a", "TLOG HELP",
		"MULTI", "EXEC", "DISCARD", "WATCH KEY", "WATCH team/a KEY", "UNWATCH",
		"TX NOW", "TX RANGE - +", "TX RANGE - + KEY KEY", "TX RANGE - + PREFIX KEY", "TX RANGE - + PREFIX t", "TX IDS - +", "TX KEYS - +",
		"TX DATA 1", "TX DATA 2", "TX TAIL 0", "TX TAIL 0 KEY KEY", "TX TAIL 0 PREFIX KEY BLOCK 1", "TX HELP",
		"PING", "ECHO hello", "SELECT 0", "CLIENT SETINFO lib-name x", "CLIENT SETNAME x", "CLIENT GETNAME", "CLIENT ID",
		"COMMAND", "INFO", "CONFIG GET *",
	},
	"write": {
		"TLOG CREATE KEY", "TLOG INS KEY v 5", "TLOG ADD KEY ENTRIES v 6", "TLOG ADD KEY BEHIND ENTRIES v 7",
		"TLOG TRIMAT KEY 2", "TLOG TRIM KEY 1",
		"TLOG DELRANGE KEY - +", "TLOG CLR KEY", "TLOG ALTER KEY MAXLEN 1", "TLOG DROP KEY", "ONCE NEW",
	},
	"admin": {
		"TX TRIM +", "CONFIG SET history-retention 0", "NODE FLUSH", "NODE COMPACT", "NODE SNAPSHOT", "ADMIN MEMBERS", "ADMIN VERIFY",
		"ADMIN BACKUP", "ADMIN PROMOTE n1", "ADMIN TRANSFER n1", "ADMIN REMOVE n0",
	},
}

// rights are the keys of examples, weakest first.
var rights = []string{"", "read", "write", "admin"}

func withKey(example, key string) string {
	// In "KEY KEY" the first is the option's name.
	words := strings.Fields(example)
	for i := len(words) - 1; i >= 0; i-- {
		if words[i] == "KEY" {
			words[i] = key
			break
		}
	}
	return strings.Join(words, " ")
}

func documented(docs resp.Reply) (names []string) {
	for pair := range slices.Chunk(docs.Elements, 2) {
		if nested := documented(pair[1].Field("subcommands")); nested != nil {
			names = append(names, nested...)
		} else {
			names = append(names, strings.ToUpper(strings.ReplaceAll(pair[0].Text, "|", " ")))
		}
	}
	return names
}

func denied(reply string) bool {
	return strings.HasPrefix(reply, "-NOAUTH") || strings.HasPrefix(reply, "-NOPERM")
}

func TestNoCommandGetsPastAMissingWeakOrConfinedToken(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t)
	f.addToken("team-read", "--rights", "read", "--prefix", "team/")
	f.addToken("team-write", "--rights", "write", "--prefix", "team/")
	f.reload()
	admin := f.as("admin")
	expect(t, admin,
		"TLOG INS teasecret secret 1", "OK",
		"MULTI", "OK",
		"TLOG INS secret secret 1", "QUEUED",
		"TLOG INS team/a open 1", "QUEUED",
		"TLOG INS zsecret secret 1", "QUEUED",
		"EXEC", "[",
	)

	all := slices.Concat(slices.Collect(maps.Values(examples))...)
	names := documented(f.leader.Do("COMMAND", "DOCS"))
	for _, name := range append(names, "ADMIN BACKUP") {
		hasExample := slices.ContainsFunc(all, func(example string) bool { return strings.HasPrefix(example+" ", name+" ") })
		if !slices.Contains(names, name) || !hasExample {
			t.Errorf("%s lacks its documentation, or an example here", name)
		}
	}
	state := func() string {
		info := f.follower.Info()
		return ask(t, admin, "TX RANGE - +") + ask(t, admin, "CONFIG GET *") +
			info["members"] + info["raft_leader"] + info["flushes"] + info["snapshots_taken"]
	}
	before := state()

	for _, token := range []struct {
		name, right string
		confined    bool
	}{
		{"", "", false},
		{"read", "read", false},
		{"write", "write", false},
		{"team-read", "read", true},
		{"team-write", "write", true},
	} {
		conn := f.as(token.name)
		writer := ask(t, admin, "ONCE NEW")
		if token.right == "write" {
			writer = ask(t, conn, "ONCE NEW")
		}
		for level, right := range rights {
			weak := level > slices.Index(rights, token.right)
			for _, example := range examples[right] {
				switch {
				case weak:
					wantDeniedEveryWay(t, conn, token.name, writer, withKey(example, "team/a"))
				case !token.confined || right == "":
				case strings.Contains(example+" ", " KEY "):
					for _, key := range []string{"secret", "Team/a", "xteam/a", "team0"} {
						wantDeniedEveryWay(t, conn, token.name, writer, withKey(example, key))
					}
				default:
					if reply := ask(t, f.as(token.name), example); strings.Contains(reply, "secret") {
						t.Errorf("%s saw %s in %s", token.name, reply, example)
					}
				}
			}
		}
	}
	team := f.as("team-write")
	expect(t, team,
		"TLOG KEYS", "[team/a]",
		"TLOG KEYS PREFIX te", "[team/a]",
		"TX KEYS - +", "[team/a]",
		"TX IDS - +", "[2]",
		"TX DATA 1", "[]",
		"TX RANGE - + KEY team", "-NOPERM",
		"TLOG GET team", "-NOPERM",
		"MULTI", "OK",
		"TLOG KEYS", "QUEUED",
		"EXEC", "[[team/a]]",
		"MULTI", "OK",
		"AUTH "+f.Token, "-ERR",
		"DISCARD", "OK",
		"TLOG GET secret", "-NOPERM",
	)
	if after := state(); after != before {
		t.Fatalf("the state went from\n%s\nto\n%s", before, after)
	}

	// A repeat under ONCE gives a stored reply, but only to the token that earned it.
	once := "ONCE " + ask(t, admin, "ONCE NEW") + " 1 EXEC"
	expect(t, admin, "MULTI", "OK", "TLOG GET secret", "QUEUED", once, "[[[secret 1]]]")
	expect(t, team, "MULTI", "OK", "TLOG GET team/a", "QUEUED", once, "-EXPIRED")

	// An EXEC that is refused ends its transaction all the same.
	expect(t, f.as("read"), "MULTI", "OK", "TLOG SIZE team/a", "QUEUED", once, "-NOPERM", "TLOG SIZE team/a", "1")

	// The refusals above mean something only if the right token gets each example through.
	for _, right := range rights[1:] {
		for _, example := range examples[right] {
			name := map[string]string{"read": "team-read", "write": "team-write", "admin": "admin"}[right]
			reply := ask(t, f.as(name), withKey(example, "team/a"))
			if reply[0] == '-' && !strings.HasPrefix(reply, "-CONFLICT") && !strings.HasSuffix(reply, "without MULTI") {
				t.Errorf("%s, by %s, gave %s", example, name, reply)
			}
		}
	}
}

// wantDeniedEveryWay sends a command bare, under ONCE, and in a transaction.
func wantDeniedEveryWay(t *testing.T, conn *cluster.Conn, who, writer, command string) {
	t.Helper()
	once := "ONCE " + writer + " 1 "
	if reply := ask(t, conn, command); !denied(reply) {
		t.Errorf("%q got %.200s for %s", who, reply, command)
	}
	// ONCE refuses what is no write by its syntax.
	if reply := ask(t, conn, once+command); !denied(reply) && !strings.Contains(reply, " ONCE") {
		t.Errorf("%q got %.200s for %s", who, reply, once+command)
	}
	for _, exec := range []string{"EXEC", once + "EXEC"} {
		ask(t, conn, "MULTI")
		queued := ask(t, conn, command)
		reply := ask(t, conn, exec)
		if !denied(queued) || !denied(reply) && !strings.HasPrefix(reply, "-EXECABORT") {
			t.Errorf("%q got %.200s for %s, and %.200s for %s", who, queued, command, reply, exec)
		}
		ask(t, conn, "DISCARD")
	}
}
