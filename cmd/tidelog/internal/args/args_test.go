package args

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

var errFailed = errors.New("it failed")

// An invocation is what a command's action was given.
type invocation struct {
	command, at string
	yes         bool
	arguments   []string
}

func invoke(t *testing.T, arguments ...string) (got invocation, err error) {
	command := func(name string) *cli.Command {
		return &cli.Command{
			Name:      name,
			ArgsUsage: "KEY",
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "at-time"},
				&cli.BoolFlag{Name: "yes", Aliases: []string{"y"}},
				&cli.IntFlag{Name: "n"},
			},
			Action: func(c *cli.Context) error {
				got = invocation{name, c.String("at-time"), c.Bool("yes"), c.Args().Slice()}
				if name == "fail" {
					return errFailed
				}
				return nil
			},
		}
	}
	app := &cli.App{
		Name: "app", Writer: io.Discard, ErrWriter: io.Discard, ExitErrHandler: func(*cli.Context, error) {},
		Commands: []*cli.Command{command("add"), command("fail"), {Name: "member", Subcommands: []*cli.Command{command("list")}}},
	}
	BindEnvironment(app.Commands, "ARGS_TEST_")
	err = Run(t.Context(), app, arguments)
	return got, err
}

func TestFlagsWorkInAnyPosition(t *testing.T) {
	for line, want := range map[string]string{
		"add --at-time 5 -y k v":    "{add 5 true [k v]}",
		"add k --at-time=5 v --yes": "{add 5 true [k v]}",
		"--at-time 5 add k v":       "{add 5 false [k v]}",
		"member -y list k":          "{list  true [k]}",
		"add k --at-time -h":        "{add -h false [k]}",
		"add - -5 help h add":       "{add  false [- -5 help h add]}",
		"add k -- --yes -h --":      "{add  false [k --yes -h --]}",
		"add k --help":              "{  false []}",
		"help add":                  "{  false []}",
	} {
		if got, err := invoke(t, strings.Fields(line)...); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%s: got %v, %v; want %s", line, got, err, want)
		}
	}
}

func TestVariablesSetFlagsThatAreNotGiven(t *testing.T) {
	t.Setenv("ARGS_TEST_AT_TIME", "7")
	t.Setenv("ARGS_TEST_YES", "true")
	if got, err := invoke(t, "member", "list"); err != nil || got.at != "7" || !got.yes {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := invoke(t, "add", "--at-time", "8", "--yes=false"); err != nil || got.at != "8" || got.yes {
		t.Errorf("with flags, got %v, %v", got, err)
	}
}

func TestBadUsageIsToldFromFailure(t *testing.T) {
	for line, want := range map[string]string{
		"ad":                 `app: unknown command "ad": did you mean add?`,
		"member":             "app member: missing a subcommand: list",
		"add --at-tim 5":     "app add: unknown option --at-tim: did you mean --at-time?",
		"add k -value":       "app add: unknown option -value (put -- before an argument that starts with a dash)",
		"add k --at-time":    "app add: --at-time needs a value",
		"member list -n two": `app member list: invalid value "two"`,
	} {
		got, err := invoke(t, strings.Fields(line)...)
		usage, ok := errors.AsType[*UsageError](err)
		if !ok || got.command != "" || !strings.HasPrefix(usage.Command+": "+usage.Error(), want) {
			t.Errorf("%s: got %v, %#v; want %s", line, got, err, want)
		}
	}
	if _, err := invoke(t, "fail"); !errors.Is(err, errFailed) || errors.As(err, new(*UsageError)) {
		t.Errorf("a failure came back as %#v", err)
	}
}

func FuzzRun(f *testing.F) {
	for _, seed := range []string{"add k --at-time 5 v", "-y member list -- -n", "help member --", "--at-time", "add ---y -=", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		words := strings.Split(line, " ")
		if _, err := invoke(t, words...); err != nil && !errors.Is(err, errFailed) && !errors.As(err, new(*UsageError)) {
			t.Errorf("%q gave %#v", words, err)
		}
		if got, err := invoke(t, append([]string{"add", "--"}, words...)...); err != nil || !slices.Equal(got.arguments, words) {
			t.Errorf("after --, %q became %q, %v", words, got.arguments, err)
		}
	})
}
