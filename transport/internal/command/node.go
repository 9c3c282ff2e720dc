package command

import (
	"bytes"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// The settings that CONFIG knows.
const (
	HistoryRetention = "history-retention"
	HistoryMaxBytes  = "history-max-bytes"
)

// nodeCommands describe and operate the node and the cluster.
var nodeCommands = []*Spec{
	{
		Name: "INFO", Syntax: "[section ...]", Summary: "Describe this node, without a quorum.",
		Kind: Service, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 100),
	},
	{
		Name: "CONFIG GET", Syntax: "pattern [pattern ...]", Summary: "Get the cluster's settings.",
		Kind: Service, Right: auth.Read, Keys: NoKeys, parse: arguments(1, 100),
	},
	{
		Name: "CONFIG SET", Syntax: "name value", Summary: "Change a setting of the cluster.",
		Right: auth.Admin, op: fsm.OpHistoryRetention, parse: (*parser).setting,
	},
	{
		Name: "NODE STATUS", Summary: "Describe this node and the caller's token as a map, without a quorum.",
		Kind: Service, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	},
	{
		Name: "NODE FLUSH", Summary: "Write this node's memtable to disk.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(0, 0),
	},
	{
		Name: "NODE COMPACT", Summary: "Flush, and compact all of this node's segments.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(0, 0),
	},
	{
		Name: "NODE SNAPSHOT", Summary: "Take a snapshot on this node, and truncate its Raft log.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(0, 0),
	},
	{
		Name: "ADMIN MEMBERS", Syntax: "[FULL]", Summary: "Describe the members, without a quorum.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: (*parser).full,
	},
	{
		Name: "ADMIN REMOVE", Syntax: "member", Summary: "Remove a member, by name or id.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(1, 1),
	},
	{
		Name: "ADMIN PROMOTE", Syntax: "member", Summary: "Give a member a vote.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(1, 1),
	},
	{
		Name: "ADMIN TRANSFER", Syntax: "[member]", Summary: "Hand the leadership to another voter.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(0, 1),
	},
	{
		Name: "ADMIN VERIFY", Summary: "Check every member's files, and compare their contents.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(0, 0),
	},
	{
		Name: "ADMIN BACKUP", Summary: "Stream a consistent copy of the data.",
		Kind: Service, Right: auth.Admin, Slow: true, parse: arguments(0, 0),
	},
}

func (p *parser) full() {
	p.request.Full = p.accept("FULL")
	arguments(0, 0)(p)
}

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
		p.invalid(HistoryRetention, "forever, 0, or a duration such as 90m, 24h or 7d", word)
	}
	return d
}

func (p *parser) byteSize() uint64 {
	word := p.word("value")
	n, err := humanize.ParseBytes(string(word))
	if err != nil || bytes.ContainsRune(word, ',') {
		p.invalid(HistoryMaxBytes, "a number of bytes such as 4294967296 or 4GiB", word)
	}
	return n
}
