package raftnode

import (
	"os"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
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
	if lists(leader.servers(), former) || len(leader.servers()) != 3 {
		t.Errorf("%s was wiped, and the members are %v", former.roster.id, leader.servers())
	}
	c.converge(1)
}

func TestFoundingCutShortIsFinishedAtTheNextStart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	n := c.nodes[0]
	c.kill(n)
	// Raft's bootstrap writes the term, and then the first entry.
	must(t, n.roster.save(func(id *identity) { id.JoinedAt = 0 }))
	must(t, logstore.Create(n.dir.fs, n.dir.path(logName), n.roster.id, 1))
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
			h.MinFormat = codec.Version + 1
			h.MaxFormat = codec.Version + 1
		},
	} {
		hello := n.roster.hello(n.roster.self)
		hello.Stream = raftStream
		must(t, handler{n}.Admit(hello))
		change(&hello)
		if (handler{n}).Admit(hello) == nil {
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
		nil, {0xff}, {byte(callTerm)}, {byte(callReadIndex), 2},
		appendList([]byte{byte(callForward)}, [][]byte{insert(1, 3).Append(nil)}),
		{byte(callForward), 0xff, 0xff, 0xff, 0xff, 0x0f},
		append([]byte{byte(callPoll)}, `{"id":"a","name":"b","edition":1}`...),
		append([]byte{byte(callOrder)}, `{"verb":"join","newcomer":{"id":"a"}}`...),
		append([]byte{byte(callDigest)}, `{"pin":1,"index":0}`...),
	} {
		f.Add(request, true)
		f.Add(request, false)
	}
	f.Fuzz(func(t *testing.T, request []byte, member bool) {
		hello := n.roster.hello(card{})
		if member {
			hello = n.roster.hello(n.roster.self)
		}
		d := codec.NewDecoder(handler{n}.Answer(t.Context(), hello, request))
		if refused := d.Bool(); refused {
			if code, message := d.Bytes(), d.Bytes(); d.Finish() != nil || len(code) == 0 || len(message) == 0 {
				t.Errorf("a refusal with the code %q and the message %q: %v", code, message, d.Err())
			}
		} else if d.Err() != nil || !member && callKind(request[0]) != callPoll {
			t.Errorf("a stranger was served, or the answer is empty: %v", d.Err())
		}
		must(t, n.Err())
	})
}
