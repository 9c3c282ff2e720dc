package command

import (
	"bytes"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
)

// The limits of PAGE and TX TAIL, if none is given.
const (
	defaultPageLimit = 100
	defaultTailLimit = 1000
)

// The settings that CONFIG knows.
const (
	HistoryRetention = "history-retention"
	HistoryMaxBytes  = "history-max-bytes"
)

func numberOf(what string) func(*parser) { return func(p *parser) { p.command.N = p.number(what) } }

func (p *parser) timestamp() { p.command.From = p.stamp("ts") }

func (p *parser) bounds() {
	p.command.From = p.bound("from")
	p.command.To = p.bound("to")
}

func (p *parser) span() {
	p.command.From = p.moment("start")
	p.command.To = p.moment("end")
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
		p.refuse(fsm.Refuse(fsm.TooBig, "a command has %d entries, of at most %d", count, fsm.MaxEntries))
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
	c := p.command
	o := &p.command.Options
	for {
		switch {
		case p.named("UNIT"):
			o.Unit = p.unit()
			c.Given |= fsm.GivenUnit
		case p.named("SIGNED"):
			o.Signed = true
			c.Given |= fsm.GivenSigned
		case p.named("DUPLICATES"):
			o.Duplicates = true
			c.Given |= fsm.GivenDuplicates
		case p.named("TTL"):
			o.TTL = p.millis("TTL", 0)
			c.Given |= fsm.GivenTTL
		case p.named("RETAIN"):
			o.Retain = p.millis("RETAIN", 0)
			c.Given |= fsm.GivenRetain
		case p.named("MAXLEN"):
			o.MaxLen = p.between("MAXLEN", 0, math.MaxInt64)
			c.Given |= fsm.GivenMaxLen
		case p.named("MAXAHEAD"):
			o.MaxAhead = p.millis("MAXAHEAD", 0)
			c.Given |= fsm.GivenMaxAhead
		default:
			return
		}
	}
}

func (p *parser) unit() storage.Unit {
	word := p.word("unit")
	for _, unit := range []storage.Unit{storage.Seconds, storage.Milliseconds, storage.Microseconds, storage.Nanoseconds} {
		if is(word, strings.ToUpper(unit.String())) {
			return unit
		}
	}
	p.fail("UNIT must be s, ms, us or ns, not %s", Quote(word))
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

func (p *parser) history() {
	p.span()
	p.filter()
}

func (p *parser) tail() {
	c := p.command
	c.Limit = defaultTailLimit
	if p.accept("$") {
		c.From.Kind = fsm.StampNow
	} else if p.accept("-") {
		c.From.Kind = fsm.StampMin
	} else {
		c.From.Bits = p.number("after")
	}
	p.filter()
}

func (p *parser) filter() {
	c := p.command
	for {
		switch {
		case p.option("KEY", "KEY or PREFIX"):
			c.Key = string(p.key())
			c.Exact = true
		case p.option("PREFIX", "KEY or PREFIX"):
			c.Key = string(p.key())
		case p.named("LIMIT"):
			c.Limit = p.number("LIMIT")
		case c.Op == fsm.OpTxTail && p.named("BLOCK"):
			p.request.Block = p.millis("BLOCK", 0)
			if p.request.Block == 0 {
				p.request.Block = -1
			}
		default:
			return
		}
	}
}

func (p *parser) trimHistory() { p.command.To = p.moment("t") }

func (p *parser) setting() {
	c := p.command
	name := p.word("name")
	switch {
	case is(name, strings.ToUpper(HistoryMaxBytes)):
		c.Op = fsm.OpHistoryMaxBytes
		c.N = p.byteSize()
	case !is(name, strings.ToUpper(HistoryRetention)):
		p.fail("unknown setting %s; there are %s and %s", Quote(name), HistoryRetention, HistoryMaxBytes)
	case p.accept("FOREVER"):
		c.TTL = storage.NoExpiry
	default:
		c.TTL = p.retention()
	}
}

func (p *parser) retention() time.Duration {
	const day = 24 * time.Hour
	word := p.word("value")
	if count, inDays := strings.CutSuffix(string(word), "d"); inDays {
		if days, ok := digits([]byte(count)); ok && days < uint64(math.MaxInt64/day) {
			return time.Duration(days) * day
		}
	}
	d, err := time.ParseDuration(string(word))
	if err != nil || d < 0 || d%time.Millisecond != 0 {
		p.fail("%s must be forever, 0, or a duration such as 90m, 24h or 7d, not %s", HistoryRetention, Quote(word))
	}
	return d
}

func (p *parser) byteSize() uint64 {
	word := p.word("value")
	n, err := humanize.ParseBytes(string(word))
	if err != nil || bytes.ContainsRune(word, ',') {
		p.fail("%s must be a number of bytes such as 4294967296 or 4GiB, not %s", HistoryMaxBytes, Quote(word))
	}
	return n
}
