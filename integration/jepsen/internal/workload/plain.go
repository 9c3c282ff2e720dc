package workload

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	// writeTimeout is long enough to hear the server's own verdict.
	writeTimeout = 2500 * time.Millisecond
	// readTimeout keeps fresh reads coming to a node that is paused or cut off.
	readTimeout = 400 * time.Millisecond
	// hopOneIn requests opens a new connection, so that all nodes are asked.
	hopOneIn = 25
)

var errNotSent = errors.New("not sent")

// plain speaks RESP to one node at a time, and never retries.
type plain struct {
	workload *Workload
	random   *rand.Rand
	timeout  time.Duration
	home     *int // which node to keep to; nil for any

	node Node
	conn *cluster.Conn
}

func (p *plain) disconnect() {
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}

// exchange sends commands together, and returns the reply to the last.
func (p *plain) exchange(commands ...[]string) (reply resp.Reply, err error) {
	if p.random.IntN(hopOneIn) == 0 {
		p.disconnect()
	}
	if p.conn == nil {
		p.node = p.workload.node(p.random.Int())
		if p.home != nil {
			p.node = p.workload.node(*p.home)
		}
		if p.conn, err = cluster.Dial(p.node.Addr, nil); err != nil {
			time.Sleep(maxThinkTime) // it is down, and will be for a while
			return reply, fmt.Errorf("%w: %w", errNotSent, err)
		}
	}
	var request []byte
	for _, command := range commands {
		request = cluster.Encode(request, command...)
	}
	conn := p.conn
	timer := time.AfterFunc(p.timeout, func() { conn.Close() })
	err = conn.Send(request)
	for i := 0; i < len(commands) && err == nil; i++ {
		reply, err = conn.Receive()
	}
	timedOut := !timer.Stop()
	if timedOut || err != nil || strings.HasPrefix(reply.Text, "TRYAGAIN") {
		p.disconnect()
	}
	return reply, err
}

func (p *plain) run(op *history.Op) { p.runWithPrefix(op) }

// runWithPrefix puts a prefix, such as ONCE, before the command that makes the op take effect.
func (p *plain) runWithPrefix(op *history.Op, words ...string) {
	var commands [][]string
	for _, s := range op.Steps {
		commands = append(commands, command(op, s))
	}
	if len(commands) > 1 {
		commands = slices.Concat([][]string{{"MULTI"}}, commands, [][]string{{"EXEC"}})
	}
	commands[len(commands)-1] = append(words, commands[len(commands)-1]...)
	reply, err := p.exchange(commands...)
	op.Via = p.node.Name
	switch code, _, _ := strings.Cut(reply.Text, " "); {
	case errors.Is(err, errNotSent):
		setFailure(op, history.Refused, err)
	case err != nil:
		setFailure(op, history.Unknown, err)
	case code == "UNKNOWN" || code == "ACCEPTED":
		setFailure(op, history.Unknown, errors.New(reply.Text))
	case code == "CONFLICT":
		setFailure(op, history.Conflict, errors.New(reply.Text))
	case reply.Kind == resp.ReplyError:
		setFailure(op, history.Refused, errors.New(reply.Text))
	case len(op.Steps) == 1:
		op.Outcome = history.OK
		op.Steps[0].Result = result(op.Steps[0].Kind, reply)
	default:
		op.Outcome = history.OK
		for i, s := range op.Steps {
			op.Steps[i].Result = result(s.Kind, element(reply, i))
		}
	}
}

func decimal(n uint64) string { return strconv.FormatUint(n, 10) }

func command(op *history.Op, s history.Step) []string {
	switch s.Kind {
	case history.Add:
		words := []string{"TLOG", "ADD", s.Key}
		if s.TTL > 0 {
			words = append(words, "TTL", decimal(uint64(s.TTL.Milliseconds())))
		}
		if op.Behind {
			words = append(words, "BEHIND")
		}
		return append(words, "ENTRIES", s.Entry.Value, decimal(s.Entry.TS))
	case history.Delete:
		return []string{"TLOG", "DELRANGE", s.Key, decimal(s.From), decimal(s.To)}
	case history.TrimAt:
		return []string{"TLOG", "TRIMAT", s.Key, decimal(s.To)}
	case history.Trim:
		return []string{"TLOG", "TRIM", s.Key, decimal(s.N)}
	case history.Drop:
		return []string{"TLOG", "DROP", s.Key}
	case history.MaxLen:
		return []string{"TLOG", "ALTER", s.Key, "MAXLEN", decimal(s.N)}
	case history.Expect:
		return []string{"TLOG", "EXPECT", s.Key, decimal(s.N)}
	case history.Info:
		return []string{"TLOG", "INFO", s.Key}
	case history.Now:
		return []string{"TX", "NOW"}
	}
	if op.Stale {
		return []string{"TLOG", "RANGE", s.Key, "-", "+", "STALE"}
	}
	return []string{"TLOG", "RANGE", s.Key, "-", "+"}
}

// element gives null for what a reply lacks, which the checkers then find wrong.
func element(reply resp.Reply, i int) resp.Reply {
	if i < len(reply.Elements) {
		return reply.Elements[i]
	}
	return resp.Reply{}
}

func number(reply resp.Reply, i int) uint64 { return uint64(element(reply, i).Int) }

func result(kind history.Kind, reply resp.Reply) (r history.Result) {
	switch kind {
	case history.Add:
		r.T = number(reply, 0)
		r.Added = number(reply, 1)
	case history.Now:
		r.T = uint64(reply.Int)
	case history.Info:
		r.Size = uint64(reply.Field("size").Int)
		r.Cutoff = uint64(reply.Field("cutoff").Int)
		r.Version = uint64(reply.Field("version").Int)
	case history.Read:
		for _, e := range reply.Elements {
			r.Entries = append(r.Entries, history.Entry{TS: number(e, 1), Value: element(e, 0).Text})
		}
	}
	return r
}

func transactions(reply resp.Reply) (txs []history.Tx) {
	for _, t := range reply.Elements {
		tx := history.Tx{T: number(t, 0), InstantMillis: element(t, 1).Int}
		for _, c := range element(t, 2).Elements {
			change := history.Change{Kind: history.Kind(element(c, 0).Text), Key: element(c, 1).Text}
			switch change.Kind {
			case "create":
				continue
			case "ins":
				change.Kind = history.Add
				change.ExpiresMillis = element(c, 4).Int
				change.Entry = history.Entry{TS: number(c, 3), Value: element(c, 2).Text}
			case "delrange":
				change.Kind = history.Delete
				change.From = number(c, 2)
				change.To = number(c, 3)
			case "cutoff":
				change.Kind = history.TrimAt
				change.To = number(c, 2)
			}
			tx.Changes = append(tx.Changes, change)
		}
		txs = append(txs, tx)
	}
	return txs
}
