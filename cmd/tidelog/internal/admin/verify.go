package admin

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func verifyCommand() *cli.Command {
	return &cli.Command{
		Name:        "verify",
		Category:    flags.CategoryOperate,
		Usage:       "Check every checksum on every member, and compare their contents",
		Description: "It exits with 1 if a member has a problem, or if the members differ.",
		Flags:       connect.FlagsWithoutTimeout(),
		Action:      session.OnCluster(verifyCluster),
	}
}

func verifyCluster(s *session.Session) error {
	reply, err := s.DB.Do(s.Ctx, "ADMIN", "VERIFY")
	if err != nil {
		return err
	}
	r := verifyReport{Index: reply.Field("index").Int, Tx: reply.Field("t").Int}
	for _, m := range reply.Field("members").Elements {
		r.Members = append(r.Members, verifiedMember{Name: textField(m, "name"), Digest: textField(m, "digest"),
			Files: m.Field("files").Int, Bytes: m.Field("bytes").Int, Problem: textField(m, "problem")})
	}
	problem := compareMembers(r.Members)
	r.OK = problem == nil
	return cmp.Or(s.Out.Report(r), problem)
}

// compareMembers returns what is wrong with the members, if anything.
func compareMembers(members []verifiedMember) error {
	if len(members) == 0 {
		return errors.New("the server verified no member")
	}
	var problems []error
	var digests []string
	holders := map[string][]string{}
	for _, m := range members {
		if m.Problem != "" || m.Digest == "" {
			problems = append(problems, fmt.Errorf("%s: %s", m.Name, cmp.Or(m.Problem, "it gave no digest")))
			continue
		}
		if !slices.Contains(digests, m.Digest) {
			digests = append(digests, m.Digest)
		}
		holders[m.Digest] = append(holders[m.Digest], m.Name)
	}
	if len(digests) > 1 {
		var groups []string
		for _, digest := range digests {
			groups = append(groups, strings.Join(holders[digest], ", "))
		}
		problems = append(problems, fmt.Errorf("the members' contents differ: %s", strings.Join(groups, " against ")))
	}
	return errors.Join(problems...)
}

type verifyReport struct {
	OK      bool             `json:"ok"`
	Index   int64            `json:"index"`
	Tx      int64            `json:"t"`
	Members []verifiedMember `json:"members"`
}

type verifiedMember struct {
	Name    string `json:"name"`
	Digest  string `json:"digest"`
	Files   int64  `json:"files"`
	Bytes   int64  `json:"bytes"`
	Problem string `json:"problem"`
}

func (r verifyReport) WriteText(p *output.TextPrinter) error {
	rows := [][]string{{"NAME", "FILES", "SIZE", "DIGEST", "CHECKSUMS"}}
	for _, m := range r.Members {
		digest := cmp.Or(m.Digest, "-")
		checksums := cmp.Or(m.Problem, "ok")
		rows = append(rows, []string{m.Name, display.Count(m.Files), display.Bytes(m.Bytes), digest, checksums})
	}
	if err := display.WriteTable(p, rows); err != nil || !r.OK {
		return err
	}
	return p.Linef("\nEvery member is intact and holds the same, as of transaction %d (Raft index %d).", r.Tx, r.Index)
}
