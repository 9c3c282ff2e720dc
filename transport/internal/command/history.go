package command

import (
	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

const (
	filterSyntax     = "[KEY k | PREFIX p] [LIMIT n]"
	defaultTailLimit = 1000
)

// historyCommands read and trim the history.
var historyCommands = []*Spec{
	{
		Name: "TX NOW", Summary: "Get the latest transaction's number.",
		Right: auth.Read, Keys: NoKeys, op: fsm.OpTxNow,
	},
	{
		Name: "TX RANGE", Syntax: "start end " + filterSyntax, Summary: "Get transactions in order.",
		Right: auth.Read, Keys: Filter, op: fsm.OpTxRange, parse: (*parser).history,
	},
	{
		Name: "TX IDS", Syntax: "start end", Summary: "Get the numbers of transactions.",
		Right: auth.Read, Keys: Filter, op: fsm.OpTxIDs, parse: (*parser).span,
	},
	{
		Name: "TX KEYS", Syntax: "start end", Summary: "Get the keys that transactions changed.",
		Right: auth.Read, Keys: Filter, op: fsm.OpTxKeys, parse: (*parser).span,
	},
	{
		Name: "TX DATA", Syntax: "t", Summary: "Get a transaction's changes.",
		Right: auth.Read, Keys: Filter, op: fsm.OpTxData, parse: numberOf("t"),
	},
	{
		Name: "TX TAIL", Syntax: "after " + filterSyntax + " [BLOCK ms]", Summary: "Follow the history from a position.",
		Right: auth.Read, Keys: Filter, op: fsm.OpTxTail, parse: (*parser).tail,
	},
	{
		Name: "TX TRIM", Syntax: "t", Summary: "Discard the history before a transaction.",
		Right: auth.Admin, op: fsm.OpTrimHistory, parse: (*parser).trimHistory,
	},
	{
		Name: "TX HELP", Summary: "List the commands on the history.",
		Kind: Service, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	},
}

func (p *parser) span() {
	p.command.From = p.moment("start")
	p.command.To = p.moment("end")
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
