package data

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func ruleCommand() *cli.Command {
	const argument = "the PREFIX, or '' for the default rule"
	return &cli.Command{
		Name:     "rule",
		Category: flags.CategoryData,
		Usage:    "Set, delete or list the rules that give new logs their options",
		Description: "A new log takes, from the rule with the longest prefix of its key, each option that the\n" +
			"creating command does not name. The empty prefix, '', is the default. A rule never changes\n" +
			"a log that exists.",
		Subcommands: []*cli.Command{{
			Name:        "set",
			Usage:       "Add a rule, or replace the whole rule of a prefix",
			ArgsUsage:   "PREFIX",
			Description: "Options that are left out are 0. A rule of only --ttl 0 exempts its prefix from shorter rules.",
			Flags:       slices.Concat(retentionFlags(), connect.Flags()),
			Before:      requireRetentionFlag("give the rule an option"),
			Action:      session.OnCluster(setRule, argument),
		}, {
			Name:      "del",
			Usage:     "Delete the rule of a prefix; logs keep the options that it gave them",
			ArgsUsage: "PREFIX",
			Flags:     connect.Flags(),
			Action:    session.OnCluster(deleteRule, argument),
		}, {
			Name:   "list",
			Usage:  "List the rules",
			Flags:  connect.Flags(),
			Action: session.OnCluster(listRules),
		}},
	}
}

func setRule(s *session.Session) error {
	options := alteration(s.Context)
	rule := client.Rule{
		Prefix:   s.Args().First(),
		TTL:      orZero(options.TTL),
		Retain:   orZero(options.Retain),
		MaxLen:   orZero(options.MaxLen),
		MaxAhead: orZero(options.MaxAhead),
	}
	if err := s.DB.SetRule(s.Ctx, rule); err != nil {
		return explainOldNode(s, err)
	}
	return s.Out.Report(ruleSetReport{describeRule(rule)})
}

func deleteRule(s *session.Session) error {
	prefix := prefixOf(s.Args().First())
	deleted, err := s.DB.DeleteRule(s.Ctx, prefix.raw)
	if err != nil {
		return explainOldNode(s, err)
	}
	if !deleted {
		return fmt.Errorf("there is no rule for %s: see 'tidelog rule list'", prefix.label())
	}
	return s.Out.Report(ruleDeletedReport{prefix, true})
}

func listRules(s *session.Session) error {
	rules, err := s.DB.Rules(s.Ctx)
	if err != nil {
		return explainOldNode(s, err)
	}
	if len(rules) == 0 {
		s.Notef("No rules.")
	}
	width := 0
	for _, rule := range rules {
		width = max(width, utf8.RuneCountInString(prefixOf(rule.Prefix).label()))
	}
	for _, rule := range rules {
		if err := s.Out.Report(ruleRowReport{describeRule(rule), width}); err != nil {
			return err
		}
	}
	return nil
}

// explainOldNode tells a node of version 1, to which every command on rules is a
// bad one, from a newer node that refuses the arguments.
func explainOldNode(s *session.Session, err error) error {
	if !errors.Is(err, client.ErrBadCommand) {
		return err
	}
	if _, statusErr := s.DB.Do(s.Ctx, "NODE", "STATUS"); !errors.Is(statusErr, session.ErrGeneric) {
		return err
	}
	return fmt.Errorf("%w: rules need cluster version 2, and the node that answered supports only 1", client.ErrUpgrade)
}

// prefixJSON names a rule. JSON strings cannot hold every prefix.
type prefixJSON struct {
	Prefix *string `json:"prefix,omitempty"`
	Base64 []byte  `json:"prefix_base64,omitempty"`
	raw    string
}

func prefixOf(prefix string) prefixJSON {
	if utf8.ValidString(prefix) {
		return prefixJSON{Prefix: &prefix, raw: prefix}
	}
	return prefixJSON{Base64: []byte(prefix), raw: prefix}
}

// label is quoted, which escapes control characters and shows where the prefix ends.
func (p prefixJSON) label() string {
	if p.raw == "" {
		return `"" (the default)`
	}
	return strconv.Quote(p.raw)
}

type ruleJSON struct {
	prefixJSON
	retentionJSON
}

func describeRule(rule client.Rule) ruleJSON {
	return ruleJSON{prefixOf(rule.Prefix), describeRetention(rule.TTL, rule.Retain, rule.MaxLen, rule.MaxAhead)}
}

func (r ruleJSON) summary() string { return cmp.Or(strings.Join(r.settings(), ", "), "no limits") }

type ruleSetReport struct{ ruleJSON }

func (r ruleSetReport) WriteText(p *output.TextPrinter) error {
	return p.Linef("Set the rule for %s: %s.", r.label(), r.summary())
}

type ruleRowReport struct {
	ruleJSON
	labelWidth int
}

func (r ruleRowReport) WriteText(p *output.TextPrinter) error {
	return p.Linef("%-*s  %s", r.labelWidth, r.label(), r.summary())
}

type ruleDeletedReport struct {
	prefixJSON
	Deleted bool `json:"deleted"`
}

func (r ruleDeletedReport) WriteText(p *output.TextPrinter) error {
	return p.Linef("Deleted the rule for %s.", r.label())
}
