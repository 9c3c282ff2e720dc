package reads

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// follower is in term 2, and has the commit index 4.
type follower struct{ Raft }

func (follower) Leader() string      { return "leader" }
func (follower) CurrentTerm() uint64 { return 2 }
func (follower) CommitIndex() uint64 { return 4 }

func TestLearnerPassesOnOnlyWhatItHasAndOnlyInItsTerm(t *testing.T) {
	for name, c := range map[string]struct {
		hurried                  bool
		offered, term, committed uint64
		want                     uint64
		wantAfter                time.Duration
	}{
		"a tail waits":           {true, 7, 2, 7, 7, 0},
		"nobody waits":           {false, 7, 2, 7, 7, learnAfter},
		"the leader is further":  {true, 7, 2, 9, 7, 0},
		"only a part committed":  {true, 7, 2, 6, 6, 0},
		"the leader's next term": {true, 7, 3, 7, 0, 0},
		"already known":          {true, 4, 2, 9, 0, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			var learned uint64
			var after time.Duration
			l := NewLearner()
			go l.Run(t.Context(), Env{
				Self: "me", Raft: follower{}, RequestTimeout: time.Second,
				CallLeader: func(context.Context, string, []byte) ([]byte, error) {
					return codec.AppendUints(nil, c.term, c.committed), nil
				},
				LearnCommit: func(_ context.Context, _ string, _, index uint64) {
					learned = index
					after = time.Since(start)
				},
			})
			if c.hurried {
				defer l.Hurry()()
			}
			l.Offered(c.offered)
			time.Sleep(time.Second)
			synctest.Wait()
			if learned != c.want || after != c.wantAfter {
				t.Errorf("%s: learned %d after %v, want %d after %v", name, learned, after, c.want, c.wantAfter)
			}
		})
	}
}
