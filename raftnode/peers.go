package raftnode

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/failover"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/reads"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

// peerClient reaches other nodes over the Network.
type peerClient struct {
	network Network
	members *membership.Members
}

// connect returns how a node with an identity reaches the others.
func connect(c *Config, id datadir.Identity) (*peerClient, *membership.Discovery) {
	members := membership.NewMembers(c.dataDir(), id)
	if network, ok := c.Network.(KeyedNetwork); ok {
		network.CheckKeys(members.Revoked.Check)
	}
	peers := &peerClient{network: c.Network, members: members}
	return peers, &membership.Discovery{Self: id.Self, Founders: c.Founders, Seeds: c.Seeds, Call: peers.call, CallTimeout: c.callTimeout()}
}

// hello greets a member or, without its id, whoever is there.
func (c *peerClient) hello(to datadir.MemberInfo) Hello {
	self := c.members.Self()
	hello := Hello{From: self.ID, FromName: self.Name, FromAddr: self.PeerAddr, MinFormat: 1, MaxFormat: int(fsm.LatestVersion())}
	if to.ID != "" {
		hello.Cluster = c.members.Cluster()
		hello.To = to.ID
		hello.ToName = to.Name
	}
	return hello
}

// call is an rpc.Caller.
func (c *peerClient) call(ctx context.Context, to datadir.MemberInfo, request []byte) ([]byte, error) {
	if to.PeerAddr == "" {
		return nil, fmt.Errorf("no address is known for %s: %w", to.ID, ErrNotSent)
	}
	answer, err := c.network.Call(ctx, to.PeerAddr, c.hello(to), request)
	if err != nil {
		return nil, err
	}
	return rpc.DecodeAnswer(answer)
}

func (c *peerClient) callMember(ctx context.Context, id string, request []byte) ([]byte, error) {
	to, _ := c.members.Info(id)
	return c.call(ctx, to, request)
}

func (c *peerClient) dial(ctx context.Context, id, kind string) (net.Conn, error) {
	to, known := c.members.Info(id)
	if !known {
		return nil, fmt.Errorf("no address is known for %s", id)
	}
	hello := c.hello(to)
	hello.Stream = kind
	return c.network.Dial(ctx, to.PeerAddr, hello)
}

// leaderClient makes calls that end soon after their target stops being the known
// leader, so that a call to one that hangs does not outlast the election.
type leaderClient struct {
	peers *peerClient
	raft  *link.Raft
	// grace lets the last answers of a leader that has handed over arrive.
	grace time.Duration
}

func (c leaderClient) call(ctx context.Context, leader string, request []byte) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watch := time.AfterFunc(c.grace, func() { // most calls are over by then
		replaced := c.raft.AwaitLeader(ctx, func(id string) bool { return id != leader })
		if replaced && wait.Sleep(ctx, c.grace, nil) {
			cancel(errors.New("contact with the leader was lost"))
		}
	})
	defer watch.Stop()
	return c.peers.callMember(ctx, leader, request)
}

// peerHandler is the node's Handler. It passes each call to the part that it is for.
type peerHandler struct {
	ctx       context.Context // the node's
	machine   *fsm.Machine
	members   *membership.Members
	transport *link.Transport
	poller    *membership.Poller
	changer   *membership.Changer
	commits   *commit.Committer
	reads     *reads.Reader
	failover  *failover.Detector
	verifier  *verifier
	source    *healing.Source
}

func (h *peerHandler) Admit(hello Hello) error {
	self := h.members.Self()
	cluster := h.members.Cluster()
	switch tooOld := h.checkBuild(hello); {
	case hello.Stream != "" && h.members.Revoked.Check(hello.Key) != nil:
		return h.members.Revoked.Check(hello.Key)
	case tooOld != nil && (hello.Cluster == "" || hello.Stream != ""):
		// A former member may still poll, and so learn that it was removed.
		return tooOld
	case hello.MinFormat > int(fsm.LatestVersion()):
		return fmt.Errorf("%s needs cluster version %d, and %s supports only %d", hello.FromName, hello.MinFormat, self.Name, fsm.LatestVersion())
	case hello.Cluster == "" && hello.Stream == "":
		return nil // see answer
	case cluster == "":
		if hello.ToName == self.Name {
			h.members.NoteFormerPeer(hello.FromAddr)
		}
		return fmt.Errorf("%s is not yet in any cluster", self.Name)
	}
	return checkTarget(hello, cluster, self)
}

// checkTarget refuses a caller that means another node.
func checkTarget(hello Hello, cluster string, self datadir.MemberInfo) error {
	switch {
	case hello.Cluster != cluster:
		return fmt.Errorf("%s belongs to another cluster (%s, not %s)", self.Name, cluster, hello.Cluster)
	case hello.To != self.ID:
		return fmt.Errorf("another node, %s with id %s, is at that address now", self.Name, self.ID)
	}
	return nil
}

// checkBuild refuses a caller that does not support the cluster's version.
func (h *peerHandler) checkBuild(hello Hello) error {
	if version := int(h.machine.Version()); hello.MaxFormat < version {
		return fmt.Errorf("the cluster is at version %d, and %s supports only %d; upgrade it", version, hello.FromName, hello.MaxFormat)
	}
	return nil
}

func (h *peerHandler) Stream(hello Hello, conn net.Conn) {
	if hello.Key != "" {
		conn = revocableConn{conn, hello.Key, &h.members.Revoked}
	}
	if hello.Stream == link.FetchStream {
		h.source.Serve(h.ctx, hello.From, conn)
	} else {
		h.transport.Accept(hello.From, hello.Stream, conn)
	}
}

// revocableConn is a stream that ends once its caller's key is revoked.
type revocableConn struct {
	net.Conn
	key     string
	revoked *membership.Revocations
}

func (c revocableConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if refusal := c.revoked.Check(c.key); refusal != nil {
		return 0, refusal
	}
	return n, err
}

func (h *peerHandler) Answer(ctx context.Context, hello Hello, request []byte) []byte {
	answer, err := h.answer(ctx, hello, request)
	if err != nil {
		return rpc.EncodeRefusal(err)
	}
	return answer
}

func (h *peerHandler) answer(ctx context.Context, hello Hello, request []byte) ([]byte, error) {
	if len(request) == 0 {
		return nil, errors.New("empty call")
	}
	if h.ctx.Err() != nil {
		return nil, fsm.Refuse(fsm.TryAgain, "%s is stopping", h.members.Self().Name)
	}
	kind := rpc.Kind(request[0])
	body := request[1:]
	sameCluster := hello.Cluster != "" // Admit has refused any other
	revoked := h.members.Revoked.Check(hello.Key)
	if kind == rpc.Poll { // which is how a member learns of its removal
		return h.poller.Answer(body, sameCluster && revoked == nil)
	}
	if revoked != nil {
		return nil, revoked
	}
	if !sameCluster {
		return nil, errors.New("a node without a cluster may only ask who is here")
	}
	if err := h.checkBuild(hello); err != nil {
		return nil, err
	}
	switch kind {
	case rpc.Term:
		return h.reads.AnswerTerm(), nil
	case rpc.ReadIndex:
		return h.reads.AnswerReadIndex(hello.From, body)
	case rpc.AwaitCommit:
		return h.reads.AnswerAwaitCommit(body)
	case rpc.LeaderLost:
		return h.failover.Answer(hello.From, body)
	case rpc.Forward:
		return h.commits.AnswerForward(ctx, body)
	case rpc.Change:
		return h.changer.Answer(ctx, body)
	case rpc.Digest:
		return h.verifier.answer(ctx, body)
	}
	return nil, fmt.Errorf("unknown call %d", kind)
}
