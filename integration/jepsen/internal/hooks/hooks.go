// Package hooks runs inside the test server, and gives it a clock and a disk that
// misbehave on request. The released program does not contain it.
//
// A test writes Settings to a file beside the node's data directory. The node
// answers with a line in another file for each thing that they first cause.
package hooks

import (
	"encoding/json"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// The suffixes that turn the path of a data directory into those of its companions.
const (
	SettingsSuffix = ".settings"
	EffectsSuffix  = ".effects"
	// RemainsSuffix is for what a power loss has left, which must replace the data
	// directory before the next start.
	RemainsSuffix = ".remains"
)

const pollInterval = 10 * time.Millisecond

// Settings are the faults of one node. They outlast a restart.
type Settings struct {
	// Edition rises with each change.
	Edition int
	Seed    uint64

	ClockOffset time.Duration
	SyncDelay   time.Duration
	DiskFull    bool
	// AtQuota refuses new files, on a disk that has space.
	AtQuota bool
	// FailOneIn disk operations ends in EIO, if it is not 0.
	FailOneIn int

	// Crash ends the process, at once if CrashIn is empty. Otherwise only the disk
	// operations under a function whose name contains CrashIn count: CrashAfter of
	// them succeed, and the next one crashes.
	Crash      Crash
	CrashIn    string
	CrashAfter int
}

// Crash is a way to end.
type Crash string

// The kinds of Crash.
const (
	Kill      Crash = "kill"            // all that was written stays
	PowerLoss Crash = "power loss"      // only what was synced stays
	TornLoss  Crash = "torn power loss" // and a random part of the rest
)

// Effect is something that Settings have caused.
type Effect string

// The kinds of Effect.
const (
	Obeyed      Effect = "obeyed" // earlier editions no longer apply
	ClockRead   Effect = "clock-read"
	SyncDelayed Effect = "sync-delayed"
	NoSpace     Effect = "no-space"
	IOError     Effect = "io-error"
	Crashed     Effect = "crashed"
)

var (
	dataDir  string
	settings atomic.Pointer[Settings]
	reported sync.Map
)

// Start returns the disk for a data directory, and applies its settings from now on.
func Start(dir string) *Disk {
	dataDir = dir
	settings.Store(new(Settings))
	d := newDisk(dir)
	d.reloadSettings()
	go func() {
		for range time.Tick(pollInterval) {
			d.reloadSettings()
		}
	}()
	return d
}

func (d *Disk) reloadSettings() {
	s := new(Settings)
	data, err := os.ReadFile(dataDir + SettingsSuffix)
	must(err)
	must(json.Unmarshal(data, s))
	if s.Edition == settings.Load().Edition {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	settings.Store(s)
	d.reseed(s)
	if s.Crash != "" && s.CrashIn == "" {
		d.crash(s)
	}
	s.report(Obeyed)
}

// Now is the node's wall clock.
func Now() time.Time {
	s := settings.Load()
	if s.ClockOffset != 0 {
		s.report(ClockRead)
	}
	return time.Now().Add(s.ClockOffset).Round(0)
}

func (s *Settings) report(e Effect) {
	line := fmt.Sprintln(s.Edition, e)
	if _, again := reported.LoadOrStore(line, true); again {
		return
	}
	f, err := os.OpenFile(dataDir+EffectsSuffix, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(err)
	_, err = f.WriteString(line)
	must(err)
	must(f.Close())
}

// must is for failures of the hooks themselves, which the test sees as a panic.
func must(err error) {
	if err != nil {
		panic(fmt.Errorf("fault hooks: %w", err))
	}
}
