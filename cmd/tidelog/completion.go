package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
)

func completionCommand() *cli.Command {
	return &cli.Command{
		Name:      "completion",
		Category:  flags.CategoryTools,
		Usage:     "Print a completion script for your shell",
		ArgsUsage: "bash|zsh|fish",
		Description: "bash:  source <(tidelog completion bash)\n" +
			"zsh:   source <(tidelog completion zsh)\n" +
			"fish:  tidelog completion fish | source",
		Action: func(c *cli.Context) error {
			if err := args.Want(c, "the shell: bash, zsh or fish"); err != nil {
				return err
			}
			script, err := completionScript(c.App, c.Args().First())
			if err != nil {
				return err
			}
			_, err = io.WriteString(c.App.Writer, script)
			return err
		},
	}
}

// completionScript lists every word in the script itself. The library's own
// bash script calls the program on each Tab, and after a "--" that would run
// the half-typed command.
func completionScript(app *cli.App, shell string) (string, error) {
	switch shell {
	case "bash":
		return bashCompletion(app), nil
	case "zsh":
		return "(( $+functions[compdef] )) || { autoload -Uz compinit && compinit; }\n" +
			"autoload -Uz bashcompinit && bashcompinit\n" + bashCompletion(app), nil
	case "fish":
		return app.ToFishCompletion()
	}
	return "", args.UsageErrorf("no completion for %q: use bash, zsh or fish", shell)
}

func bashCompletion(app *cli.App) string {
	var cases strings.Builder
	writeCompletionCase(&cases, "", app.VisibleCommands(), nil)
	return `_tidelog() {
  local typed="${COMP_WORDS[COMP_CWORD]}" before="" commands="" flags="" i
  for ((i = 1; i < COMP_CWORD; i++)); do before="$before${COMP_WORDS[i]} "; done
  case "$before" in
` + cases.String() + `  esac
  case "$typed" in
    -*) COMPREPLY=($(compgen -W "$flags --help" -- "$typed")) ;;
    *) COMPREPLY=($(compgen -W "$commands" -- "$typed")) ;;
  esac
}
complete -o default -F _tidelog tidelog
`
}

// writeCompletionCase writes subcommands before their parent, since the first
// matching pattern wins.
func writeCompletionCase(w io.Writer, path string, subcommands []*cli.Command, flags []cli.Flag) {
	var words []string
	for _, sub := range subcommands {
		if sub.Name != "help" {
			writeCompletionCase(w, path+sub.Name+" ", sub.VisibleCommands(), sub.VisibleFlags())
			words = append(words, sub.Name)
		}
	}
	if len(words) > 0 {
		fmt.Fprintf(w, "    %q) commands=%q ;;\n", path, strings.Join(words, " "))
		return
	}
	for _, flag := range flags {
		if name := flag.Names()[0]; name != "help" {
			words = append(words, "--"+name)
		}
	}
	fmt.Fprintf(w, "    %q*) flags=%q ;;\n", path, strings.Join(words, " "))
}
