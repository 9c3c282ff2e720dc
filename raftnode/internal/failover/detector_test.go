package failover

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
)

const electionTimeout = 400 * time.Millisecond

// voter is a follower of "leader" in term 5.
type voter struct {
	*Detector
	voters              []string
	term                uint64
	lastTerm, lastIndex uint64
	probeErr, healthErr error
	campaigns           int
}

func (v *voter) Leader() string      { return "leader" }
func (v *voter) CurrentTerm() uint64 { return v.term }
func (v *voter) Voters() []string    { return v.voters }

type group map[string]*voter

// withGroup runs followers, of which those named in nonVoters have no vote.
func withGroup(t *testing.T, ids, nonVoters []string, test func(group)) {
	synctest.Test(t, func(t *testing.T) {
		g := group{}
		for _, id := range slices.Concat(ids, nonVoters) {
			v := &voter{voters: append([]string{"leader"}, ids...), term: 5, lastTerm: 5, lastIndex: 10, probeErr: syscall.ECONNREFUSED}
			v.Detector = New(Env{
				Self: id, Raft: v, StreamsClosed: broadcast.NewBell(),
				LastEntry: func() (uint64, uint64, error) { return v.lastTerm, v.lastIndex, v.healthErr },
				Probe:     func(context.Context, string) error { return v.probeErr },
				Call: func(_ context.Context, to string, request []byte) ([]byte, error) {
					return g[to].Answer(id, request[1:])
				},
				Campaign: func(uint64) { v.campaigns++ }, ElectionTimeout: electionTimeout, Log: slog.New(slog.DiscardHandler),
			})
			g[id] = v
			go v.Run(t.Context())
		}
		test(g)
	})
}

func (g group) closeStreams(ids ...string) {
	for _, id := range ids {
		g[id].env.StreamsClosed.Ring()
		synctest.Wait()
	}
}

// candidates lists a voter once for each campaign.
func (g group) candidates() (ids []string) {
	synctest.Wait()
	for id, v := range g {
		ids = append(ids, slices.Repeat([]string{id}, v.campaigns)...)
	}
	slices.Sort(ids)
	return ids
}

func TestWhoStandsForElectionAmongThreeVoters(t *testing.T) {
	for name, c := range map[string]struct {
		events func(group)
		want   []string
	}{
		"equal logs": {func(g group) { g.closeStreams("a", "b") }, []string{"b"}},
		"a longer log": {func(g group) {
			g["a"].lastIndex++
			g.closeStreams("a", "b")
		}, []string{"a"}},
		"a longer log of an earlier term": {func(g group) {
			g["b"].lastIndex++
			g["b"].lastTerm--
			g.closeStreams("a", "b")
		}, []string{"a"}},
		"the same news twice":     {func(g group) { g.closeStreams("a", "b", "a", "b") }, []string{"b"}},
		"one voter's word, twice": {func(g group) { g.closeStreams("b", "b") }, nil},
		"a non-voter's word":      {func(g group) { g.closeStreams("b", "x") }, nil},
		"a leader that answers one": {func(g group) {
			g["a"].probeErr = nil
			g.closeStreams("a", "b")
		}, nil},
		"a leader that is silent to one": {func(g group) {
			g["a"].probeErr = context.DeadlineExceeded
			g.closeStreams("a", "b")
		}, nil},
		"a voter whose disk hangs": {func(g group) {
			g["b"].healthErr = errors.New("stuck")
			g.closeStreams("a", "b")
		}, nil},
		"a report from an earlier term": {func(g group) {
			g["a"].term--
			g.closeStreams("a", "b")
		}, nil},
		"a report that has grown old": {func(g group) {
			g.closeStreams("a")
			time.Sleep(electionTimeout + time.Millisecond)
			g.closeStreams("b")
		}, nil},
	} {
		withGroup(t, []string{"a", "b"}, []string{"x"}, func(g group) {
			c.events(g)
			if got := g.candidates(); !slices.Equal(got, c.want) {
				t.Errorf("%s: %v stood for election, want %v", name, got, c.want)
			}
		})
	}
}

func TestMajorityOfFiveWaitsBrieflyForTheLastReport(t *testing.T) {
	for want, late := range map[string][]string{"c": nil, "d": {"d"}} {
		withGroup(t, []string{"a", "b", "c", "d"}, nil, func(g group) {
			g.closeStreams("a", "b", "c")
			time.Sleep(stragglerWait / 2)
			g.closeStreams(late...)
			time.Sleep(stragglerWait)
			if got := g.candidates(); !slices.Equal(got, []string{want}) {
				t.Errorf("with the late reports %v, %v stood for election, want %s", late, got, want)
			}
		})
	}
}
