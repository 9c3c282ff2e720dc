package admin

import (
	"fmt"
	"strings"
)

// A versionReport gives the cluster version, and the members that keep it from
// rising. Non-voters do so too.
type versionReport struct {
	ClusterVersion int64    `json:"cluster_version"` // 0 if no member has told it
	MustUpgrade    []string `json:"must_upgrade"`
	NotHeardFrom   []string `json:"not_heard_from"`

	supported    int64 // the highest version that any member's build supports
	fromVersion1 bool
}

func compareVersions(members []memberStatus, fromVersion1 bool) versionReport {
	r := versionReport{MustUpgrade: []string{}, NotHeardFrom: []string{}, fromVersion1: fromVersion1}
	if fromVersion1 {
		r.ClusterVersion = 1
		return r
	}
	for _, m := range members {
		r.ClusterVersion = max(r.ClusterVersion, m.ClusterVersion)
		r.supported = max(r.supported, m.MaxClusterVersion)
	}
	for _, m := range members {
		heardFrom := m.MaxClusterVersion > 0
		switch {
		case heardFrom && m.MaxClusterVersion < r.supported:
			r.MustUpgrade = append(r.MustUpgrade, m.Name)
		case !heardFrom && r.ClusterVersion < r.supported:
			r.NotHeardFrom = append(r.NotHeardFrom, m.Name)
		}
	}
	return r
}

func (r versionReport) summary() string {
	text := fmt.Sprintf("Cluster version %d.", r.ClusterVersion)
	if r.fromVersion1 {
		return text + " The node that answered supports no higher one."
	}
	if len(r.MustUpgrade) > 0 {
		text += fmt.Sprintf(" For version %d, upgrade %s.", r.supported, strings.Join(r.MustUpgrade, ", "))
	}
	if len(r.NotHeardFrom) > 0 {
		text += fmt.Sprintf(" Version %d waits to hear from %s.", r.supported, strings.Join(r.NotHeardFrom, ", "))
	}
	if r.ClusterVersion < r.supported && len(r.MustUpgrade)+len(r.NotHeardFrom) == 0 {
		text += fmt.Sprintf(" Every member supports version %d, and the leader will raise it.", r.supported)
	}
	return text
}
