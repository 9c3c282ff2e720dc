package fsm

import (
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const maxRules = 1000

// rule gives new logs whose keys start with a prefix their options.
type rule struct {
	prefix    string
	retention storage.Retention
}

// ruleSet is immutable, so readers need no lock and a transaction is undone by
// going back to the set before it.
type ruleSet struct {
	rules []*rule // by prefix
	// everSet stays true when the last rule goes, since logs keep what rules gave them.
	everSet bool
}

// search returns the place of a prefix's rule, or where it would go.
func (s *ruleSet) search(prefix string) (int, bool) {
	return slices.BinarySearchFunc(s.rules, prefix, func(r *rule, prefix string) int { return strings.Compare(r.prefix, prefix) })
}

// match returns the longest rule that a key starts with, or nil.
func (s *ruleSet) match(key string) *rule {
	for {
		i, found := s.search(key)
		if found {
			return s.rules[i]
		}
		if i == 0 {
			return nil
		}
		// A rule that matches sorts at or before this one, and so is a prefix of it too.
		before := s.rules[i-1].prefix
		shared := 0
		for shared < len(before) && before[shared] == key[shared] {
			shared++
		}
		key = key[:shared]
	}
}

// retentionFor returns what a new log starts with.
func (s *ruleSet) retentionFor(key string) storage.Retention {
	if r := s.match(key); r != nil {
		return r.retention
	}
	return storage.Retention{}
}

// applyingTo returns the rules that some key with a prefix would take.
func (s *ruleSet) applyingTo(prefix string) (rules []*rule) {
	i, found := s.search(prefix)
	if fallback := s.match(prefix); fallback != nil && !found {
		rules = append(rules, fallback)
	}
	for ; i < len(s.rules) && strings.HasPrefix(s.rules[i].prefix, prefix); i++ {
		rules = append(rules, s.rules[i])
	}
	return rules
}

func (a *applier) setRule(c *Command) error {
	retention := c.Options.Retention
	rules := a.rules.rules
	i, found := a.rules.search(c.Key)
	switch {
	case len(c.Key) > storage.MaxKeyBytes:
		return Refuse(TooBig, "a prefix has at most %d bytes", storage.MaxKeyBytes)
	case !validRetention(retention):
		return Refuse(BadCommand, "a rule's durations cannot be negative")
	case !found && len(rules) >= maxRules:
		return Refuse(TooBig, "there may be at most %d rules", maxRules)
	}
	rest := rules[i:]
	if found {
		rest = rest[1:]
	}
	a.rules = &ruleSet{rules: slices.Concat(rules[:i], []*rule{{c.Key, retention}}, rest), everSet: true}
	return nil
}

func validRetention(r storage.Retention) bool { return min(r.TTL, r.Retain, r.MaxAhead) >= 0 }

func (a *applier) deleteRule(c *Command) error {
	i, found := a.rules.search(c.Key)
	if found {
		a.rules = &ruleSet{rules: slices.Concat(a.rules.rules[:i], a.rules.rules[i+1:]), everSet: true}
	}
	a.out.Number(boolToUint(found))
	return nil
}

func readRules(q query) error {
	rules := q.rules.applyingTo(q.Key)
	q.out.Array(len(rules))
	for _, r := range rules {
		q.out.Array(2)
		q.out.Text(r.prefix)
		q.out.Map(optionPairs)
		sendOptions(&storage.Options{Retention: r.retention}, q.out)
	}
	return q.out.Err()
}

func (s *ruleSet) append(buf []byte) []byte {
	buf = codec.AppendBool(buf, s.everSet)
	buf = codec.AppendUints(buf, uint64(len(s.rules)))
	for _, r := range s.rules {
		buf = codec.AppendBytes(buf, r.prefix)
		buf = appendRetention(buf, r.retention)
	}
	return buf
}

func decodeRules(d *codec.Decoder) *ruleSet {
	s := &ruleSet{everSet: d.Bool()}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		r := &rule{prefix: string(d.Bytes()), retention: decodeRetention(d)}
		inOrder := len(s.rules) == 0 || s.rules[len(s.rules)-1].prefix < r.prefix
		if n > maxRules || !inOrder || !validRetention(r.retention) {
			d.Fail("the rules are too many, out of order or invalid")
		}
		s.rules = append(s.rules, r)
	}
	return s
}
