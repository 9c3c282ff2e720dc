package admin

import (
	"cmp"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/raftnode"
)

func recoverCommand() *cli.Command {
	return &cli.Command{
		Name:     "recover",
		Category: flags.CategoryOperate,
		Usage:    "Revive a stopped node as a new cluster, after the quorum is lost for good",
		Description: "Of several survivors, recover the one whose --dry-run shows the highest term, and\n" +
			"among those the highest index. The others then join it with empty data directories.",
		Flags: []cli.Flag{
			offlineDirFlag("the survivor's `DIR`"), skipFlag(), flags.Switch("dry-run", "only say what the node has"), flags.Yes(),
		},
		Action: recoverNode,
	}
}

func recoverNode(c *cli.Context) error {
	dir, err := offlineDir(c)
	if err != nil {
		return err
	}
	found, err := raftnode.RecoverAndSkip(dir, true, c.Uint64("skip"))
	if err != nil {
		return err
	}
	asOf := time.UnixMilli(int64(found.Clock)).UTC().Format(time.RFC3339)
	fmt.Fprintf(c.App.Writer, "%s, one of %s, has the data up to t = %d, as of %s.\n"+
		"Its log ends in term %d, at index %d. Recover the survivor with the highest term, and then index.\n"+
		"Later writes that only the other members had will be lost, even acknowledged ones.\n"+
		"Writes that were never acknowledged may appear, and no ONCE writer is remembered.\n%s\n",
		cmp.Or(found.Name, "This node"), display.Plural(int64(found.Members), "member"), found.T, asOf, found.Term, found.Index,
		describeSkip(c, found.T))
	if c.Bool("dry-run") {
		return nil
	}
	offline := &session.Session{Context: c, Ctx: c.Context}
	if err := offline.Confirm("Are the other members gone for good?"); err != nil {
		return err
	}
	if _, err := raftnode.RecoverAndSkip(dir, false, c.Uint64("skip")); err != nil {
		return err
	}
	_, err = fmt.Fprintf(c.App.Writer, "It is now the only member of a new cluster. Start it as before, and add members with --join.\n")
	return err
}
