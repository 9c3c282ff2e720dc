// Package command describes every command once: its syntax, its right, where its
// keys are, and its help. It turns words into a Request, for RESP and HTTP alike.
//
// Each family of commands has a file, with its rows of the table and their parsers.
package command

import (
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// Kind says who runs a command.
type Kind uint8

// The kinds of command.
const (
	// Read and Write have an fsm.Command, for a query or for the Raft log.
	Read Kind = iota + 1
	Write
	// Service commands are about the node or the cluster.
	Service
	// Session commands are about the connection.
	Session
)

// Spec describes a command. What a row leaves out is denied: without a Right it needs
// admin rights, without Keys no token with a prefix may use it, and so on.
type Spec struct {
	// Name is one or more words in upper case.
	Name    string
	Syntax  string
	Summary string
	// Kind follows from op, if there is one.
	Kind Kind

	Right auth.Right
	// Public commands need no token.
	Public bool
	Keys   Keys
	// Queueable commands can stand between MULTI and EXEC.
	Queueable bool
	// Stale reads take STALE as their last word.
	Stale bool
	// Slow commands may run for long, and end when their client goes.
	Slow bool

	op fsm.Op
	// parse takes the arguments, after the key if Keys is FirstArg.
	parse func(*parser)

	// Index is the command's place in All.
	Index int
	// errorCode is for bad arguments.
	errorCode fsm.Code
}

// Usage returns the name and the syntax.
func (s *Spec) Usage() string { return strings.TrimSpace(s.Name + " " + s.Syntax) }

// All is every command, in the order of the help.
var All = slices.Concat(
	withErrorCode(fsm.BadCommand, logCommands),
	withErrorCode(fsm.BadCommand, ruleCommands),
	withErrorCode(fsm.Generic, transactionCommands),
	withErrorCode(fsm.BadCommand, historyCommands),
	withErrorCode(fsm.Generic, connectionCommands),
	withErrorCode(fsm.Generic, nodeCommands),
)

func withErrorCode(code fsm.Code, specs []*Spec) []*Spec {
	for _, spec := range specs {
		spec.errorCode = code
	}
	return specs
}

// Family is the commands whose names start with the same words.
type Family struct {
	Name     string
	Commands []*Spec

	// subfamilies are by their last word, and words lists those in order.
	subfamilies map[string]*Family
	words       []string
}

// Nested reports whether a further word picks the command.
func (f *Family) Nested() bool { return len(f.words) > 0 }

// root is the family of all commands.
var root = new(Family)

// Families lists All by first word.
var Families []*Family

func init() {
	for i, spec := range All {
		spec.Index = i
		spec.complete()
		root.add(spec, strings.Fields(spec.Name))
	}
	for _, word := range root.words {
		Families = append(Families, root.subfamilies[word])
	}
}

// complete fills in what follows from the rest of a row.
func (s *Spec) complete() {
	switch {
	case s.op.Reads():
		s.Kind = Read
	case s.op != 0:
		s.Kind = Write
	}
	if s.Right == auth.None && !s.Public {
		s.Right = auth.Admin
	}
	if s.Stale {
		s.Syntax = strings.TrimSpace(s.Syntax + " [STALE]")
	}
}

// add takes a command, and the words of its name that follow the family's.
func (f *Family) add(spec *Spec, rest []string) {
	f.Commands = append(f.Commands, spec)
	if len(rest) == 0 {
		return
	}
	word := rest[0]
	if f.subfamilies == nil {
		f.subfamilies = map[string]*Family{}
	}
	if f.subfamilies[word] == nil {
		f.subfamilies[word] = &Family{Name: strings.TrimSpace(f.Name + " " + word)}
		f.words = append(f.words, word)
	}
	f.subfamilies[word].add(spec, rest[1:])
}

// subfamily returns the one that a word picks, in any letter case, or nil.
func (f *Family) subfamily(word []byte) *Family {
	var scratch [maxWordBytes + 1]byte
	return f.subfamilies[string(appendUpper(scratch[:0], word))]
}

// FamilyNamed returns the family with a first word, in any letter case, or nil.
func FamilyNamed(word []byte) *Family { return root.subfamily(word) }

// lookUp returns the command that some words start with, and its arguments.
func lookUp(words [][]byte) (*Spec, [][]byte, *ParseError) {
	family := FamilyNamed(words[0])
	if family == nil {
		return nil, nil, &ParseError{Code: fsm.Generic, Problem: "unknown command '" + strings.Trim(Quote(words[0]), `"`) + "'"}
	}
	words = words[1:]
	for family.Nested() {
		if len(words) == 0 {
			return nil, nil, family.refuse("wrong number of arguments for '" + RedisName(family.Name) + "' command")
		}
		next := family.subfamily(words[0])
		if next == nil {
			return nil, nil, family.refuse("unknown subcommand " + Quote(words[0]))
		}
		family = next
		words = words[1:]
	}
	return family.Commands[0], words, nil
}

func (f *Family) refuse(problem string) *ParseError {
	return &ParseError{Code: f.Commands[0].errorCode, Problem: problem, Usage: f.Name + " " + strings.Join(f.words, "|") + " ..."}
}

// RedisName spells a command's name as Redis does.
func RedisName(name string) string { return strings.ReplaceAll(strings.ToLower(name), " ", "|") }

// Handlers arranges a server's handlers, given by name, by Spec.Index. It panics
// unless there is just one for each command of a kind.
func Handlers[H any](kind Kind, byName map[string]H) []H {
	handlers := make([]H, len(All))
	count := 0
	for i, spec := range All {
		if spec.Kind != kind {
			continue
		}
		handler, found := byName[spec.Name]
		if !found {
			panic("command: " + spec.Name + " has no handler")
		}
		handlers[i] = handler
		count++
	}
	if count != len(byName) {
		panic("command: a handler has no command")
	}
	return handlers
}
