package admin

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:     "status",
		Category: flags.CategoryOperate,
		Usage:    "Show each member's role, lag, version and disk use",
		Description: "It needs no quorum. Without one it says what is wrong, and exits with 1.\n" +
			"It also shows the cluster version, and names the members that hold it back.",
		Flags:  connect.Flags(),
		Action: session.OnCluster(showStatus),
	}
}

func showStatus(s *session.Session) error {
	r, err := fetchStatus(s)
	if err != nil {
		return err
	}
	if err := s.Out.Report(r); err != nil || r.Available {
		return err
	}
	return errors.New(r.Diagnosis)
}

// The conditions of a member that the diagnosis depends on.
const (
	conditionDiskStuck    = "disk_stuck"
	conditionDiskFull     = "disk_full"
	conditionNeedsUpgrade = "needs_upgrade"
	conditionDamaged      = "damaged"
	conditionHealing      = "healing"
)

// A memberStatus is one row of ADMIN MEMBERS FULL. What is not known is zero: the
// versions of a member that was never heard from, and all beside member if a node of
// version 1 answered.
type memberStatus struct {
	member
	ClusterVersion    int64  `json:"cluster_version,omitempty"`
	MaxClusterVersion int64  `json:"max_cluster_version,omitempty"`
	Condition         string `json:"condition,omitempty"`
	integrity
}

func fetchStatus(s *session.Session) (statusReport, error) {
	reply, err := s.DB.Do(s.Ctx, "ADMIN", "MEMBERS", "FULL")
	fromVersion1 := errors.Is(err, session.ErrGeneric)
	if fromVersion1 {
		reply, err = s.DB.Do(s.Ctx, "ADMIN", "MEMBERS")
	}
	if err != nil {
		return statusReport{}, err
	}
	members := make([]memberStatus, len(reply.Elements))
	for i, m := range reply.Elements {
		members[i] = memberStatus{
			member:            decodeMember(m),
			ClusterVersion:    m.Field("cluster_version").Int,
			MaxClusterVersion: m.Field("max_cluster_version").Int,
			Condition:         textField(m, "condition"),
			integrity:         decodeIntegrity(m),
		}
	}
	return diagnose(members, fromVersion1), nil
}

type statusReport struct {
	Available       bool           `json:"available"`
	Leader          string         `json:"leader"`
	Voters          int            `json:"voters"`
	ReachableVoters int            `json:"reachable_voters"`
	Diagnosis       string         `json:"diagnosis"`
	Members         []memberStatus `json:"members"`
	versionReport
}

func diagnose(members []memberStatus, fromVersion1 bool) statusReport {
	r := statusReport{Members: members, versionReport: compareVersions(members, fromVersion1)}
	var lost, healing, diskTrouble, otherTrouble, behind []string
	votersBehind := 0
	for _, m := range members {
		if m.Condition == conditionNeedsUpgrade {
			behind = append(behind, m.Name)
		}
		if m.Role == roleNonvoter {
			continue
		}
		r.Voters++
		if !m.Reachable {
			lost = append(lost, m.Name)
			continue
		}
		if m.Condition == conditionHealing { // it answers, and does nothing else
			healing = append(healing, m.Name)
			continue
		}
		r.ReachableVoters++
		switch {
		case m.Condition == conditionDiskStuck || m.Condition == conditionDiskFull || m.Condition == conditionDamaged:
			diskTrouble = append(diskTrouble, m.Name)
		case m.Condition == conditionNeedsUpgrade:
			votersBehind++
		case fromVersion1 && m.Problem != "": // of what kind is not known
			otherTrouble = append(otherTrouble, m.Name)
		}
	}
	if at := slices.IndexFunc(members, memberStatus.isLeader); at >= 0 {
		r.Leader = members[at].Name
	}
	quorum := r.Voters/2 + 1
	up := fmt.Sprintf("%d of %s reachable", r.ReachableVoters, display.Plural(int64(r.Voters), "voter"))
	switch spare := r.ReachableVoters - quorum; {
	case r.Voters == 0:
		r.Diagnosis = "this node is not in a cluster yet: it waits for the other founders, or to be let in. Its log says which"
	case spare < 0 && len(healing) > 0:
		r.Diagnosis = fmt.Sprintf("no quorum: %s, and it takes %d. Healing: %s. Only --stale reads work.\n"+
			"Bring back any member that is down. If those that are healing keep waiting, stop all members,\n"+
			"run 'tidelog recover' on a sound one, and 'tidelog rebuild' on the others", up, quorum, strings.Join(healing, ", "))
	case spare < 0:
		r.Diagnosis = fmt.Sprintf("no quorum: %s, and it takes %d. Only --stale reads work.\n"+
			"Bring back %d of: %s. If they are lost for good, see 'tidelog recover --help'", up, quorum, -spare, strings.Join(lost, ", "))
	case r.Leader == "":
		r.Diagnosis = fmt.Sprintf("no leader, with %s. An election takes a few seconds.\n"+
			"If this lasts, check that the members reach each other's peer addresses, and read their logs", up)
	case spare < votersBehind: // they keep the leader in office, but store nothing
		r.Diagnosis = fmt.Sprintf("no quorum for writes: %s, but %d of them cannot catch up, and it takes %d", up, votersBehind, quorum)
	case len(diskTrouble) > 0: // such a voter answers, but cannot be counted on
		r.Available = true
		r.Diagnosis = fmt.Sprintf("%s leads, with %s. See to the disk of %s", r.Leader, up, strings.Join(diskTrouble, ", "))
	case len(otherTrouble) > 0:
		r.Available = true
		r.Diagnosis = fmt.Sprintf("%s leads, with %s. See to %s", r.Leader, up, strings.Join(otherTrouble, ", "))
	case spare == votersBehind:
		r.Available = true
		r.Diagnosis = fmt.Sprintf("%s leads, with %s. Losing one would stop the cluster", r.Leader, up)
	default:
		r.Available = true
		r.Diagnosis = fmt.Sprintf("%s leads, with %s. The cluster can lose %d", r.Leader, up, spare-votersBehind)
	}
	if len(behind) > 0 {
		r.Diagnosis += ". Behind until upgraded: " + strings.Join(behind, ", ")
	}
	return r
}

func (r statusReport) WriteText(p *output.TextPrinter) error {
	rows := [][]string{{"NAME", "ROLE", "ADDRESS", "LAG", "VERSION", "DISK", "FREE", "STATE"}}
	for _, m := range r.Members {
		row := []string{m.Name, m.Role, m.Addr}
		if m.Reachable {
			state := cmp.Or(m.Problem, "ok")
			row = append(row, display.Count(m.Lag), m.Version, display.Bytes(m.DiskBytes), display.Bytes(m.DiskFreeBytes), state)
		} else {
			state := strings.TrimSuffix("unreachable: "+m.Problem, ": ")
			row = append(row, "-", "-", "-", "-", state)
		}
		rows = append(rows, row)
	}
	if err := display.WriteTable(p, rows); err != nil {
		return err
	}
	var lines []string
	if r.ClusterVersion > 0 {
		lines = append(lines, display.Escape(r.summary()))
	}
	for _, line := range describeIntegrity(r.Members, time.Now()) {
		lines = append(lines, display.Escape(line))
	}
	if r.Available { // otherwise the diagnosis is the command's error
		lines = append(lines, display.Escape(r.Diagnosis)+".")
	}
	if len(lines) == 0 {
		return nil
	}
	return p.Linef("\n%s", strings.Join(lines, "\n"))
}
