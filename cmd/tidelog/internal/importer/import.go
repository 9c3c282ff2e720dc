// Package importer is the import command. It writes the rows that package ingest
// reads to a log, and accounts for each of them.
package importer

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/ingest"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// Command returns the import command.
func Command() *cli.Command {
	return &cli.Command{
		Name:      "import",
		Category:  flags.CategoryData,
		Usage:     "Add the rows of a CSV, TSV, JSON Lines or plain log file to a log",
		ArgsUsage: "KEY FILE|-",
		Description: "The format, the time and the encoding are found from the file, which may be gzipped.\n" +
			"Where it is ambiguous, the error names the option to add. Try --dry-run first.",
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "format", Usage: "`FORMAT` is csv, tsv, jsonl or log"},
			&cli.StringFlag{Name: "time-field",
				Usage: "the `FIELD` with the time, or DATE,CLOCK; in a plain log, the number of its word"},
			&cli.StringFlag{Name: "value-field", Usage: "the `FIELD` with the value", DefaultText: "the whole row"},
			&cli.StringFlag{Name: "time-format",
				Usage: "the `LAYOUT` of times: like '%d/%m/%Y %H:%M:%S', a Go layout, unix, unix-ms, unix-us, unix-ns, excel or raw"},
			&cli.StringFlag{Name: "tz",
				Usage: "the `ZONE` of times that name none: Europe/Paris, +05:30 or local", DefaultText: "UTC"},
			&cli.IntFlag{Name: "year", Usage: "the `YEAR` of the first time, if times have none", DefaultText: "none"},
			&cli.StringFlag{Name: "encoding", Usage: "the file's `ENCODING`, such as windows-1251; raw keeps its bytes"},
			&cli.StringFlag{Name: "delimiter", Usage: "the `CHARACTER` between a table's cells"},
			flags.Unit("the `UNIT` of a new log: s, ms, us or ns", "ms, or finer if the times are"),
			flags.Switch("truncate-times", "drop the digits of a time that are finer than the log's unit"),
			&cli.Int64Flag{Name: "from-line", Usage: "leave out the rows that start before line `N`", Value: 1},
			flags.Switch("skip-bad-rows", "report bad rows and go on"),
			flags.Switch("dry-run", "check the whole file and show its first entries, without a server"),
			flags.Limit("with --dry-run, show `N` entries", 5),
		}, connect.Flags()),
		Action: importFile,
	}
}

func importFile(c *cli.Context) error {
	if err := args.Want(c, "the log's KEY", "the FILE, or - for standard input"); err != nil {
		return err
	}
	s, err := session.New(c)
	if err != nil {
		return err
	}
	options, err := ingestOptions(s)
	if err != nil {
		return err
	}
	source, err := openSource(c.Args().Get(1), c.App.Reader)
	if err != nil {
		return err
	}
	defer source.Close()

	reading, stopReading := context.WithCancel(s.Ctx)
	defer stopReading()
	rows, err := ingest.Open(reading, source, options)
	if err != nil {
		return fmt.Errorf("%s: %w", source.name, err)
	}
	s.Key = c.Args().First()
	if !c.Bool("dry-run") {
		if s.DB, err = connect.Open(c); err != nil {
			return err
		}
		defer s.DB.Close()
		if err := s.LoadInfo(); err != nil {
			return s.Finish(err)
		}
	}
	job := &job{Session: s, source: source, rows: rows, fromLine: c.Int64("from-line"),
		progress: display.NewProgress(c.App.ErrWriter, "Importing", source.size)}
	return s.Finish(job.run())
}

func ingestOptions(s *session.Session) (options ingest.Options, err error) {
	options = ingest.Options{
		Name:       s.Args().Get(1),
		Format:     ingest.Format(strings.ToLower(s.String("format"))),
		TimeField:  s.String("time-field"),
		ValueField: s.String("value-field"),
		Year:       s.Int("year"),
	}
	if !slices.Contains([]ingest.Format{"", ingest.CSV, ingest.TSV, ingest.JSONL, ingest.Log}, options.Format) {
		return options, args.UsageErrorf("--format is csv, tsv, jsonl or log")
	}
	if s.IsSet("year") && (options.Year < 1000 || options.Year > 9999) {
		return options, args.UsageErrorf("--year has four digits")
	}
	if s.IsSet("tz") {
		options.Zone = s.Now.Location()
	}
	if layout := s.String("time-format"); layout != "" {
		if options.Layout, err = timetext.NewLayout(layout); err != nil {
			return options, args.UsageErrorf("--time-format: %w", err)
		}
	}
	if options.Encoding, err = ingest.ParseEncoding(s.String("encoding")); err != nil {
		return options, args.UsageErrorf("--encoding: %w", err)
	}
	switch delimiter := s.String("delimiter"); {
	case delimiter == `\t` || delimiter == "tab":
		options.Delimiter = '\t'
	case len(delimiter) == 1 && !strings.Contains("\" \r\n", delimiter):
		options.Delimiter = delimiter[0]
	case delimiter != "":
		return options, args.UsageErrorf("--delimiter is one ASCII character, other than a quote or a space, or the word tab")
	}
	return options, nil
}

// A source is a file to import, which counts the bytes read from it.
type source struct {
	io.ReadCloser
	name string
	size int64 // -1 if unknown.
	read atomic.Int64
}

func openSource(path string, stdin io.Reader) (*source, error) {
	if path == "-" {
		return &source{ReadCloser: io.NopCloser(stdin), name: "standard input", size: -1}, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	s := &source{ReadCloser: file, name: path, size: -1}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		s.size = info.Size()
	}
	return s, nil
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	s.read.Add(int64(n))
	return n, err
}
