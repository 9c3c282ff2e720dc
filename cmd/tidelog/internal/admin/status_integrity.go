package admin

import (
	"fmt"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// integrity is what a member's scrub and its healing have done.
type integrity struct {
	Heals          int64    `json:"heals,omitempty"`
	ScrubbedMillis int64    `json:"scrubbed_ms,omitempty"`
	SetAside       []string `json:"set_aside,omitempty"`
}

func decodeIntegrity(m resp.Reply) integrity {
	i := integrity{Heals: m.Field("heals").Int, ScrubbedMillis: m.Field("scrubbed_ms").Int}
	for _, path := range m.Field("set_aside").Elements {
		i.SetAside = append(i.SetAside, path.Text)
	}
	return i
}

// describeIntegrity returns a line about the scrubs, and lines for each member that has healed.
func describeIntegrity(members []memberStatus, now time.Time) (lines []string) {
	var scrubs []string
	for _, m := range members {
		switch age := max(now.Sub(time.UnixMilli(m.ScrubbedMillis)), 0); {
		case m.ScrubbedMillis != 0:
			scrubs = append(scrubs, fmt.Sprintf("%s %v ago", m.Name, age.Round(time.Second)))
		case m.MaxClusterVersion > 1: // an earlier build has no scrub
			scrubs = append(scrubs, m.Name+" not since its start")
		}
	}
	if len(scrubs) > 0 {
		lines = append(lines, "Files last scrubbed: "+strings.Join(scrubs, ", ")+".")
	}
	for _, m := range members {
		if m.Heals > 0 {
			lines = append(lines, fmt.Sprintf("%s has healed %s.", m.Name, display.Plural(m.Heals, "time")))
		}
		if len(m.SetAside) > 0 {
			lines = append(lines, describeSetAside(m.Name, m.SetAside))
		}
	}
	return lines
}

func describeSetAside(name string, paths []string) string {
	return fmt.Sprintf("%s keeps old data, deleted values too, until you remove %s", name, strings.Join(paths, " and "))
}
