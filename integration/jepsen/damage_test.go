package jepsen

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
)

const (
	journalPattern = "raft.db.journal"
	healedMessage  = "msg=healed"
	// healFunction is a crash site that only this build has.
	healFunction = "healing.(*Healer).Run"
)

// keptFiles are those that a start reads. A running node has its store too.
var keptFiles = []string{
	"IDENTITY", "IDENTITY.copy", "raft.db", journalPattern,
	"snapshots/*/SNAPSHOT", "snapshots/*/MANIFEST", "snapshots/*/*.seg", "snapshots/*/*.logs", "snapshots/*/*.hist",
}

func (n *node) heals() int { return strings.Count(n.Log(), healedMessage) }

// damageRunning flips bits in one kind of a node's files, until it has healed.
func damageRunning(b *testbed) injection {
	pattern := pick(b, append(keptFiles, "store/*.seg", "store/*.logs", "store/*.hist")...)
	var due time.Time
	return b.damage(func(n *node) {
		if time.Now().After(due) {
			due = time.Now().Add(400 * time.Millisecond)
			b.flipBit(n, pattern)
		}
	})
}

// damageAtRest flips a bit while a node is down, and again if that was in nothing that it needs.
func damageAtRest(b *testbed) injection {
	var due time.Time
	return b.damage(func(n *node) {
		if time.Now().Before(due) {
			return
		}
		due = time.Now().Add(2500 * time.Millisecond)
		pattern := pick(b, keptFiles...)
		// Damage to the journal's last batch, just before a crash, is known to pass for a torn write.
		confirmed := false
		if pattern == journalPattern && n.Running() {
			n.mayStop = true
			n.Signal(syscall.SIGTERM)
			confirmed = poll(probeTimeout, func() bool { return !n.Running() }) && n.Wait() == 0
		}
		b.kill(n)
		if pattern != journalPattern || confirmed {
			b.flipBit(n, pattern)
		}
		b.start(n)
	})
}

// damage keeps harming one node until that has healed once. Now and then it crashes while it heals.
func (b *testbed) damage(harm func(*node)) injection {
	able := slices.DeleteFunc(b.victims(), b.isOld)
	if len(able) == 0 {
		return injection{struck: func() bool { return false }}
	}
	n := able[0]
	n.damaged = true
	before := n.heals()
	noticed := strings.Count(n.Log(), "this node is damaged")
	mayCrash := b.random.IntN(3) == 0
	restart := b.restartAfterExit([]*node{n}, func() bool { return false })
	over := false
	return injection{
		struck: func() bool {
			if !over && n.heals() == before && strings.Count(n.Log(), "this node is damaged") == noticed {
				harm(n)
				if mayCrash && n.settings.Crash == "" {
					b.armCrashInHealing(n)
				}
			} else if mayCrash && !over {
				restart.struck()
			}
			return n.heals() > before
		},
		finish: func() {
			over = true
			n.damaged = !b.await(recovers, b.checkIntact)
		},
	}
}

func (b *testbed) armCrashInHealing(n *node) {
	b.impair([]*node{n}, hooks.Crashed, func(s *hooks.Settings) {
		s.Crash = pick(b, hooks.Kill, hooks.PowerLoss, hooks.TornLoss)
		s.CrashIn = healFunction
		s.CrashAfter = b.random.IntN(pick(b, 40, 400))
	})
}

// checkIntact also makes a member find the damage that it has left.
func (b *testbed) checkIntact() error {
	if err := b.checkMembers(); err != nil {
		return err
	}
	verdict, err := b.members[0].ask(cluster.Patience, "ADMIN", "VERIFY")
	for _, m := range verdict.Field("members").Elements {
		if problem := m.Field("problem").Text; problem != "" {
			err = errors.Join(err, fmt.Errorf("%s: %s", m.Field("name").Text, problem))
		}
	}
	return err
}

// hasTwoIdentities reports whether the file and its copy agree. A node that has lost both needs a
// person, and one whose disk fails every call has had no chance to mend the first.
func (n *node) hasTwoIdentities() bool {
	identity, err := os.ReadFile(filepath.Join(n.Dir, "IDENTITY"))
	copied, copyErr := os.ReadFile(filepath.Join(n.Dir, "IDENTITY.copy"))
	return err == nil && copyErr == nil && bytes.Equal(identity, copied)
}

// flipBit changes a byte that is not 0, since much of the Raft log's files is unused zeros. It does
// nothing if there is no such file just now.
func (b *testbed) flipBit(n *node, pattern string) {
	paths, _ := filepath.Glob(filepath.Join(n.Dir, pattern)) // the pattern is sound
	if len(paths) == 0 || strings.HasPrefix(pattern, "IDENTITY") && !n.hasTwoIdentities() {
		return
	}
	path := pick(b, paths...)
	data, _ := os.ReadFile(path)
	var used []int
	for at, value := range data {
		if value != 0 {
			used = append(used, at)
		}
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return
	}
	defer file.Close()
	if len(used) > 0 {
		at := pick(b, used...)
		b.logEvent("flip a bit of %s at %d", path, at)
		_, err = file.WriteAt([]byte{data[at] ^ 1<<b.random.IntN(8)}, int64(at))
		cluster.Must(b.t, err)
	}
}
