package admin

import (
	"errors"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func transferCommand() *cli.Command {
	return &cli.Command{
		Name:      "transfer-leader",
		Category:  flags.CategoryOperate,
		Usage:     "Hand the leadership to a voter, by default the one that is furthest along",
		ArgsUsage: "[NAME]",
		Flags:     connect.Flags(),
		Action: func(c *cli.Context) error {
			if c.NArg() > 1 {
				return args.Want(c, "the member's NAME")
			}
			return session.Run(c, transferLeader)
		},
	}
}

func transferLeader(s *session.Session) error {
	if _, err := s.DB.Do(s.Ctx, append([]string{"ADMIN", "TRANSFER"}, s.Args().Slice()...)...); err != nil {
		return err
	}
	// The old leader has stepped down, but the election may not be over.
	const (
		pollInterval = 50 * time.Millisecond
		timeout      = 5 * time.Second
	)
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(pollInterval) {
		members, err := fetchMembers(s)
		if err != nil {
			return err
		}
		if at := slices.IndexFunc(members, member.isLeader); at >= 0 {
			return s.Out.Report(memberReport{members[at].Name, roleLeader})
		}
	}
	return errors.New("the leader stepped down, and no other is elected yet: see 'tidelog status'")
}
