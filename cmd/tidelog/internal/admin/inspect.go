package admin

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func inspectCommand() *cli.Command {
	return &cli.Command{
		Name:      "inspect",
		Category:  flags.CategoryTools,
		Usage:     "Describe and verify a backup, a data file, or every file under a directory",
		ArgsUsage: "PATH",
		Description: "It changes nothing, and exits with 1 if a file is damaged or if none is tidelog's.\n" +
			"Stop a node before you inspect its directory. To check running nodes, use 'tidelog verify'.",
		Flags:  []cli.Flag{flags.Switch("json", "print JSON, one object a line")},
		Action: inspectPath,
	}
}

func inspectPath(c *cli.Context) error {
	if err := args.Want(c, "the PATH to inspect"); err != nil {
		return err
	}
	root := c.Args().First()
	out := output.NewPrinter(c, time.UTC)
	info, err := os.Stat(root)
	if err != nil {
		return err
	}
	counts := map[fileStatus]int{}
	visit := func(r fileReport) error {
		counts[r.Status]++
		return cmp.Or(out.Report(r), out.Flush(), c.Err())
	}
	if info.IsDir() {
		// The separator makes the walk follow a root that is a symbolic link.
		err = filepath.WalkDir(root+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil:
				return visit(fileReport{Path: filepath.Clean(path), Status: fileFailed, Problem: err.Error()})
			case entry.IsDir() && strings.HasSuffix(path, filepath.Join("snapshots", "incoming")): // its files may be unfinished
				return filepath.SkipDir
			case entry.IsDir():
				return nil
			}
			return visit(inspectFile(path))
		})
	} else {
		err = visit(inspectFile(root))
	}
	switch failed := counts[fileFailed]; {
	case err != nil:
		return err
	case failed > 0:
		return fmt.Errorf("%d of %d files failed the check", failed, failed+counts[fileIntact])
	case counts[fileIntact] == 0:
		return fmt.Errorf("found no file of tidelog's at %s", root)
	}
	return nil
}

type fileStatus string

const (
	fileIntact  fileStatus = "ok"
	fileFailed  fileStatus = "failed"
	fileForeign fileStatus = "foreign"
)

type fileReport struct {
	Path        string     `json:"path"`
	Status      fileStatus `json:"status"`
	Bytes       int64      `json:"bytes"`
	Description string     `json:"description,omitempty"`
	Problem     string     `json:"problem,omitempty"`
}

func inspectFile(path string) fileReport {
	r := fileReport{Path: path, Status: fileForeign, Description: "not a file of tidelog's"}
	info, err := os.Stat(path)
	if err == nil {
		if !info.Mode().IsRegular() { // Opening a pipe could wait for ever.
			return r
		}
		r.Bytes = info.Size()
		var description string
		if description, err = storage.Inspect(vfs.OS(), path); errors.Is(err, storage.ErrForeign) {
			description, err = raftnode.Inspect(path)
		}
		if err == nil {
			r.Status = fileIntact
			r.Description = description
		}
	}
	if err != nil && !errors.Is(err, storage.ErrForeign) {
		r.Status = fileFailed
		r.Description = ""
		r.Problem = err.Error()
	}
	return r
}

func (r fileReport) WriteText(p *output.TextPrinter) error {
	const indent = "\n         "
	detail := strings.ReplaceAll(display.EscapeLines(cmp.Or(r.Problem, r.Description)), "\n", indent)
	return p.Linef("%-7s  %s (%s)%s", r.Status, display.Escape(r.Path), display.Bytes(r.Bytes), indent+detail)
}
