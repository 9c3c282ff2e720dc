package fsm

import (
	"strconv"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

// notation gives each command's positional arguments: k is the key, f and t are
// From and To, n is N, l is Limit, d is TTL, and e takes the rest as entries.
var notation = map[string]struct {
	op   Op
	args string
}{
	"INS": {OpInsert, "ke"}, "ADD": {OpAdd, "ke"}, "DELRANGE": {OpDeleteRange, "kft"},
	"TRIMAT": {OpTrimAt, "kf"}, "TRIM": {OpTrim, "kn"}, "CLR": {OpTrim, "k"},
	"CREATE": {OpCreate, "k"}, "ALTER": {OpAlter, "k"}, "DROP": {OpDrop, "k"}, "EXPECT": {OpExpect, "kn"},
	"WRITER": {OpNewWriter, "n"}, "TICK": {OpTick, ""}, "RAISE": {OpRaiseVersion, "n"},
	"RULE.SET": {OpSetRule, "k"}, "RULE.DEL": {OpDeleteRule, "k"}, "RULES": {OpRules, "k"},
	"TX.TRIM": {OpTrimHistory, "t"}, "TX.EXPIRE": {OpExpireHistory, "t"},
	"TX.RETENTION": {OpHistoryRetention, "d"}, "TX.MAXBYTES": {OpHistoryMaxBytes, "n"},
	"GET": {OpGet, "kl"}, "SIZE": {OpSize, "k"}, "CUTOFF": {OpCutoff, "k"}, "RANGE": {OpRange, "kft"},
	"PAGE": {OpPage, "kft"}, "AT": {OpAt, "kf"}, "LAST": {OpLast, "knt"}, "COUNT": {OpCount, "kft"},
	"BUCKETS": {OpBuckets, "kftn"}, "INFO": {OpInfo, "k"}, "KEYS": {OpKeys, ""},
	"TX.NOW": {OpTxNow, ""}, "TX.RANGE": {OpTxRange, "ft"}, "TX.IDS": {OpTxIDs, "ft"},
	"TX.KEYS": {OpTxKeys, "ft"}, "TX.DATA": {OpTxData, "n"}, "TX.TAIL": {OpTxTail, "f"},
}

// parse reads a command in the tests' notation: a name, its arguments, and options
// such as limit=3. A word may be quoted as in Go. There are two compound forms:
//
//	ONCE writer seq command
//	EXEC command ; command ...
func parse(line string) *Command {
	name, rest, _ := strings.Cut(line, " ")
	switch name {
	case "ONCE":
		words := strings.SplitN(rest, " ", 3)
		c := parse(words[2])
		c.Once.Writer = parseUint(words[0])
		c.Once.Seq = parseUint(words[1])
		return c
	case "EXEC":
		c := &Command{Op: OpExec}
		for _, queued := range queuedLines(line) {
			c.Queued = append(c.Queued, parse(queued).Append(nil))
		}
		return c
	}
	form, known := notation[name]
	if !known {
		panic("unknown command in " + line)
	}
	c := &Command{Op: form.op, Limit: NoLimit}
	var words []string
	for word := range strings.FieldsSeq(rest) {
		if option, arg, ok := strings.Cut(word, "="); ok && word[0] != '"' {
			c.setOption(option, unquote(arg))
		} else {
			words = append(words, unquote(word))
		}
	}
	for i, word := range words {
		switch form.args[min(i, len(form.args)-1)] {
		case 'k':
			c.Key = word
		case 'f':
			c.From = parseStamp(word)
		case 't':
			c.To = parseStamp(word)
		case 'n':
			c.N = parseUint(word)
		case 'l':
			c.Limit = parseUint(word)
		case 'd':
			c.TTL = parseMillis(word)
		case 'e':
			if i%2 == 0 {
				c.Entries = append(c.Entries, Entry{parseStamp(word), []byte(words[i-1])})
			}
		}
	}
	return c
}

func queuedLines(line string) []string {
	if _, rest, ok := strings.Cut(line, "EXEC "); ok {
		return strings.Split(rest, " ; ")
	}
	return nil
}

func (c *Command) setOption(name, arg string) {
	o := &c.Options
	switch name {
	case "limit":
		c.Limit = parseUint(arg)
	case "rev":
		c.Reverse = arg == "1"
	case "after":
		c.After = []byte(arg)
	case "key", "prefix":
		c.Key = arg
		c.Exact = name == "key"
	case "owner":
		c.Once.Owner = parseUint(arg)
	case "unit":
		o.Unit = units[arg]
		c.Given |= GivenUnit
	case "signed":
		o.Signed = arg == "1"
		c.Given |= GivenSigned
	case "duplicates":
		o.Duplicates = arg == "1"
		c.Given |= GivenDuplicates
	case "ttl":
		c.TTL = parseMillis(arg)
		o.TTL = c.TTL
		c.Given |= GivenTTL
	case "retain":
		o.Retain = parseMillis(arg)
		c.Given |= GivenRetain
	case "maxlen":
		o.MaxLen = parseUint(arg)
		c.Given |= GivenMaxLen
	case "maxahead":
		o.MaxAhead = parseMillis(arg)
		c.Given |= GivenMaxAhead
	default:
		panic("unknown option " + name)
	}
}

var units = map[string]storage.Unit{
	"s": storage.Seconds, "ms": storage.Milliseconds, "us": storage.Microseconds, "ns": storage.Nanoseconds,
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func unquote(word string) string {
	if strings.HasPrefix(word, `"`) {
		return must(strconv.Unquote(word))
	}
	return word
}

func parseUint(word string) uint64 { return must(strconv.ParseUint(word, 10, 64)) }

func parseMillis(word string) time.Duration {
	if word == "never" {
		return storage.NoExpiry
	}
	return time.Duration(parseUint(word)) * time.Millisecond
}

func parseStamp(word string) Stamp {
	switch {
	case word == "-":
		return Stamp{Kind: StampMin}
	case word == "+":
		return Stamp{Kind: StampMax}
	case word == "*" || word == "$":
		return Stamp{Kind: StampNow}
	case word[0] == '@':
		return Stamp{StampInstant, parseUint(word[1:])}
	case word[0] == '-':
		return Stamp{StampNegative, uint64(must(strconv.ParseInt(word, 10, 64)))}
	}
	return Stamp{StampNumber, parseUint(word)}
}
