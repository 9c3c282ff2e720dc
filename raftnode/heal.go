package raftnode

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
)

// CanHeal reports whether an error of Open or Node.Err is one for Heal.
func CanHeal(cause error) bool { return healing.Mends(cause) }

// Heal mends the directory of a node that has failed and is closed, from what the other members
// have. It waits for them for as long as ctx lasts, and meanwhile tells them how it is. After nil,
// the node can be opened again. It takes the node's settings, with a new Network, which it closes.
func Heal(ctx context.Context, config Config, cause error) error {
	c := config.WithDefaults()
	dir := c.dataDir()
	lock, err := dir.Lock()
	if err != nil {
		return errors.Join(err, c.Network.Close())
	}
	defer lock.Close()
	defer c.Network.Close()
	id, err := dir.ReadIdentity()
	if err != nil {
		return errors.New("a node that has lost its identity cannot heal")
	}
	peers, discovery := connect(&c, id)
	healer := &healing.Healer{
		Dir: dir, Members: peers.members, Discovery: discovery, Dial: peers.dial, Policy: c.healingPolicy(),
		MinFreeBytes: c.MinFreeBytes, RequestTimeout: c.RequestTimeout, Build: c.Version, Log: c.Logger,
	}
	c.Network.Serve(healingHandler{id, healer})
	return healer.Run(ctx, cause)
}

// healingHandler is the Handler of a node that only answers polls.
type healingHandler struct {
	id     datadir.Identity
	healer *healing.Healer
}

func (h healingHandler) Admit(hello Hello) error {
	if hello.Stream != "" {
		return fmt.Errorf("%s is healing", h.id.Self.Name)
	}
	if hello.Cluster == "" {
		return nil
	}
	return checkTarget(hello, h.id.Cluster, h.id.Self)
}

func (healingHandler) Stream(_ Hello, conn net.Conn) { conn.Close() }

func (h healingHandler) Answer(_ context.Context, _ Hello, request []byte) []byte {
	if len(request) == 0 || rpc.Kind(request[0]) != rpc.Poll {
		return rpc.EncodeRefusal(fsm.Refuse(fsm.TryAgain, "%s is healing", h.id.Self.Name))
	}
	answer, err := rpc.AnswerJSON(request[1:], func(datadir.MemberInfo) (membership.Report, error) { return h.healer.Report(), nil })
	if err != nil {
		return rpc.EncodeRefusal(err)
	}
	return answer
}
