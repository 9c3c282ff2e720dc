package main

import (
	"errors"
	"slices"
	"time"

	"github.com/urfave/cli/v2"
)

func transferCommand() *cli.Command {
	return &cli.Command{
		Name:      "transfer-leader",
		Category:  categoryOperate,
		Usage:     "Hand the leadership to a voter, by default the one that is furthest along",
		ArgsUsage: "[NAME]",
		Flags:     clientFlags(),
		Action: func(c *cli.Context) error {
			if c.NArg() > 1 {
				return wantArgs(c, "the member's NAME")
			}
			return inSession(c, transferLeader)
		},
	}
}

func transferLeader(s *session) error {
	if _, err := s.db.Do(s.ctx, append([]string{"ADMIN", "TRANSFER"}, s.Args().Slice()...)...); err != nil {
		return err
	}
	// The old leader has stepped down, but the election may not be over.
	const pause, patience = 50 * time.Millisecond, 5 * time.Second
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(pause) {
		members, err := fetchMembers(s)
		if err != nil {
			return err
		}
		if at := slices.IndexFunc(members, member.leads); at >= 0 {
			return s.out.report(memberReport{members[at].Name, roleLeader})
		}
	}
	return errors.New("the leader stepped down, and no other is elected yet: see 'tidelog status'")
}
