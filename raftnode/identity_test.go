package raftnode

import (
	"os"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage/codec"
)

func TestWipedNodeComesBackAsAnother(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	former := c.nodes[2]
	c.write(leader, insert(1, 0))
	c.kill(former)
	must(t, os.RemoveAll(former.config.Dir))
	wiped := c.start(2)
	eventually(t, "it votes", func() bool { return votes(leader, wiped) })
	if lists(leader.link.Raft.Servers(), former) || len(leader.link.Raft.Servers()) != 3 {
		t.Errorf("%s was wiped, and the members are %v", former.members.ID(), leader.link.Raft.Servers())
	}
	c.converge(1)
}

func TestFoundingCutShortIsFinishedAtTheNextStart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	n := c.nodes[0]
	c.kill(n)
	// Raft's bootstrap writes the term, and then the first entry.
	must(t, n.members.Save(func(id *datadir.Identity) { id.JoinedAt = 0 }))
	must(t, logstore.Create(n.config.Storage.FS, n.config.dataDir().Path(datadir.LogName), n.members.ID(), 1))
	c.write(c.start(0), insert(1, 0))
	c.converge(1)
}

func TestClusterFindsItselfAfterEveryAddressChanged(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.write(c.nodes[0], insert(1, 0))
	c.converge(1)
	for _, n := range c.nodes {
		c.kill(n)
	}
	c.base.Founders = map[string]string{"n0": "moved-n0", "n1": "moved-n1", "n2": "moved-n2"}
	for i := range c.nodes {
		c.start(i, timedElections, func(config *Config) { config.PeerAddr = config.Founders[config.Name] })
	}
	c.converge(1)
}

func TestHandshakeChecksClusterTargetAndVersion(t *testing.T) {
	t.Parallel()
	n := newCluster(t, 1).nodes[0]
	for name, change := range map[string]func(*Hello){
		"another cluster": func(h *Hello) { h.Cluster = "other" },
		"no cluster":      func(h *Hello) { h.Cluster = "" },
		"another target":  func(h *Hello) { h.To = "other" },
		"a later format": func(h *Hello) {
			h.MinFormat = int(fsm.LatestVersion()) + 1
			h.MaxFormat = h.MinFormat
		},
		"an earlier build": func(h *Hello) { h.MaxFormat = 1 },
	} {
		hello := peersOf(n).hello(n.members.Self())
		hello.Stream = link.RaftStream
		must(t, handlerOf(n).Admit(hello))
		change(&hello)
		if handlerOf(n).Admit(hello) == nil {
			t.Errorf("a stream for %s was admitted", name)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	// The node has no leader, so no input changes what the next one meets.
	c := newCluster(f, 2)
	c.kill(c.nodes[0])
	n := c.restart(1, func(config *Config) { config.RequestTimeout = 10 * time.Millisecond })
	for _, request := range [][]byte{
		nil, {0xff}, {byte(rpc.Term)}, {byte(rpc.ReadIndex), 2},
		commit.ForwardRequest([][]byte{insert(1, 3).Append(nil)}),
		{byte(rpc.Forward), 0xff, 0xff, 0xff, 0xff, 0x0f},
		append([]byte{byte(rpc.Poll)}, `{"id":"a","name":"b","edition":1}`...),
		append([]byte{byte(rpc.Change)}, `{"verb":"join","newcomer":{"id":"a"}}`...),
		append([]byte{byte(rpc.Digest)}, `{"pin":1,"index":0}`...),
	} {
		f.Add(request, true)
		f.Add(request, false)
	}
	f.Fuzz(func(t *testing.T, request []byte, member bool) {
		hello := peersOf(n).hello(datadir.MemberInfo{})
		if member {
			hello = peersOf(n).hello(n.members.Self())
		}
		d := codec.NewDecoder(handlerOf(n).Answer(t.Context(), hello, request))
		if refused := d.Bool(); refused {
			code := d.Bytes()
			message := d.Bytes()
			if d.Finish() != nil || len(code) == 0 || len(message) == 0 {
				t.Errorf("a refusal with the code %q and the message %q: %v", code, message, d.Err())
			}
		} else if d.Err() != nil || !member && rpc.Kind(request[0]) != rpc.Poll {
			t.Errorf("a stranger was served, or the answer is empty: %v", d.Err())
		}
		must(t, n.Err())
	})
}
