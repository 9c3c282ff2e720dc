// Package args adds to urfave/cli what people expect of a command line: flags
// in any position, a variable for every flag, and bad usage told apart from
// failure.
package args

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"
)

// UsageError is a fault in the command line itself.
type UsageError struct {
	Command string // Whose help to read, such as "tidelog member list". Run fills it in.
	Err     error
}

func (e *UsageError) Error() string { return e.Err.Error() }
func (e *UsageError) Unwrap() error { return e.Err }

// BindEnvironment gives every flag that names no variable its own:
// --data-dir gets prefix + "DATA_DIR".
func BindEnvironment(commands []*cli.Command, prefix string) {
	for _, command := range commands {
		for _, flag := range command.Flags {
			// Every flag type has this field, but no interface sets it.
			field := reflect.ValueOf(flag).Elem().FieldByName("EnvVars")
			if field.IsValid() && field.Len() == 0 {
				name := prefix + strings.ToUpper(strings.ReplaceAll(flag.Names()[0], "-", "_"))
				field.Set(reflect.ValueOf([]string{name}))
			}
		}
		BindEnvironment(command.Subcommands, prefix)
	}
}

// Run runs app on arguments, which exclude the program's name. An error that
// arises before the command's action starts is a *UsageError.
func Run(ctx context.Context, app *cli.App, arguments []string) error {
	started := false
	returnError := func(_ *cli.Context, err error, _ bool) error { return err }
	app.OnUsageError = returnError
	walk(app.Commands, func(command *cli.Command) {
		command.OnUsageError = returnError
		command.HideHelpCommand = true // Or no key could be called "help" or "h".
		if action := command.Action; action != nil {
			command.Action = func(c *cli.Context) error {
				started = true
				return action(c)
			}
		}
	})

	line, err := split(app.Commands, arguments)
	if err == nil {
		err = app.RunContext(ctx, append([]string{app.Name}, line.ordered()...))
	}
	if err == nil {
		return nil
	}
	if !started {
		err = &UsageError{Err: err}
	}
	if usage, ok := errors.AsType[*UsageError](err); ok {
		usage.Command = strings.Join(append([]string{app.Name}, line.path...), " ")
	}
	return err
}

func walk(commands []*cli.Command, visit func(*cli.Command)) {
	for _, command := range commands {
		visit(command)
		walk(command.Subcommands, visit)
	}
}

// A commandLine is the arguments sorted by their role.
type commandLine struct {
	path       []string // The command and its subcommands.
	flags      []string // With their values.
	positional []string
	help       bool
}

// ordered is the one order that urfave/cli parses.
func (l commandLine) ordered() []string {
	switch {
	case l.help:
		return append(slices.Clone(l.path), "--help")
	case len(l.positional) == 0:
		return slices.Concat(l.path, l.flags)
	}
	return slices.Concat(l.path, l.flags, []string{"--"}, l.positional)
}

func split(commands []*cli.Command, arguments []string) (commandLine, error) {
	var line commandLine
	var command *cli.Command // The deepest one named so far.
	var typedFlags []string
	for i := 0; i < len(arguments); i++ {
		word := arguments[i]
		switch {
		case word == "--":
			line.positional = append(line.positional, arguments[i+1:]...)
			i = len(arguments)
		case word == "--help" || word == "-h" || word == "help" && len(commands) > 0:
			line.help = true
		case isFlag(word):
			typed, _, hasValue := strings.Cut(word, "=")
			name := strings.TrimLeft(typed, "-")
			typedFlags = append(typedFlags, typed)
			line.flags = append(line.flags, word)
			if !hasValue && takesValue(command, commands, name) {
				i++
				if i == len(arguments) {
					return line, fmt.Errorf("%s needs a value", word)
				}
				line.flags = append(line.flags, arguments[i])
			}
		case len(commands) > 0:
			at := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(word) })
			if at < 0 {
				return line, fmt.Errorf("unknown command %q%s", word, suggest(word, "", commandNames(commands)))
			}
			command = commands[at]
			commands = commands[at].Subcommands
			line.path = append(line.path, command.Name)
		default:
			line.positional = append(line.positional, word)
		}
	}
	if command == nil || line.help {
		return line, nil
	}
	if command.Action == nil {
		return line, fmt.Errorf("missing a subcommand: %s", strings.Join(commandNames(commands), ", "))
	}
	return line, checkFlags(command, typedFlags)
}

// isFlag leaves "-" and negative numbers to be positional.
func isFlag(word string) bool {
	return len(word) > 1 && word[0] == '-' && (word[1] < '0' || word[1] > '9')
}

// takesValue also looks at the commands that may yet be named, for a flag
// that stands before its command.
func takesValue(current *cli.Command, candidates []*cli.Command, name string) bool {
	takes := false
	look := func(command *cli.Command) {
		for _, flag := range command.Flags {
			if doc, ok := flag.(cli.DocGenerationFlag); ok && slices.Contains(flag.Names(), name) {
				takes = takes || doc.TakesValue()
			}
		}
	}
	if current != nil {
		look(current)
	}
	walk(candidates, look)
	return takes
}

func checkFlags(command *cli.Command, typedFlags []string) error {
	var known []string
	for _, flag := range command.Flags {
		known = append(known, flag.Names()...)
	}
	for _, typed := range typedFlags {
		if name := strings.TrimLeft(typed, "-"); !slices.Contains(known, name) {
			hint := suggest(name, "--", known)
			if hint == "" && command.ArgsUsage != "" {
				hint = " (put -- before an argument that starts with a dash)"
			}
			return fmt.Errorf("unknown option %s%s", typed, hint)
		}
	}
	return nil
}

func commandNames(commands []*cli.Command) []string {
	var names []string
	for _, command := range commands {
		if !command.Hidden {
			names = append(names, command.Name)
		}
	}
	return names
}

// suggest names the known word within an edit distance of two, if there is one.
func suggest(typed, prefix string, known []string) string {
	hint := ""
	nearest := min(3, len(typed))
	for _, word := range known {
		if distance := smetrics.WagnerFischer(typed, word, 1, 1, 1); distance < nearest {
			hint = fmt.Sprintf(": did you mean %s%s?", prefix, word)
			nearest = distance
		}
	}
	return hint
}

// UsageErrorf reports a command line that cannot be right, for exit code 2.
func UsageErrorf(format string, a ...any) error {
	return &UsageError{Err: fmt.Errorf(format, a...)}
}

// Want checks that there is one positional argument for each name.
func Want(c *cli.Context, names ...string) error {
	switch n := c.NArg(); {
	case n < len(names):
		return UsageErrorf("missing %s", names[n])
	case n > len(names):
		return UsageErrorf("unexpected argument %q", c.Args().Get(len(names)))
	}
	return nil
}
