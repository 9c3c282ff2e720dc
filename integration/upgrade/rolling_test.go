//go:build upgrade

package upgrade

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestRollingUpgradeLosesNothingAndTheReleasedClientSeesNoError(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		load := c.startLoad()
		c.rollingUpgrade(func(int) {
			load.awaitProgress()
			data.check(c.Nodes...)
			c.verify(c.Leader())
		})
		load.finish(c.Nodes...)

		// Compaction rewrites the release's files, which must change no contents.
		for _, n := range c.Nodes {
			n.Do("NODE", "COMPACT")
			data.check(n)
			c.verify(n)
		}
	})
}

// commandScript has each kind of write, read and refusal. $KEY is a new log, and
// $WRITER a new ONCE id.
const commandScript = `
	TLOG CREATE $KEY DUPLICATES MAXAHEAD 60000 => OK
	TLOG CREATE $KEY SIGNED => -EXISTS ...
	TLOG INS $KEY future 18446744073709551615 => -AHEAD ...
	TLOG ADD $KEY ENTRIES a 1 b 2 c 3 d 4 e 5 f 6 => [...
	TLOG ADD $KEY TTL 3600000 ENTRIES g 7 => [...
	ONCE $WRITER 1 TLOG INS $KEY h 8 => OK
	ONCE $WRITER 1 TLOG INS $KEY h 8 => OK
	TLOG DELRANGE $KEY 4 5 => OK
	TLOG TRIMAT $KEY 2 => OK
	TLOG TRIM $KEY 5 => OK
	TLOG ALTER $KEY MAXLEN 100 => OK
	WATCH $KEY => OK
	MULTI => OK
	TLOG INS $KEY i 9 => QUEUED
	TLOG INS $KEY/other v 1 => QUEUED
	TLOG GET $KEY 2 => QUEUED
	EXEC => [OK OK [[i 9] [h 8]]]
	MULTI => OK
	TLOG INS $KEY undone 10 => QUEUED
	TLOG EXPECT $KEY 0 => QUEUED
	EXEC => -CONFLICT ...
	TLOG CLR $KEY/other => OK
	TLOG DROP $KEY/other => OK`

const commandResults = `
	TLOG RANGE $KEY - + => [[c 3] [e 5] [f 6] [g 7] [h 8] [i 9]]
	TLOG CUTOFF $KEY => 3
	TLOG KEYS PREFIX $KEY => [$KEY]`

// Each node takes the commands, so each build forwards to the other and replays it.
func TestEveryNodeServesEveryCommandAtEachStage(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		c.rollingUpgrade(func(stage int) {
			for _, via := range c.Nodes {
				key := fmt.Sprintf("stage%d/%s", stage, via.Name)
				writer := cluster.Show(via.Do("ONCE", "NEW"))
				expand := strings.NewReplacer("$KEY", key, "$WRITER", writer).Replace
				play(t, via, expand(commandScript))
				history := "TX RANGE - + PREFIX " + key
				results := expand(commandResults) + "\n" + history + " => " + ask(t, via, history)[0]
				for _, n := range c.Nodes {
					play(t, n, results)
				}
				via.Do("TLOG", "ADD", "brief", "TTL", "20", "ENTRIES", key, "1")
				awaitEmpty(t, via, "brief")
				c.verify(via)
			}
		})
	})
}

func TestTTLSetByTheReleaseExpiresAfterTheUpgrade(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 1)
		n := c.Nodes[0]
		play(t, n, `
			TLOG ADD flushed TTL 2000 ENTRIES v 1 => [1 1]
			NODE SNAPSHOT => OK
			TLOG ADD logged TTL 2000 ENTRIES v 1 => [2 1]
			TLOG ADD lasting TTL 3600000 ENTRIES v 1 => [3 1]`)
		c.upgrade(n)
		c.awaitRise()
		awaitEmpty(t, n, "flushed")
		awaitEmpty(t, n, "logged")
		play(t, n, "TLOG GET lasting => [[v 1]]")
	})
}
