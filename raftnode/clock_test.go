package raftnode

import (
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

func TestLeadersWrongClockDoesNotMoveTheClusters(t *testing.T) {
	for _, off := range []time.Duration{24 * time.Hour, -24 * time.Hour} {
		t.Run(off.String(), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 3)
			leader := c.restart(1, func(config *Config) { config.Now = func() time.Time { return time.Now().Add(off) } })
			c.elect(leader)
			c.write(leader, insert(1, 0))
			present, _ := leader.observer.now()
			_, stamped, err := leader.Machine().Position()
			must(t, err)
			for _, instant := range []storage.Instant{present, stamped} {
				if got := time.Until(time.UnixMilli(int64(instant))); got.Abs() > time.Hour {
					t.Errorf("the cluster's time is off by %v", got)
				}
			}
		})
	}
}
