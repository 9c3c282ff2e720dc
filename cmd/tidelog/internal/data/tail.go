package data

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

// The most that the server reads within one transaction.
const maxTailEntries = 10_000

func tailCommand() *cli.Command {
	return &cli.Command{
		Name:      "tail",
		Category:  flags.CategoryData,
		Usage:     "Show the newest entries of a log, oldest first, and with -f those that follow",
		ArgsUsage: "KEY",
		Description: "With -f, entries come in the order of their commit, whatever their timestamps,\n" +
			"each one once, through any failover.",
		Flags: slices.Concat([]cli.Flag{
			flags.Switch("follow", "wait for new entries, until interrupted", "f"),
			flags.Limit("start with `N` entries", 10),
			flags.Zone(),
		}, connect.Flags()),
		Action: session.OnLog(showTail[uint64], showTail[int64]),
	}
}

func showTail[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	if s.Int("limit") > maxTailEntries {
		return args.UsageErrorf("tail starts with at most %d entries: use 'tidelog range' for more", maxTailEntries)
	}
	s.NoteIfMissing()
	before, err := s.DB.LastTx(s.Ctx)
	if err != nil {
		return err
	}
	// The version that comes with the entries tells which transactions they hold.
	tx := s.DB.NewTx()
	newest := log.In(tx).Newest(s.Int("limit"))
	info := log.In(tx).Info()
	if err := tx.Commit(s.Ctx); err != nil {
		return err
	}
	s.Info = info.Value()
	for _, entry := range slices.Backward(newest.Value()) {
		if err := s.Out.Entry(output.StampOf(entry.Timestamp, s.Info.Unit), entry.Value); err != nil {
			return err
		}
	}
	if !s.Bool("follow") {
		return nil
	}
	return follow(s, max(before, s.Info.Version), client.ByKey(s.Key), func(tx client.Transaction) error {
		for _, change := range tx.Changes {
			switch change.Kind {
			case client.ChangeCreate:
				s.Info.LogOptions = *change.Options
			case client.ChangeInsert:
				if err := s.Out.Entry(output.StampFrom(change.Timestamp, s.Info.Unit), change.Value); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// follow shows each transaction as it commits. An interrupt is its normal end.
func follow(s *session.Session, after client.TxID, filter client.Filter, show func(client.Transaction) error) error {
	if err := s.Out.Flush(); err != nil {
		return err
	}
	for tx, err := range s.DB.Tail(s.Ctx, after, filter) {
		if s.Ctx.Err() != nil {
			break
		}
		if err == nil {
			err = show(tx)
		}
		if err == nil {
			err = s.Out.Flush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
