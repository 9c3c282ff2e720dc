// Package auth holds what a server trusts: tokens with their rights, and TLS
// certificates. Both can be replaced while it runs.
package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"unicode/utf8"
)

// Right is what a token allows. Each includes those before it.
type Right uint8

// The rights. None is what a client has before it presents a token.
const (
	None Right = iota
	Read
	Write
	Admin
)

var rightNames = []string{"none", "read", "write", "admin"}

func (r Right) String() string { return rightNames[r] }

// ParseRight reads "read", "write" or "admin".
func ParseRight(name string) (Right, error) {
	if i := slices.Index(rightNames, strings.ToLower(name)); i > 0 {
		return Right(i), nil
	}
	return None, errors.New("the rights must be read, write or admin")
}

// Grant is a token's rights.
type Grant struct {
	// Name is a label for people.
	Name  string
	Right Right
	// Prefix confines the token to the keys that start with it.
	Prefix string
}

var validName = regexp.MustCompile(`^[\pL\pN][\pL\pN._@-]{0,63}$`)

func (g Grant) check() error {
	if !validName.MatchString(g.Name) {
		return errors.New("a token's name must be 1 to 64 letters, digits, dots, dashes, underscores or @")
	}
	if g.Right == Admin && g.Prefix != "" {
		return errors.New("an admin token cannot have a prefix, since it can back up every key")
	}
	return nil
}

// Hash stands for a token wherever it is kept. Tokens are random and long, so a
// fast hash without salt is enough.
type Hash [sha256.Size]byte

// HashOf returns a token's hash.
func HashOf(token []byte) Hash { return sha256.Sum256(token) }

// NewToken returns a random token, and the line for the token file that grants it.
func NewToken(g Grant) (token, line string, err error) {
	if err := g.check(); err != nil {
		return "", "", err
	}
	token = "tl_" + rand.Text() + rand.Text()
	line = fmt.Sprintf("%s %s sha256:%x", g.Name, g.Right, HashOf([]byte(token)))
	if g.Prefix != "" {
		line += " " + strconv.Quote(g.Prefix)
	}
	return token, line, nil
}

// Tokens is the set of valid tokens. A nil *Tokens means that none is needed.
type Tokens struct {
	current atomic.Pointer[tokenSet]
}

type tokenSet struct {
	grants   map[Hash]Grant
	replaced chan struct{}
}

// Load replaces the set with the contents of a token file, or keeps it after an
// error. Each line is NAME RIGHTS sha256:HASH and perhaps a quoted prefix, or is
// blank, or starts with #. Errors quote nothing, in case a token was pasted in.
func (t *Tokens) Load(file []byte) error {
	grants := map[Hash]Grant{}
	number := 0
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(file))
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		number++
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		hash, grant, err := parseLine(line)
		if _, twice := grants[hash]; err == nil && twice {
			err = errors.New("the token is listed twice")
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		grants[hash] = grant
	}
	if len(grants) == 0 {
		return errors.New("it holds no token")
	}
	old := t.current.Swap(&tokenSet{grants: grants, replaced: make(chan struct{})})
	if old != nil {
		close(old.replaced)
	}
	return nil
}

var linePattern = regexp.MustCompile(`^(\S+)\s+(\S+)\s+sha256:([0-9a-fA-F]{64})(?:\s+(".*"))?$`)

func parseLine(line string) (hash Hash, g Grant, err error) {
	if strings.ContainsRune(line, 0) || !utf8.ValidString(line) {
		return hash, g, errors.New("the file is not UTF-8 text")
	}
	fields := linePattern.FindStringSubmatch(line)
	if fields == nil {
		return hash, g, errors.New(`expected NAME RIGHTS sha256:HASH ["PREFIX"], as 'tidelog token' writes it`)
	}
	if _, err := hex.Decode(hash[:], []byte(fields[3])); err != nil {
		return hash, g, err
	}
	if hash == (Hash{}) || hash == HashOf(nil) {
		return hash, g, errors.New("that hash stands for no token at all, and would let everyone in")
	}
	g.Name = fields[1]
	if fields[4] != "" {
		if g.Prefix, err = strconv.Unquote(fields[4]); err != nil || g.Prefix == "" {
			return hash, g, errors.New("the prefix is empty, or not a valid quoted string")
		}
	}
	if g.Right, err = ParseRight(fields[2]); err != nil {
		return hash, g, err
	}
	return hash, g, g.check()
}

// Grant returns what a token allows now, which for an unknown one is None.
func (t *Tokens) Grant(hash Hash) Grant {
	if t == nil {
		return Grant{Right: Admin}
	}
	if set := t.current.Load(); set != nil {
		return set.grants[hash]
	}
	return Grant{}
}

// Reloaded returns a channel that is closed when the loaded set is replaced. A
// request that waits takes it before checking its Grant, and so misses no revocation.
func (t *Tokens) Reloaded() <-chan struct{} {
	if t != nil {
		if set := t.current.Load(); set != nil {
			return set.replaced
		}
	}
	return nil
}
