package operations

import (
	"testing"
)

// The tests of package transport try every command and route with every kind of token.
func TestAConfinedTokenSeesJustItsOwnKeysAndReplies(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t)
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
		"TLOG RULE SET te MAXLEN 5", "OK",
		"TLOG RULE SET secret", "OK",
	)

	team := f.as("team-write")
	expect(t, team,
		"TLOG KEYS", "[team/a]",
		"TLOG KEYS PREFIX te", "[team/a]",
		"TX KEYS - +", "[team/a]",
		"TX IDS - +", "[2]",
		"TLOG RULE LIST", "[[te [unit ms signed 0 duplicates 0 ttl 0 retain 0 maxlen 5 maxahead 0]]]",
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

	// A repeat under ONCE gives a stored reply, but only to the token that earned it.
	once := "ONCE " + ask(t, admin, "ONCE NEW") + " 1 EXEC"
	expect(t, admin, "MULTI", "OK", "TLOG GET secret", "QUEUED", once, "[[[secret 1]]]")
	expect(t, team, "MULTI", "OK", "TLOG GET team/a", "QUEUED", once, "-EXPIRED")

	// An EXEC that is refused ends its transaction all the same.
	expect(t, f.as("read"), "MULTI", "OK", "TLOG SIZE team/a", "QUEUED", once, "-NOPERM", "TLOG SIZE team/a", "1")
}
