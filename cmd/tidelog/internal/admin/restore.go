package admin

import (
	"bufio"
	"fmt"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/storage"
)

// offlineDirFlag has no default, since these commands change what they find.
func offlineDirFlag(usage string) cli.Flag {
	return &cli.StringFlag{Name: "data-dir", TakesFile: true, Usage: usage}
}

func offlineDir(c *cli.Context, arguments ...string) (string, error) {
	if err := args.Want(c, arguments...); err != nil {
		return "", err
	}
	if c.String("data-dir") == "" {
		return "", args.UsageErrorf("missing --data-dir")
	}
	return c.String("data-dir"), nil
}

func skipFlag() cli.Flag {
	return &cli.Uint64Flag{Name: "skip", DefaultText: "none",
		Usage: "make the next t greater by `N`; choose more than the transactions that are lost"}
}

// describeSkip says what becomes of the numbers after the last t that survives.
func describeSkip(c *cli.Context, t storage.TxID) string {
	if skip := c.Uint64("skip"); skip > 0 {
		return fmt.Sprintf("The next t is greater by %d. A tail at a t in between gets TRUNCATED.", skip)
	}
	return fmt.Sprintf("Without --skip, each t after %d that was lost goes to another transaction. A tail that had seen such a t\n"+
		"misses transactions without any error, and an old EXPECT can hold. See 'tidelog %s --help'.", t, c.Command.Name)
}

func restoreCommand() *cli.Command {
	return &cli.Command{
		Name:        "restore",
		Category:    flags.CategoryOperate,
		Usage:       "Verify a backup, and found a new cluster with it",
		ArgsUsage:   "FILE|-",
		Description: "The new cluster has one member. Start it with 'tidelog serve', and add others with --join.",
		Flags:       []cli.Flag{offlineDirFlag("the new `DIR` for that member"), skipFlag()},
		Action:      restore,
	}
}

func restore(c *cli.Context) error {
	dir, err := offlineDir(c, "the backup's file")
	if err != nil {
		return err
	}
	name := c.Args().First()
	source := c.App.Reader
	size := int64(-1)
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil {
			size = info.Size()
		}
		source = file
	}
	progress := display.NewProgress(c.App.ErrWriter, "restoring", size)
	done := int64(0)
	tracked := readerFunc(func(p []byte) (int, error) {
		if err := c.Err(); err != nil {
			return 0, err
		}
		n, err := source.Read(p)
		done += int64(n)
		progress.Set(done)
		return n, err
	})
	t, err := raftnode.RestoreAndSkip(dir, bufio.NewReader(tracked), c.Uint64("skip"))
	progress.Clear()
	if err != nil {
		return fmt.Errorf("nothing was restored from %s: %w", name, err)
	}
	_, err = fmt.Fprintf(c.App.Writer, "Restored the data as of t = %d.\n%s\nStart the new cluster with:\n  tidelog serve --data-dir %s\n",
		t, describeSkip(c, t), display.ShellWord(dir))
	return err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
