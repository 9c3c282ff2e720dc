package compaction

import "time"

const (
	// A merge that yields works for a slice of time, and then rests for restFactor slices.
	workSlice  = 5 * time.Millisecond
	restFactor = 3
)

// pacer leaves most of a core to readers while no writer waits for a merge.
type pacer struct {
	yields func() bool
	now    func() time.Time
	sleep  func(time.Duration)

	workingSince time.Time
}

// pace is called between small pieces of work. A nil pacer never rests.
func (p *pacer) pace() {
	switch {
	case p == nil:
	case !p.yields():
		p.workingSince = time.Time{}
	case p.workingSince.IsZero():
		p.workingSince = p.now()
	case p.now().Sub(p.workingSince) >= workSlice:
		p.sleep(restFactor * workSlice)
		p.workingSince = p.now()
	}
}
