package client

import (
	"context"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A Rule gives options to the logs that are created under a prefix. A new log
// takes, from the rule with the longest prefix of its key, each option that the
// creating call does not name. A rule never changes a log that exists.
//
// The options are as in [LogOptions], and zero means none. Later versions may
// add some, so name the fields in a literal.
type Rule struct {
	Prefix string // empty for the default rule, which matches every key

	TTL      time.Duration
	Retain   time.Duration
	MaxLen   uint64
	MaxAhead time.Duration
}

// SetRule adds a rule, or replaces the whole rule of its prefix. It needs admin
// rights, and past 1,000 rules fails with [ErrTooBig] (TLOG RULE SET).
//
// Rules need cluster version 2. Until then SetRule, DeleteRule and Rules fail with
// [ErrUpgrade], or with [ErrBadCommand] if a node of version 1 answers.
func (c *Client) SetRule(ctx context.Context, rule Rule) error {
	q := ruleRequest("SET", rule.Prefix)
	Alteration{
		TTL:      unlessZero(rule.TTL),
		Retain:   unlessZero(rule.Retain),
		MaxLen:   unlessZero(rule.MaxLen),
		MaxAhead: unlessZero(rule.MaxAhead),
	}.addTo(&q)
	return c.writeOK(ctx, q)
}

// DeleteRule removes the rule of exactly that prefix, and reports whether there
// was one. It needs admin rights (TLOG RULE DEL).
func (c *Client) DeleteRule(ctx context.Context, prefix string) (bool, error) {
	deleted, err := write(ctx, c, command[int64]{ruleRequest("DEL", prefix), decodeCount})
	return deleted > 0, err
}

// Rules returns the rules that can apply to the token's keys, in the byte order
// of their prefixes (TLOG RULE LIST).
func (c *Client) Rules(ctx context.Context) ([]Rule, error) {
	q := newRequest("TLOG", "RULE", "LIST")
	q.scan = true
	return read(ctx, c, command[[]Rule]{q, decodeRules})
}

func ruleRequest(verb, prefix string) request {
	q := newRequest("TLOG", "RULE", verb, prefix)
	if len(prefix) > maxKeyBytes {
		q.fail(tooBig("a prefix", len(prefix), maxKeyBytes, "bytes"))
	}
	return q
}

func decodeRules(r *resp.ReplyReader) ([]Rule, error) {
	return readList(r, func(int) Rule {
		r.Tuple(2)
		prefix := r.Text()
		options := readInfo(r).LogOptions
		return Rule{Prefix: prefix, TTL: options.TTL, Retain: options.Retain, MaxLen: options.MaxLen, MaxAhead: options.MaxAhead}
	}), nil
}
