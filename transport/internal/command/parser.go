package command

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
)

// maxMillis is the longest duration, about 292 years.
const maxMillis = math.MaxInt64/uint64(time.Millisecond) - 1

// parser takes a command's arguments one by one. It remembers its first error,
// after which there are no more words.
type parser struct {
	request *Request
	command *fsm.Command
	words   [][]byte
	err     *ParseError
	seen    [8]string // the options given so far
}

// Quote makes a user's word fit for a one-line message.
func Quote(word []byte) string {
	const most = 48
	if len(word) > most {
		return strconv.Quote(string(word[:most]) + "...")
	}
	return strconv.Quote(string(word))
}

func upper(c byte) byte {
	if c >= 'a' && c <= 'z' {
		return c - 'a' + 'A'
	}
	return c
}

// maxWordBytes bounds a word in a command's name.
const maxWordBytes = 23

// appendUpper appends enough of a word to tell it from every command's name.
func appendUpper(dst, word []byte) []byte {
	for _, c := range word[:min(len(word), maxWordBytes+1)] {
		dst = append(dst, upper(c))
	}
	return dst
}

// is compares a word with a keyword in upper case.
func is(word []byte, keyword string) bool {
	if len(word) != len(keyword) {
		return false
	}
	for i, c := range word {
		if upper(c) != keyword[i] {
			return false
		}
	}
	return true
}

func (p *parser) stop(err *ParseError) {
	p.words = nil
	if p.err == nil {
		p.err = err
	}
}

// refuse stops with a problem, which is about one argument unless that is "".
func (p *parser) refuse(argument, problem string) {
	spec := p.request.Spec
	p.stop(&ParseError{Code: spec.errorCode, Argument: argument, Problem: problem, Usage: spec.Usage()})
}

func (p *parser) fail(format string, args ...any) { p.refuse("", fmt.Sprintf(format, args...)) }

// invalid refuses the word that was given for an argument.
func (p *parser) invalid(argument, wanted string, word []byte) {
	p.refuse(argument, "must be "+wanted+", not "+Quote(word))
}

func (p *parser) tooBig(format string, args ...any) {
	p.stop(&ParseError{Code: fsm.TooBig, Problem: fmt.Sprintf(format, args...)})
}

func (p *parser) word(what string) (word []byte) {
	if len(p.words) == 0 {
		p.fail("missing %s", what)
		return nil
	}
	word = p.words[0]
	p.words = p.words[1:]
	return word
}

// arguments returns a parser that only counts the arguments, and leaves them in Request.Args.
func arguments(least, most int) func(*parser) {
	return func(p *parser) {
		if len(p.words) < least || len(p.words) > most {
			p.fail("wrong number of arguments for '%s' command", RedisName(p.request.Spec.Name))
		}
		p.request.Args = p.words
		p.words = nil
	}
}

// numberOf returns the parser of one number, for the command's N.
func numberOf(what string) func(*parser) { return func(p *parser) { p.command.N = p.number(what) } }

// accept takes the next word if it is the keyword.
func (p *parser) accept(keyword string) bool {
	found := len(p.words) > 0 && is(p.words[0], keyword)
	if found {
		p.words = p.words[1:]
	}
	return found
}

// option is accept for a keyword that may come once. Those of one group exclude
// each other.
func (p *parser) option(keyword, group string) bool {
	if !p.accept(keyword) {
		return false
	}
	for i, seen := range p.seen {
		if seen == group {
			p.fail("%s may be given only once", group)
		} else if seen == "" {
			p.seen[i] = group
			break
		}
	}
	return true
}

func (p *parser) named(keyword string) bool { return p.option(keyword, keyword) }

func (p *parser) sized(what string, limit int) []byte {
	word := p.word(what)
	if len(word) > limit {
		p.tooBig("a %s has %d bytes, of at most %d", what, len(word), limit)
	}
	return word
}

func (p *parser) key() []byte { return p.sized("key", storage.MaxKeyBytes) }

// digits reads a decimal number without a sign.
func digits(word []byte) (n uint64, ok bool) {
	for _, c := range word {
		digit := uint64(c - '0')
		if digit > 9 || n > math.MaxUint64/10 || n*10 > math.MaxUint64-digit {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, len(word) > 0
}

func (p *parser) number(what string) uint64 { return p.between(what, 0, math.MaxUint64) }

func (p *parser) between(what string, least, most uint64) uint64 {
	word := p.word(what)
	n, ok := digits(word)
	if !ok || n < least || n > most {
		p.invalid(what, fmt.Sprintf("a whole number from %d to %d", least, most), word)
	}
	return n
}

func (p *parser) millis(what string, least uint64) time.Duration {
	return time.Duration(p.between(what, least, maxMillis)) * time.Millisecond
}

// stamp reads a timestamp, signed or not.
func (p *parser) stamp(what string) fsm.Stamp {
	word := p.word(what)
	if n, ok := digits(word); ok {
		return fsm.Stamp{Bits: n}
	}
	if len(word) > 0 && word[0] == '-' {
		if n, ok := digits(word[1:]); ok && n == 0 {
			return fsm.Stamp{}
		} else if ok && n <= 1<<63 {
			return fsm.Stamp{Kind: fsm.StampNegative, Bits: -n}
		}
	}
	p.invalid(what, "a 64-bit whole number", word)
	return fsm.Stamp{}
}

// open takes an open end of a range.
func (p *parser) open() (fsm.Stamp, bool) {
	if p.accept("-") {
		return fsm.Stamp{Kind: fsm.StampMin}, true
	}
	return fsm.Stamp{Kind: fsm.StampMax}, p.accept("+")
}

func (p *parser) bound(what string) fsm.Stamp {
	if end, ok := p.open(); ok {
		return end
	}
	return p.stamp(what)
}

// moment reads a bound of the history.
func (p *parser) moment(what string) fsm.Stamp {
	if end, ok := p.open(); ok {
		return end
	}
	word := p.word(what)
	if t, ok := digits(word); ok {
		return fsm.Stamp{Bits: t}
	}
	if len(word) > 0 && word[0] == '@' {
		if millis, ok := digits(word[1:]); ok && millis <= math.MaxInt64 {
			return fsm.Stamp{Kind: fsm.StampInstant, Bits: millis}
		}
		if t, err := time.Parse(time.RFC3339Nano, string(word[1:])); err == nil {
			// Instants are whole milliseconds: the first at or after t.
			return fsm.Stamp{Kind: fsm.StampInstant, Bits: uint64(max(0, t.Add(time.Millisecond-1).UnixMilli()))}
		}
	}
	p.invalid(what, "a t, -, + or an instant such as @2026-01-31T09:00:00Z or @1769850000000", word)
	return fsm.Stamp{}
}
