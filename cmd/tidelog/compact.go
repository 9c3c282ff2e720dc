package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

func compactCommand() *cli.Command {
	return &cli.Command{
		Name:        "compact",
		Category:    categoryOperate,
		Usage:       "Free the space of deleted entries now, on every member or the named ones",
		ArgsUsage:   "[NAME...]",
		Description: "Members compact by themselves too. Here they go one at a time, and keep serving.",
		Flags:       patientFlags(),
		Action:      func(c *cli.Context) error { return inSession(c, compactMembers) },
	}
}

func compactMembers(s *session) error {
	members, err := fetchMembers(s)
	if err != nil {
		return err
	}
	names := s.Args().Slice()
	for _, name := range names {
		if !slices.ContainsFunc(members, func(m member) bool { return m.Name == name }) {
			return fmt.Errorf("there is no member %q: see 'tidelog member list'", name)
		}
	}
	var failures []error
	for _, m := range members {
		if len(names) > 0 && !slices.Contains(names, m.Name) {
			continue
		}
		if err := compactMember(s, m); s.ctx.Err() != nil {
			return s.ctx.Err()
		} else if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", m.Name, err))
		} else if err := errors.Join(s.out.report(memberReport{m.Name, "compacted"}), s.out.flush()); err != nil {
			return err
		}
	}
	return errors.Join(failures...)
}

func compactMember(s *session, m member) error {
	options, err := clientOptions(s.Context)
	if err != nil {
		return err
	}
	options.Addrs = []string{m.Addr}
	options.Pinned = true
	node, err := client.New(options)
	if err != nil {
		return err
	}
	defer node.Close()
	// Until a new snapshot is taken, the last one keeps the old files on disk.
	for _, step := range []string{"COMPACT", "SNAPSHOT"} {
		if _, err := node.Do(s.ctx, "NODE", step); err != nil {
			return err
		}
	}
	return nil
}
