package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

func getCommand() *cli.Command {
	return &cli.Command{
		Name:      "get",
		Category:  categoryData,
		Usage:     "Show the newest entries of a log, newest first",
		ArgsUsage: "KEY",
		Flags:     slices.Concat([]cli.Flag{limitFlag("show `N` entries", 10), zoneFlag(), staleFlag()}, clientFlags()),
		Action:    onLog(showNewest[uint64], showNewest[int64]),
	}
}

func showNewest[T client.Timestamp](s *session, log client.Log[T]) error {
	return printEntries(s, log.All().Reverse().Limit(s.Int("limit")))
}
