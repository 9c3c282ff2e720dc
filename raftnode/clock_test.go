package raftnode

import (
	"sync/atomic"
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

func TestSoleVotersClockDoesNotJumpForward(t *testing.T) {
	t.Parallel()
	var offset atomic.Int64
	c := newCluster(t, 1, func(config *Config) {
		config.Now = func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
	})
	n := c.nodes[0]
	expiring := insert(1, 0)
	expiring.TTL = time.Hour
	c.write(n, expiring)
	offset.Store(int64(24 * time.Hour))
	c.write(n, insert(2, 0))
	c.converge(1, 2)
	if condition := n.Members(t.Context())[0].Condition; condition != ClockSkew {
		t.Errorf("its condition is %s", condition)
	}
	c.write(c.restart(0), insert(3, 0)) // which is how an operator says that the clock is right
	c.converge(2, 3)
}
