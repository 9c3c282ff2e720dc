// Package command describes every command once: its name, arguments, rights and
// help. It turns words into a Request, for RESP and HTTP alike.
package command

import (
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// Kind says who runs a command.
type Kind uint8

// The kinds of command.
const (
	// Read and Write have an fsm.Command, for a query or for the Raft log.
	Read Kind = iota
	Write
	// Service commands are about the node or the cluster.
	Service
	// Session commands are about the connection.
	Session
)

// Spec describes a command.
type Spec struct {
	// Name is one or two words in upper case.
	Name    string
	Syntax  string
	Summary string
	Kind    Kind
	Right   auth.Right
	// Index is the command's place in All.
	Index int

	op    fsm.Op
	parse func(*parser)
}

// Usage returns the name and the syntax.
func (s *Spec) Usage() string { return strings.TrimSpace(s.Name + " " + s.Syntax) }

// OnLogs reports whether it is a TLOG command that a transaction can hold.
func (s *Spec) OnLogs() bool { return s.op != 0 && strings.HasPrefix(s.Name, "TLOG ") }

// HasKey reports whether the first argument is a key.
func (s *Spec) HasKey() bool { return s.OnLogs() && s.op != fsm.OpKeys }

func read(name, syntax, summary string, op fsm.Op, parse func(*parser)) *Spec {
	if strings.HasPrefix(name, "TLOG ") {
		syntax += " [STALE]"
	}
	return &Spec{Name: name, Syntax: syntax, Summary: summary, Kind: Read, Right: auth.Read, op: op, parse: parse}
}

func write(name, syntax, summary string, right auth.Right, op fsm.Op, parse func(*parser)) *Spec {
	return &Spec{Name: name, Syntax: syntax, Summary: summary, Kind: Write, Right: right, op: op, parse: parse}
}

// plain describes a command whose arguments are only counted, and left in Request.Args.
func plain(kind Kind, name, syntax, summary string, right auth.Right, least, most int) *Spec {
	return &Spec{Name: name, Syntax: syntax, Summary: summary, Kind: kind, Right: right, parse: func(p *parser) { p.rest(least, most) }}
}

const (
	optionSyntax = "[UNIT s|ms|us|ns] [SIGNED] [DUPLICATES] [TTL ms] [RETAIN ms] [MAXLEN n] [MAXAHEAD ms]"
	filterSyntax = "[KEY k | PREFIX p] [LIMIT n]"
	many         = 1 << 30
)

// All is every command, in the order of the help.
var All = []*Spec{
	write("TLOG INS", "key value ts", "Insert an entry.", auth.Write, fsm.OpInsert, (*parser).insert),
	write("TLOG ADD", "key [TTL ms | NOEXPIRY] [BEHIND] ENTRIES value ts [value ts ...]", "Insert entries atomically.", auth.Write, fsm.OpAdd, (*parser).add),
	read("TLOG GET", "key [count]", "Get the newest entries, newest first.", fsm.OpGet, (*parser).get),
	read("TLOG RANGE", "key from to [REV] [LIMIT n]", "Get the entries from one timestamp up to another.", fsm.OpRange, (*parser).scan),
	read("TLOG PAGE", "key from to [REV] [LIMIT n] [AFTER cursor]", "Get a cursor and one page of a range.", fsm.OpPage, (*parser).scan),
	read("TLOG AT", "key ts", "Get the entries at one timestamp.", fsm.OpAt, (*parser).timestamp),
	read("TLOG LAST", "key duration [NOW ts]", "Get the entries of the recent past.", fsm.OpLast, (*parser).last),
	read("TLOG SIZE", "key", "Count all entries.", fsm.OpSize, nil),
	read("TLOG COUNT", "key from to [BUCKET width]", "Count the entries in a range, or in each bucket of it.", fsm.OpCount, (*parser).count),
	read("TLOG CUTOFF", "key", "Get the timestamp below which entries are gone.", fsm.OpCutoff, nil),
	write("TLOG TRIMAT", "key ts", "Raise the cutoff to a timestamp.", auth.Write, fsm.OpTrimAt, (*parser).timestamp),
	write("TLOG TRIM", "key count", "Raise the cutoff so that the newest entries stay.", auth.Write, fsm.OpTrim, numberOf("count")),
	write("TLOG CLR", "key", "Raise the cutoff past all entries.", auth.Write, fsm.OpTrim, nil),
	write("TLOG DELRANGE", "key from to", "Delete the entries in a range.", auth.Write, fsm.OpDeleteRange, (*parser).bounds),
	write("TLOG CREATE", "key "+optionSyntax, "Create a log with options.", auth.Write, fsm.OpCreate, (*parser).options),
	write("TLOG ALTER", "key "+optionSyntax, "Change a log's options; 0 clears one.", auth.Write, fsm.OpAlter, (*parser).options),
	write("TLOG DROP", "key", "Remove a log with its cutoff and options.", auth.Write, fsm.OpDrop, nil),
	read("TLOG INFO", "key", "Describe a log.", fsm.OpInfo, nil),
	read("TLOG KEYS", "[PREFIX p] [AFTER key] [LIMIT n]", "List keys in byte order.", fsm.OpKeys, (*parser).keys),
	write("TLOG EXPECT", "key version", "Fail unless a log is at a version.", auth.Read, fsm.OpExpect, numberOf("version")),
	plain(Service, "TLOG HELP", "", "List the commands on logs.", auth.Read, 0, 0),

	plain(Session, "MULTI", "", "Start a transaction.", auth.Read, 0, 0),
	plain(Session, "EXEC", "", "Run the transaction, whole or not at all.", auth.Read, 0, 0),
	plain(Session, "DISCARD", "", "Abandon the transaction.", auth.Read, 0, 0),
	plain(Session, "WATCH", "key [key ...]", "Make the next EXEC fail if a log changes.", auth.Read, 1, many),
	plain(Session, "UNWATCH", "", "Forget the watched logs.", auth.Read, 0, 0),
	write("ONCE", "NEW | id seq command [argument ...]", "Get a writer id, or run a write or EXEC at most once.", auth.Write, fsm.OpNewWriter, nil),

	read("TX NOW", "", "Get the latest transaction's number.", fsm.OpTxNow, nil),
	read("TX RANGE", "start end "+filterSyntax, "Get transactions in order.", fsm.OpTxRange, (*parser).history),
	read("TX IDS", "start end", "Get the numbers of transactions.", fsm.OpTxIDs, (*parser).span),
	read("TX KEYS", "start end", "Get the keys that transactions changed.", fsm.OpTxKeys, (*parser).span),
	read("TX DATA", "t", "Get a transaction's changes.", fsm.OpTxData, numberOf("t")),
	read("TX TAIL", "after "+filterSyntax+" [BLOCK ms]", "Follow the history from a position.", fsm.OpTxTail, (*parser).tail),
	write("TX TRIM", "t", "Discard the history before a transaction.", auth.Admin, fsm.OpTrimHistory, (*parser).trimHistory),
	plain(Service, "TX HELP", "", "List the commands on the history.", auth.Read, 0, 0),

	plain(Session, "HELLO", "[protover] [AUTH username token] [SETNAME name]", "Choose RESP2 or RESP3, and describe the server.", auth.None, 0, 6),
	plain(Session, "AUTH", "[username] token", "Present a token.", auth.None, 1, 2),
	plain(Session, "QUIT", "", "Close the connection.", auth.None, 0, 0),
	plain(Session, "PING", "[message]", "Check the connection.", auth.Read, 0, 1),
	plain(Session, "ECHO", "message", "Get a message back.", auth.Read, 1, 1),
	plain(Session, "SELECT", "index", "Select database 0, the only one.", auth.Read, 1, 1),
	plain(Session, "CLIENT SETINFO", "attribute value", "Name the client's library.", auth.Read, 2, 2),
	plain(Session, "CLIENT SETNAME", "name", "Name the connection.", auth.Read, 1, 1),
	plain(Session, "CLIENT GETNAME", "", "Get the connection's name.", auth.Read, 0, 0),
	plain(Session, "CLIENT ID", "", "Get the connection's number.", auth.Read, 0, 0),
	plain(Session, "COMMAND", "[DOCS | INFO | COUNT] [name ...]", "Describe the commands.", auth.Read, 0, 1000),
	plain(Service, "INFO", "[section ...]", "Describe this node, without a quorum.", auth.Read, 0, 100),
	plain(Service, "CONFIG GET", "pattern [pattern ...]", "Get the cluster's settings.", auth.Read, 1, 100),
	write("CONFIG SET", "name value", "Change a setting of the cluster.", auth.Admin, fsm.OpHistoryRetention, (*parser).setting),

	plain(Service, "NODE FLUSH", "", "Write this node's memtable to disk.", auth.Admin, 0, 0),
	plain(Service, "NODE COMPACT", "", "Flush, and compact all of this node's segments.", auth.Admin, 0, 0),
	plain(Service, "NODE SNAPSHOT", "", "Take a snapshot on this node, and truncate its Raft log.", auth.Admin, 0, 0),
	plain(Service, "ADMIN MEMBERS", "", "Describe the members, without a quorum.", auth.Admin, 0, 0),
	plain(Service, "ADMIN REMOVE", "member", "Remove a member, by name or id.", auth.Admin, 1, 1),
	plain(Service, "ADMIN PROMOTE", "member", "Give a member a vote.", auth.Admin, 1, 1),
	plain(Service, "ADMIN TRANSFER", "[member]", "Hand the leadership to another voter.", auth.Admin, 0, 1),
	plain(Service, "ADMIN VERIFY", "", "Check every member's files, and compare their contents.", auth.Admin, 0, 0),
	plain(Service, "ADMIN BACKUP", "", "Stream a consistent copy of the data.", auth.Admin, 0, 0),
}

// Family is the commands that share their first word.
type Family struct {
	Name     string
	Commands []*Spec
}

// Nested reports whether a second word picks the command.
func (f *Family) Nested() bool { return f.Commands[0].Name != f.Name }

// Families lists All by first word.
var Families []*Family

var (
	familyByName = map[string]*Family{}
	specByName   = map[string]*Spec{}
)

func init() {
	for i, spec := range All {
		spec.Index = i
		specByName[spec.Name] = spec
		name, _, _ := strings.Cut(spec.Name, " ")
		if familyByName[name] == nil {
			familyByName[name] = &Family{Name: name}
			Families = append(Families, familyByName[name])
		}
		familyByName[name].Commands = append(familyByName[name].Commands, spec)
	}
}
