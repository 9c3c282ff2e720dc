package session

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// describeCommands answers COMMAND, in the shapes of Redis 7.
func (c *session) describeCommands(args [][]byte) *fsm.Error {
	out := c.out
	verb := "INFO"
	families := command.Families
	if len(args) > 0 {
		verb = strings.ToUpper(string(args[0]))
	}
	if len(args) > 1 {
		families = nil
		for _, name := range args[1:] {
			families = append(families, command.FamilyNamed(name))
		}
	}
	switch {
	case verb == "COUNT" && len(args) == 1:
		out.Int(int64(len(families)))
	case verb == "INFO":
		out.Array(len(families))
		for _, family := range families {
			describeFamily(family, out)
		}
	case verb == "DOCS":
		families = slices.DeleteFunc(slices.Clone(families), func(f *command.Family) bool { return f == nil })
		out.Map(len(families))
		for _, family := range families {
			documentFamily(family, out)
		}
	default:
		return fsm.Refuse(fsm.Generic, "unknown subcommand or wrong number of arguments for %s", command.Quote(args[0]))
	}
	return nil
}

func describeFamily(family *command.Family, out *sink) {
	switch {
	case family == nil:
		out.NullArray()
	case family.Nested():
		describe(&command.Spec{Name: family.Name, Syntax: "subcommand ...", Kind: command.Service}, family.Commands, out)
	default:
		describe(family.Commands[0], nil, out)
	}
}

func describe(spec *command.Spec, subcommands []*command.Spec, out *sink) {
	required, _, _ := strings.Cut(spec.Usage(), "[")
	required, _, _ = strings.Cut(required, "|")
	arity := int64(len(strings.Fields(strings.TrimSuffix(required, "..."))))
	if strings.ContainsAny(spec.Syntax, "[.") {
		arity = -arity // at least that many
	}
	out.Array(10)
	out.Text(command.RedisName(spec.Name))
	out.Int(arity)
	if flag, ok := map[command.Kind]string{command.Read: "readonly", command.Write: "write"}[spec.Kind]; ok {
		out.Array(1)
		out.Status(flag)
	} else {
		out.Array(0)
	}
	for _, position := range []int64{2, 2, 1} { // the first key, the last, and the step
		if spec.Keys != command.FirstArg {
			position = 0
		}
		out.Int(position)
	}
	for range 3 { // ACL categories, tips and key specifications
		out.Array(0)
	}
	out.Array(len(subcommands))
	for _, sub := range subcommands {
		describe(sub, nil, out)
	}
}

func documentFamily(family *command.Family, out *sink) {
	if !family.Nested() {
		document(family.Commands[0], out)
		return
	}
	out.Text(command.RedisName(family.Name))
	out.Map(3)
	texts(out, "summary", "A family of commands.", "group", "tidelog", "subcommands")
	out.Map(len(family.Commands))
	for _, spec := range family.Commands {
		document(spec, out)
	}
}

var argumentPattern = regexp.MustCompile(`\[[^\]]*\]|\S+`)

func document(spec *command.Spec, out *sink) {
	arguments := argumentPattern.FindAllString(spec.Syntax, -1)
	out.Text(command.RedisName(spec.Name))
	out.Map(3)
	texts(out, "summary", spec.Summary, "group", "tidelog", "arguments")
	out.Array(len(arguments))
	for _, argument := range arguments {
		name := strings.Trim(argument, "[]")
		out.Map(3)
		texts(out, "name", name, "type", "string", "flags")
		if name == argument {
			out.Array(0)
		} else {
			out.Array(1)
			out.Status("optional") // redis-cli insists on a simple string here
		}
	}
}
