package admin

import (
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/transport/resp"
)

func memberCommand() *cli.Command {
	const argument = "the member's name or id"
	return &cli.Command{
		Name:        "member",
		Category:    flags.CategoryOperate,
		Usage:       "List, remove or promote members",
		Description: "To add a member, start it with 'tidelog serve --join'.",
		Subcommands: []*cli.Command{{
			Name:   "list",
			Usage:  "List the members, with their ids and addresses",
			Flags:  connect.Flags(),
			Action: session.OnCluster(listMembers),
		}, {
			Name:      "remove",
			Usage:     "Remove a member for good, unless that would lose the quorum",
			ArgsUsage: "NAME|ID",
			Flags:     slices.Concat([]cli.Flag{flags.Yes()}, connect.Flags()),
			Action:    session.OnCluster(removeMember, argument),
		}, {
			Name:      "promote",
			Usage:     "Make a non-voter a voter",
			ArgsUsage: "NAME|ID",
			Flags:     connect.Flags(),
			Action:    session.OnCluster(promoteMember, argument),
		}},
	}
}

const (
	roleLeader   = "leader"
	roleVoter    = "voter"
	roleNonvoter = "nonvoter"
)

// A member is one row of ADMIN MEMBERS: the view of the node that was asked.
type member struct {
	ID            string `json:"id"`
	Name          string `json:"name"`
	Addr          string `json:"addr"`
	PeerAddr      string `json:"peer_addr"`
	HTTPAddr      string `json:"http_addr"`
	Role          string `json:"role"`
	Reachable     bool   `json:"reachable"`
	Applied       int64  `json:"applied"`
	Lag           int64  `json:"lag"`
	Version       string `json:"version"`
	DiskBytes     int64  `json:"disk_bytes"`
	DiskFreeBytes int64  `json:"disk_free_bytes"`
	Problem       string `json:"problem"`
}

func (m member) isLeader() bool { return m.Role == roleLeader && m.Reachable }

func fetchMembers(s *session.Session) ([]member, error) {
	reply, err := s.DB.Do(s.Ctx, "ADMIN", "MEMBERS")
	members := make([]member, len(reply.Elements))
	for i, m := range reply.Elements {
		members[i] = decodeMember(m)
	}
	return members, err
}

func decodeMember(m resp.Reply) member {
	return member{
		ID:            textField(m, "id"),
		Name:          textField(m, "name"),
		Addr:          textField(m, "addr"),
		PeerAddr:      textField(m, "peer_addr"),
		HTTPAddr:      textField(m, "http_addr"),
		Role:          textField(m, "role"),
		Reachable:     m.Field("reachable").Int != 0,
		Applied:       m.Field("applied").Int,
		Lag:           m.Field("lag").Int,
		Version:       textField(m, "version"),
		DiskBytes:     m.Field("disk_bytes").Int,
		DiskFreeBytes: m.Field("disk_free_bytes").Int,
		Problem:       textField(m, "problem"),
	}
}

func textField(r resp.Reply, name string) string {
	field := r.Field(name)
	if field.Kind == resp.ReplyInt {
		return strconv.FormatInt(field.Int, 10)
	}
	return field.Text
}

func listMembers(s *session.Session) error {
	members, err := fetchMembers(s)
	if err != nil {
		return err
	}
	return s.Out.Report(membersReport{members})
}

type membersReport struct {
	Members []member `json:"members"`
}

func (r membersReport) WriteText(p *output.TextPrinter) error {
	rows := [][]string{{"NAME", "ID", "ROLE", "ADDRESS", "PEER ADDRESS", "HTTP ADDRESS"}}
	for _, m := range r.Members {
		rows = append(rows, []string{m.Name, m.ID, m.Role, m.Addr, m.PeerAddr, m.HTTPAddr})
	}
	return display.WriteTable(p, rows)
}

func removeMember(s *session.Session) error {
	name := s.Args().First()
	if err := s.Confirm("Remove %q from the cluster for good?", name); err != nil {
		return err
	}
	if _, err := s.DB.Do(s.Ctx, "ADMIN", "REMOVE", name); err != nil {
		return err
	}
	return s.Out.Report(memberReport{name, "removed"})
}

func promoteMember(s *session.Session) error {
	name := s.Args().First()
	if _, err := s.DB.Do(s.Ctx, "ADMIN", "PROMOTE", name); err != nil {
		return err
	}
	return s.Out.Report(memberReport{name, roleVoter})
}

// A memberReport says what a member has become.
type memberReport struct {
	Member string `json:"member"`
	State  string `json:"state"`
}

func (r memberReport) WriteText(p *output.TextPrinter) error {
	var article string
	switch r.State {
	case roleVoter:
		article = "a "
	case roleLeader:
		article = "the "
	}
	return p.Linef("%s is %s%s.", display.Escape(r.Member), article, r.State)
}
