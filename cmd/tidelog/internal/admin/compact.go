package admin

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func compactCommand() *cli.Command {
	return &cli.Command{
		Name:        "compact",
		Category:    flags.CategoryOperate,
		Usage:       "Free the space of deleted entries now, on every member or the named ones",
		ArgsUsage:   "[NAME...]",
		Description: "Members compact by themselves too. Here they go one at a time, and keep serving.",
		Flags:       connect.FlagsWithoutTimeout(),
		Action:      func(c *cli.Context) error { return session.Run(c, compactMembers) },
	}
}

func compactMembers(s *session.Session) error {
	status, err := fetchStatus(s)
	if err != nil {
		return err
	}
	members := status.Members
	names := s.Args().Slice()
	for _, name := range names {
		if !slices.ContainsFunc(members, func(m memberStatus) bool { return m.Name == name }) {
			return fmt.Errorf("there is no member %q: see 'tidelog member list'", name)
		}
	}
	var failures []error
	for _, m := range members {
		if len(names) > 0 && !slices.Contains(names, m.Name) {
			continue
		}
		err := compactMember(s, m.member)
		if s.Ctx.Err() != nil {
			return s.Ctx.Err()
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", m.Name, err))
			continue
		}
		reportErr := s.Out.Report(compactReport{memberReport{m.Name, "compacted"}, m.SetAside})
		if err := errors.Join(reportErr, s.Out.Flush()); err != nil {
			return err
		}
	}
	return errors.Join(failures...)
}

type compactReport struct {
	memberReport
	SetAside []string `json:"set_aside,omitempty"`
}

func (r compactReport) WriteText(p *output.TextPrinter) error {
	if err := r.memberReport.WriteText(p); err != nil || len(r.SetAside) == 0 {
		return err
	}
	return p.Linef("%s", display.Escape(describeSetAside(r.Member, r.SetAside)))
}

func compactMember(s *session.Session, m member) error {
	options, err := connect.Options(s.Context)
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
		if _, err := node.Do(s.Ctx, "NODE", step); err != nil {
			return err
		}
	}
	return nil
}
