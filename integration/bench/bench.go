package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"
)

// A bench is what all commands share.
type bench struct {
	parent, linesDir, profileDir, binary, serveFlags *string
	timeout                                          *time.Duration
	strict                                           *bool

	// dir holds all that the run writes, but for profiles and charts.
	dir string
	// samples are the lines by file, and lines all of them.
	samples [][][]byte
	lines   [][]byte
	missed  int
}

func newBench(flags *flag.FlagSet) *bench {
	return &bench{
		parent: flags.String("dir", os.TempDir(), "keep data under `DIR`, which should be on a real disk"),
		linesDir: flags.String("lines", linesFromEnvironment(),
			"take values from the *.log files in `DIR` (or set LINES); by default they are generated"),
		profileDir: flags.String("profile", "", "save CPU profiles of the tidelog leader in `DIR`"),
		binary:     flags.String("tidelog", "", "measure this `PROGRAM` instead of building the checkout"),
		serveFlags: flags.String("serve-flags", "", "give these `FLAGS` to tidelog serve, to try settings"),
		timeout:    durationFlag(flags, "timeout", 30*time.Minute, "give up after this `DURATION`"),
		strict:     flags.Bool("strict", false, "exit with 1 also if a target is missed"),
	}
}

func (b *bench) open() (err error) {
	if b.samples, err = readSamples(*b.linesDir); err != nil {
		return err
	}
	b.lines = slices.Concat(b.samples...)
	if *b.profileDir != "" {
		if err := os.MkdirAll(*b.profileDir, 0o750); err != nil {
			return err
		}
	}
	parent, err := filepath.Abs(*b.parent)
	if err == nil {
		b.dir, err = os.MkdirTemp(parent, "tidelog-bench-")
	}
	return err
}

// serving returns a copy whose nodes get some flags ahead of those of -serve-flags.
func (b *bench) serving(flags ...string) *bench {
	serveFlags := strings.Join(append(flags, *b.serveFlags), " ")
	copied := *b
	copied.serveFlags = &serveFlags
	return &copied
}

// conditions describes the run, for the head of its report.
func (b *bench) conditions() string {
	total := 0
	kind := "generated"
	for _, line := range b.lines {
		total += len(line)
	}
	if *b.linesDir != "" {
		kind = "real"
	}
	text := fmt.Sprintf("%s/%s, %d cores; %s lines of %d bytes on average",
		runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), kind, total/len(b.lines))
	if *b.serveFlags != "" {
		text += "; tidelog serve " + *b.serveFlags
	}
	return text
}

// tidelog returns the server's path, and builds it the first time. It is built in
// its own module, because the peers raise the versions of libraries in this one.
func (b *bench) tidelog(ctx context.Context) (string, error) {
	if *b.binary == "" {
		progressf("building tidelog")
		root, err := checkoutDir(ctx)
		if err != nil {
			return "", err
		}
		path := filepath.Join(b.dir, "tidelog")
		if _, err := goCommand(ctx, "build", "-C", root, "-o", path, "./cmd/tidelog"); err != nil {
			return "", err
		}
		*b.binary = path
	}
	return *b.binary, nil
}

func checkoutDir(ctx context.Context) (string, error) {
	return goCommand(ctx, "list", "-m", "-f", "{{.Dir}}", "github.com/tidelogdb/tidelog")
}

// goTool returns the path of a tool of this module, in Go's build cache.
func goTool(ctx context.Context, path string) (string, error) {
	return goCommand(ctx, "tool", "-n", path)
}

func goCommand(ctx context.Context, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w", strings.Join(args, " "), err)
	}
	return strings.TrimSpace(string(out)), nil
}

func progressf(format string, a ...any) {
	fmt.Fprintln(os.Stderr, time.Now().Format(time.TimeOnly), fmt.Sprintf(format, a...))
}
