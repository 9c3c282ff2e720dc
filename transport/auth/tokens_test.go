package auth

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"
)

func lineFor(name, rights, token string) string {
	return fmt.Sprintf("%s %s sha256:%x", name, rights, HashOf([]byte(token)))
}

func load(t *testing.T, file string) *Tokens {
	t.Helper()
	tokens := new(Tokens)
	if err := tokens.Load([]byte(file)); err != nil {
		t.Fatal(err)
	}
	return tokens
}

func TestNewTokenGrantsExactlyWhatWasAsked(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := Grant{
			Name:   rapid.StringMatching(`[a-zé9][a-z._@-]{0,20}`).Draw(t, "name"),
			Right:  Right(rapid.IntRange(int(Read), int(Write)).Draw(t, "right")),
			Prefix: string(rapid.SliceOf(rapid.Byte()).Draw(t, "prefix")),
		}
		token, line, err := NewToken(want)
		var tokens Tokens
		if err == nil {
			err = tokens.Load([]byte(line))
		}
		if err != nil || strings.Contains(line, token) {
			t.Fatalf("%q: %v", line, err)
		}
		if got := tokens.Grant(HashOf([]byte(token))); got != want {
			t.Fatalf("got %+v", got)
		}
		if got := tokens.Grant(HashOf([]byte(token[1:]))); got != (Grant{}) {
			t.Fatalf("another token got %+v", got)
		}
	})
}

func TestTokenFileMayComeFromAnyEditor(t *testing.T) {
	first := lineFor("ops", "admin", "a")
	second := lineFor("app", "write", "b") + ` "café #1/"`
	for name, file := range map[string]string{
		"no last newline":  first + "\n" + second,
		"Windows":          "\ufeff" + first + "\r\n" + second + "\r\n",
		"carriage returns": "# tokens\r" + first + "\r" + second + "\r",
		"comments":         "# tokens\n\n  " + first + "  \n\t# more\n" + second + "\n\n",
		"tabs and case":    strings.ReplaceAll(fmt.Sprintf("ops ADMIN sha256:%X\n", HashOf([]byte("a"))), " ", "\t") + second,
	} {
		tokens := load(t, file)
		a := tokens.Grant(HashOf([]byte("a")))
		b := tokens.Grant(HashOf([]byte("b")))
		if a != (Grant{"ops", Admin, ""}) || b != (Grant{"app", Write, "café #1/"}) {
			t.Errorf("%s: got %+v and %+v", name, a, b)
		}
	}
}

func TestBadTokenFileIsRefusedWholeAndNotQuoted(t *testing.T) {
	good := lineFor("ops", "admin", "new") + "\n"
	write := lineFor("app", "write", "b")
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + good)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	tokens := load(t, lineFor("old", "read", "old"))
	for file, want := range map[string]string{
		"# nobody\n":                       "holds no token",
		string(wide):                       "line 1: the file is not UTF-8",
		good + write + " \"caf\xe9\"":      "line 2: the file is not UTF-8",
		good + "app write tl_SECRET":       "line 2: expected NAME",
		good + "tl_SECRET":                 "line 2: expected NAME",
		good + write[:len(write)-1]:        "line 2: expected NAME",
		good + write + " tl_SECRET/":       "line 2: expected NAME",
		good + write + " “tl_SECRET/”":     "line 2: expected NAME",
		good + write + ` "a" "tl_SECRET"`:  "line 2: the prefix",
		good + write + ` ""`:               "line 2: the prefix is empty",
		good + good:                        "line 2: the token is listed twice",
		lineFor("a", "tl_SECRET", "b"):     "read, write or admin",
		lineFor("a", "none", "b"):          "read, write or admin",
		lineFor("tl_SECRET!", "read", "b"): "name must be",
		good[:len(good)-1] + ` "p"`:        "cannot have a prefix",
		// These are the hashes of callers who have presented nothing.
		lineFor("a", "read", ""):                   "would let everyone in",
		"a read sha256:" + strings.Repeat("0", 64): "would let everyone in",
	} {
		err := tokens.Load([]byte(file))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q gave %v, want %q", file, err, want)
		}
		if tokens.Grant(HashOf([]byte("old"))).Right != Read || tokens.Grant(HashOf([]byte("new"))).Right != None {
			t.Fatalf("%q changed the set", file)
		}
	}
}

func TestReloadRevokesAndWakesThoseWhoWait(t *testing.T) {
	tokens := load(t, lineFor("a", "read", "a"))
	reloaded := tokens.Reloaded()
	woken := func(c <-chan struct{}) bool {
		select {
		case <-c:
			return true
		default:
			return false
		}
	}
	if tokens.Load(nil) == nil || woken(reloaded) {
		t.Fatal("an empty file counted as a reload")
	}
	if err := tokens.Load([]byte(lineFor("b", "read", "b"))); err != nil {
		t.Fatal(err)
	}
	if !woken(reloaded) || woken(tokens.Reloaded()) || tokens.Grant(HashOf([]byte("a"))).Right != None {
		t.Error("the reload went unnoticed")
	}
}

func TestOnlyANilSetLetsEveryoneIn(t *testing.T) {
	var open *Tokens
	if open.Grant(Hash{}).Right != Admin || open.Reloaded() != nil || new(Tokens).Grant(Hash{}).Right != None {
		t.Error("a nil set must grant all, and an unloaded one nothing")
	}
}

func FuzzLoadTokens(f *testing.F) {
	f.Add(lineFor("ops", "admin", "a") + "\r\n# note\n" + lineFor("app", "write", "b") + ` "p\x00/"`)
	f.Add("a read sha256:" + strings.Repeat("0", 63) + "1")
	f.Fuzz(func(t *testing.T, file string) {
		var tokens Tokens
		if tokens.Load([]byte(file)) != nil {
			return
		}
		if tokens.Grant(Hash{}).Right != None || tokens.Grant(HashOf(nil)).Right != None {
			t.Fatal("a caller without a token has rights")
		}
		for hash, grant := range tokens.current.Load().grants {
			if grant.check() != nil || grant.Right == None || !strings.Contains(strings.ToLower(file), fmt.Sprintf("%x", hash)) {
				t.Fatalf("the file grants %+v to %x", grant, hash)
			}
		}
	})
}
