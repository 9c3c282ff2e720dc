package command

import (
	"math"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/auth"
)

const (
	retentionSyntax  = "[TTL ms] [RETAIN ms] [MAXLEN n] [MAXAHEAD ms]"
	optionSyntax     = "[UNIT s|ms|us|ns] [SIGNED] [DUPLICATES] " + retentionSyntax
	defaultPageLimit = 100
)

// logCommands read and write logs.
var logCommands = []*Spec{
	{
		Name: "TLOG INS", Syntax: "key value ts", Summary: "Insert an entry.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpInsert, parse: (*parser).insert,
	},
	{
		Name: "TLOG ADD", Syntax: "key [TTL ms | NOEXPIRY] [BEHIND] ENTRIES value ts [value ts ...]",
		Summary: "Insert entries atomically.",
		Right:   auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpAdd, parse: (*parser).add,
	},
	{
		Name: "TLOG GET", Syntax: "key [count]", Summary: "Get the newest entries, newest first.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpGet, parse: (*parser).get,
	},
	{
		Name: "TLOG RANGE", Syntax: "key from to [REV] [LIMIT n]", Summary: "Get the entries from one timestamp up to another.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpRange, parse: (*parser).scan,
	},
	{
		Name: "TLOG PAGE", Syntax: "key from to [REV] [LIMIT n] [AFTER cursor]", Summary: "Get a cursor and one page of a range.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpPage, parse: (*parser).scan,
	},
	{
		Name: "TLOG AT", Syntax: "key ts", Summary: "Get the entries at one timestamp.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpAt, parse: (*parser).timestamp,
	},
	{
		Name: "TLOG LAST", Syntax: "key duration [NOW ts]", Summary: "Get the entries of the recent past.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpLast, parse: (*parser).last,
	},
	{
		Name: "TLOG SIZE", Syntax: "key", Summary: "Count all entries.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpSize,
	},
	{
		Name: "TLOG COUNT", Syntax: "key from to [BUCKET width]",
		Summary: "Count the entries in a range, or in each bucket of it.",
		Right:   auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpCount, parse: (*parser).count,
	},
	{
		Name: "TLOG CUTOFF", Syntax: "key", Summary: "Get the timestamp below which entries are gone.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpCutoff,
	},
	{
		Name: "TLOG TRIMAT", Syntax: "key ts", Summary: "Raise the cutoff to a timestamp.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpTrimAt, parse: (*parser).timestamp,
	},
	{
		Name: "TLOG TRIM", Syntax: "key count", Summary: "Raise the cutoff so that the newest entries stay.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpTrim, parse: numberOf("count"),
	},
	{
		Name: "TLOG CLR", Syntax: "key", Summary: "Raise the cutoff past all entries.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpTrim,
	},
	{
		Name: "TLOG DELRANGE", Syntax: "key from to", Summary: "Delete the entries in a range.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpDeleteRange, parse: (*parser).bounds,
	},
	{
		Name: "TLOG CREATE", Syntax: "key " + optionSyntax, Summary: "Create a log with options.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpCreate, parse: (*parser).options,
	},
	{
		Name: "TLOG ALTER", Syntax: "key " + optionSyntax, Summary: "Change a log's options; 0 clears one.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpAlter, parse: (*parser).options,
	},
	{
		Name: "TLOG DROP", Syntax: "key", Summary: "Remove a log with its cutoff and options.",
		Right: auth.Write, Keys: FirstArg, Queueable: true, op: fsm.OpDrop,
	},
	{
		Name: "TLOG INFO", Syntax: "key", Summary: "Describe a log.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, Stale: true, op: fsm.OpInfo,
	},
	{
		Name: "TLOG KEYS", Syntax: "[PREFIX p] [AFTER key] [LIMIT n]", Summary: "List keys in byte order.",
		Right: auth.Read, Keys: Filter, Queueable: true, Stale: true, op: fsm.OpKeys, parse: (*parser).keys,
	},
	{
		Name: "TLOG EXPECT", Syntax: "key version", Summary: "Fail unless a log is at a version.",
		Right: auth.Read, Keys: FirstArg, Queueable: true, op: fsm.OpExpect, parse: numberOf("version"),
	},
	{
		Name: "TLOG HELP", Summary: "List the commands on logs.",
		Kind: Service, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	},
}

func (p *parser) timestamp() { p.command.From = p.stamp("ts") }

func (p *parser) bounds() {
	p.command.From = p.bound("from")
	p.command.To = p.bound("to")
}

func (p *parser) insert() {
	e := fsm.Entry{Value: p.sized("value", storage.MaxValueBytes), Stamp: fsm.Stamp{Kind: fsm.StampNow}}
	if !p.accept("*") {
		e.Stamp = p.stamp("ts")
	}
	p.command.Entries = append(p.command.Entries, e)
}

func (p *parser) add() {
	for !p.accept("ENTRIES") {
		switch {
		case p.option("TTL", "TTL or NOEXPIRY"):
			p.command.TTL = p.millis("TTL", 1)
		case p.option("NOEXPIRY", "TTL or NOEXPIRY"):
			p.command.TTL = storage.NoExpiry
		case p.named("BEHIND"):
			p.request.Behind = true
		default:
			p.fail("expected ENTRIES, not %s", Quote(p.word("ENTRIES")))
			return
		}
	}
	if count := len(p.words) / 2; count > fsm.MaxEntries {
		p.tooBig("a command has %d entries, of at most %d", count, fsm.MaxEntries)
	}
	p.insert()
	for len(p.words) > 0 {
		p.insert()
	}
}

func (p *parser) get() {
	if len(p.words) > 0 && !is(p.words[0], "STALE") {
		p.command.Limit = p.number("count")
	}
}

func (p *parser) scan() {
	c := p.command
	paged := c.Op == fsm.OpPage
	p.bounds()
	if paged {
		c.Limit = defaultPageLimit
	}
	for {
		switch {
		case p.named("REV"):
			c.Reverse = true
		case paged && p.named("LIMIT"):
			c.Limit = p.between("LIMIT", 1, math.MaxUint64)
		case p.named("LIMIT"):
			c.Limit = p.number("LIMIT")
		case paged && p.named("AFTER"):
			c.After = p.word("cursor")
		default:
			return
		}
	}
}

func (p *parser) last() {
	p.command.N = p.number("duration")
	p.command.To = fsm.Stamp{Kind: fsm.StampNow}
	if p.accept("NOW") {
		p.command.To = p.stamp("NOW")
	}
}

func (p *parser) count() {
	p.bounds()
	if p.accept("BUCKET") {
		p.command.Op = fsm.OpBuckets
		p.command.N = p.between("BUCKET", 1, math.MaxUint64)
	}
}

func (p *parser) options() {
	for p.fixedOption() || p.retentionOption() {
	}
}

// fixedOption takes an option that cannot change, and reports whether there was one.
func (p *parser) fixedOption() bool {
	c := p.command
	switch {
	case p.named("UNIT"):
		c.Options.Unit = p.unit()
		c.Given |= fsm.GivenUnit
	case p.named("SIGNED"):
		c.Options.Signed = true
		c.Given |= fsm.GivenSigned
	case p.named("DUPLICATES"):
		c.Options.Duplicates = true
		c.Given |= fsm.GivenDuplicates
	default:
		return false
	}
	return true
}

// retentionOption takes any other option, and reports whether there was one.
func (p *parser) retentionOption() bool {
	c := p.command
	switch {
	case p.named("TTL"):
		c.Options.TTL = p.millis("TTL", 0)
		c.Given |= fsm.GivenTTL
	case p.named("RETAIN"):
		c.Options.Retain = p.millis("RETAIN", 0)
		c.Given |= fsm.GivenRetain
	case p.named("MAXLEN"):
		c.Options.MaxLen = p.between("MAXLEN", 0, math.MaxInt64)
		c.Given |= fsm.GivenMaxLen
	case p.named("MAXAHEAD"):
		c.Options.MaxAhead = p.millis("MAXAHEAD", 0)
		c.Given |= fsm.GivenMaxAhead
	default:
		return false
	}
	return true
}

func (p *parser) unit() storage.Unit {
	word := p.word("unit")
	for _, unit := range []storage.Unit{storage.Seconds, storage.Milliseconds, storage.Microseconds, storage.Nanoseconds} {
		if is(word, strings.ToUpper(unit.String())) {
			return unit
		}
	}
	p.invalid("UNIT", "s, ms, us or ns", word)
	return storage.Milliseconds
}

func (p *parser) keys() {
	c := p.command
	for {
		switch {
		case p.named("PREFIX"):
			c.Key = string(p.key())
		case p.named("AFTER"):
			c.After = p.key()
		case p.named("LIMIT"):
			c.Limit = p.number("LIMIT")
		default:
			return
		}
	}
}
