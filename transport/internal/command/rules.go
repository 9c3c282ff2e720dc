package command

import (
	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// ruleCommands manage the rules that give new logs their options.
var ruleCommands = []*Spec{
	{
		Name: "TLOG RULE SET", Syntax: "prefix " + retentionSyntax, Summary: "Give options to the logs that are created under a prefix.",
		Right: auth.Admin, Queueable: true, op: fsm.OpSetRule, parse: (*parser).rule,
	},
	{
		Name: "TLOG RULE DEL", Syntax: "prefix", Summary: "Remove a prefix's rule.",
		Right: auth.Admin, Queueable: true, op: fsm.OpDeleteRule, parse: (*parser).prefix,
	},
	{
		Name: "TLOG RULE LIST", Summary: "List the rules in byte order.",
		Right: auth.Read, Keys: Filter, Queueable: true, Stale: true, op: fsm.OpRules,
	},
}

func (p *parser) prefix() { p.command.Key = string(p.sized("prefix", storage.MaxKeyBytes)) }

func (p *parser) rule() {
	p.prefix()
	for p.retentionOption() {
	}
}
