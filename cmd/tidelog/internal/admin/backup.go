package admin

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func backupCommand() *cli.Command {
	return &cli.Command{
		Name:      "backup",
		Category:  flags.CategoryOperate,
		Usage:     "Copy the whole database, as of one transaction, to a file",
		ArgsUsage: "FILE|-",
		Description: "FILE appears, or replaces an earlier backup, only once it is whole and synced.\n" +
			"With -, the backup goes to standard output. 'tidelog restore' reads it.",
		Flags:  connect.Flags(),
		Action: session.OnCluster(runBackup, "the FILE to write"),
	}
}

func runBackup(s *session.Session) error {
	r := backupReport{File: s.Args().First()}
	stream := func(w io.Writer) (err error) {
		var progress display.Progress
		defer func() { progress.Clear() }()
		r.Tx, err = s.DB.Backup(s.Ctx, w, func(written, total int64) {
			if r.Bytes == 0 {
				progress = display.NewProgress(s.App.ErrWriter, "Backing up", total)
			}
			r.Bytes = written
			progress.Set(written)
		})
		return err
	}
	if r.File != "-" {
		err := checkReplaceable(r.File)
		if err == nil {
			err = writeAtomically(r.File, stream)
		}
		if err != nil {
			return fmt.Errorf("no backup was made: %w", err)
		}
		return s.Out.Report(r)
	}
	if display.IsTerminal(s.App.Writer) {
		return args.UsageErrorf("a backup is not for a terminal: name a FILE, or redirect the output")
	}
	if err := stream(s.App.Writer); err != nil {
		return err
	}
	s.Notef("Backed up %s, as of transaction %d.", display.Bytes(r.Bytes), r.Tx)
	return nil
}

// backupMagic starts a backup of any format version.
const backupMagic = "TLAR"

// checkReplaceable refuses a path that holds anything but a backup or an empty file.
func checkReplaceable(path string) error {
	switch info, err := os.Lstat(path); {
	case err != nil || info.Mode().IsRegular() && info.Size() == 0:
		return nil // writing reports any error but absence
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s exists, and is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	head, err := io.ReadAll(io.LimitReader(file, int64(len(backupMagic))))
	if err == nil && string(head) != backupMagic {
		return fmt.Errorf("%s exists, and is not a backup", path)
	}
	return err
}

// writeAtomically leaves at path either all that fill writes, synced, or what was
// there before. Only the owner can read the file.
func writeAtomically(path string, fill func(io.Writer) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	file, err := os.CreateTemp(dir.Name(), filepath.Base(path)+".*.partial")
	if err != nil {
		return err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return dir.Sync()
}

type backupReport struct {
	File  string      `json:"file"`
	Bytes int64       `json:"bytes"`
	Tx    client.TxID `json:"t"`
}

func (r backupReport) WriteText(p *output.TextPrinter) error {
	return p.Linef("Backed up %s to %s, as of transaction %d.", display.Bytes(r.Bytes), display.Escape(r.File), r.Tx)
}
