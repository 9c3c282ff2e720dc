//go:build upgrade

package upgrade

import (
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// pageQueries each have more than two pages.
var pageQueries = []string{
	"TLOG PAGE seed/bulk - + LIMIT 70",
	"TLOG PAGE seed/bulk 900 1200 REV LIMIT 70",
	"TLOG PAGE seed/meter - + LIMIT 2", // its first page ends among duplicates
}

// readPage returns a page's entries, and the cursor after them. An empty cursor asks
// for the first page.
func readPage(t *testing.T, n *cluster.Node, query, cursor string) (entries, next string) {
	t.Helper()
	command := strings.Fields(query)
	if cursor != "" {
		command = append(command, "AFTER", cursor)
	}
	reply := n.Do(command...)
	next = reply.Elements[0].Text
	if next == "" {
		t.Fatalf("%s on %s gave no cursor", query, n.Name)
	}
	return cluster.Show(reply.Elements[1]), next
}

// At each stage every node continues from every cursor made so far: the release's on
// new nodes, and those of new nodes on old ones.
func TestCursorsWorkOnEveryNodeAtEachStage(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		c.seed()
		cursors := map[string][]string{} // after the first page, by query
		secondPages := map[string]string{}
		for _, query := range pageQueries {
			_, cursor := readPage(t, c.Nodes[0], query, "")
			secondPages[query], _ = readPage(t, c.Nodes[0], query, cursor)
		}
		check := func() {
			for _, query := range pageQueries {
				for _, n := range c.Nodes {
					_, cursor := readPage(t, n, query, "")
					if !slices.Contains(cursors[query], cursor) {
						cursors[query] = append(cursors[query], cursor)
					}
				}
				for _, n := range c.Nodes {
					for _, cursor := range cursors[query] {
						got, _ := readPage(t, n, query, cursor)
						if got != secondPages[query] {
							t.Fatalf("%s AFTER %s on %s gave %.200s, want %.200s", query, cursor, n.Name, got, secondPages[query])
						}
					}
				}
			}
		}
		c.rollingUpgrade(func(int) { check() })
		for _, n := range c.Nodes {
			n.Do("NODE", "COMPACT")
		}
		check()
	})
}
