package commit

import "time"

const (
	// maxLinger is long enough for Go's timers, which an idle process rounds up to milliseconds.
	maxLinger = 2 * time.Millisecond
	// Lingering goes on while fewer than one wait in timeoutCost runs out.
	timeoutCost  = 8
	maxCredit    = 4 * timeoutCost
	pausedGroups = 32
)

// linger decides how many commands a group waits for. Writers that each send their next
// write once the last is answered do best in one group, and would otherwise split into two
// that take turns. Writers that send at their own pace gain nothing by a wait. Their waits
// keep running out, and lingering then pauses.
type linger struct {
	expected int // commands, or 0 for no wait
	credit   int
	pause    int // in groups
}

// expect says how many commands will come if the writers of the last round send again at once.
func (l *linger) expect(commands int) {
	l.expected = commands
	if l.pause > 0 {
		l.pause--
		l.expected = 0
	}
}

// waited takes the outcome of a wait.
func (l *linger) waited(timedOut bool) {
	if !timedOut {
		l.credit = min(l.credit+1, maxCredit)
		return
	}
	l.credit -= timeoutCost
	if l.credit < 0 {
		l.credit = 0
		l.pause = pausedGroups
	}
}
