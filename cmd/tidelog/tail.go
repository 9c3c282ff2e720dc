package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

// The most that the server reads within one transaction.
const maxTailEntries = 10_000

func tailCommand() *cli.Command {
	return &cli.Command{
		Name:      "tail",
		Category:  categoryData,
		Usage:     "Show the newest entries of a log, oldest first, and with -f those that follow",
		ArgsUsage: "KEY",
		Description: "With -f, entries come in the order of their commit, whatever their timestamps,\n" +
			"each one once, through any failover.",
		Flags: slices.Concat([]cli.Flag{
			switchFlag("follow", "wait for new entries, until interrupted", "f"),
			limitFlag("start with `N` entries", 10),
			zoneFlag(),
		}, clientFlags()),
		Action: onLog(showTail[uint64], showTail[int64]),
	}
}

func showTail[T client.Timestamp](s *session, log client.Log[T]) error {
	if s.Int("limit") > maxTailEntries {
		return usageErrorf("tail starts with at most %d entries: use 'tidelog range' for more", maxTailEntries)
	}
	s.noteIfMissing()
	before, err := s.db.LastTx(s.ctx)
	if err != nil {
		return err
	}
	// The version that comes with the entries tells which transactions they hold.
	tx := s.db.NewTx()
	newest := log.In(tx).Newest(s.Int("limit"))
	info := log.In(tx).Info()
	if err := tx.Commit(s.ctx); err != nil {
		return err
	}
	s.info = info.Value()
	for _, entry := range slices.Backward(newest.Value()) {
		if err := s.out.entry(stampOf(entry.Timestamp, s.info.Unit), entry.Value); err != nil {
			return err
		}
	}
	if !s.Bool("follow") {
		return nil
	}
	return follow(s, max(before, s.info.Version), client.ByKey(s.key), func(tx client.Transaction) error {
		for _, change := range tx.Changes {
			switch change.Kind {
			case client.ChangeCreate:
				s.info.LogOptions = *change.Options
			case client.ChangeInsert:
				if err := s.out.entry(stampFrom(change.Timestamp, s.info.Unit), change.Value); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// follow shows each transaction as it commits. An interrupt is its normal end.
func follow(s *session, after client.TxID, filter client.Filter, show func(client.Transaction) error) error {
	if err := s.out.flush(); err != nil {
		return err
	}
	for tx, err := range s.db.Tail(s.ctx, after, filter) {
		if s.ctx.Err() != nil {
			break
		}
		if err == nil {
			err = show(tx)
		}
		if err == nil {
			err = s.out.flush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
