// Package workload runs clients against a cluster, and records what they are told.
package workload

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

const (
	// The number of processes of each kind. There is a reader for each of five nodes.
	plainWriters = 3
	plainReaders = 5
	onceWriters  = 1
	goClients    = 3
	roomClients  = 1
	processes    = plainWriters + plainReaders + onceWriters + goClients + roomClients

	// maxThinkTime between two operations leaves the servers some of the machine.
	maxThinkTime = 16 * time.Millisecond
)

// Node is a server's name and client address.
type Node struct{ Name, Addr string }

// Counts are of the operations that have succeeded.
type Counts struct{ Reads, Writes int }

// Workload is the running clients.
type Workload struct {
	start     time.Time
	generator generator
	db        *client.Client
	tails     []*tail

	stopOps, stopTails context.CancelFunc
	processes, tailers sync.WaitGroup

	mu     sync.Mutex
	nodes  []Node
	ops    []*history.Op
	counts Counts
}

// process runs an op, and sets its Via, its results and its outcome.
type process interface {
	run(*history.Op)
}

// Start starts the clients, on a cluster that is ready and empty. Times count from
// start. The workload must be closed.
func Start(seed uint64, start time.Time, nodes []Node) (*Workload, error) {
	w := &Workload{start: start, nodes: nodes}
	var addrs []string
	for _, n := range nodes {
		addrs = append(addrs, n.Addr)
	}
	var err error
	if w.db, err = client.New(client.Options{Addrs: addrs, ProbeTimeout: 500 * time.Millisecond}); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for i := range ledgers {
		if err := w.db.Log(ledgerKey(i)).Create(ctx, client.LogOptions{Duplicates: true}); err != nil {
			return nil, errors.Join(err, w.db.Close())
		}
	}
	// The checkers need all of the history, which a full disk would otherwise cut short.
	if _, err := w.db.Do(ctx, "CONFIG", "SET", "history-max-bytes", "0"); err != nil {
		return nil, errors.Join(err, w.db.Close())
	}
	w.startProcesses(seed)
	w.startTails(seed)
	return w, nil
}

func (w *Workload) startProcesses(seed uint64) {
	var ctx context.Context
	ctx, w.stopOps = context.WithCancel(context.Background())
	for id := range processes {
		random := rand.New(rand.NewPCG(seed, uint64(id)))
		conn := &plain{workload: w, random: random, timeout: writeTimeout}
		var p process = conn
		next := func() (*history.Op, func()) { return w.generator.next(random, anything) }
		switch {
		case id < plainReaders:
			conn.timeout = readTimeout
			conn.home = &id
			next = func() (*history.Op, func()) { return w.generator.next(random, reading) }
		case id < plainReaders+onceWriters:
			once := &repeater{plain: conn, seqs: map[int]uint64{}}
			p = once
			next = once.next
		case id < plainReaders+onceWriters+goClients:
			p = goClient{w.db}
		case id < plainReaders+onceWriters+goClients+roomClients:
			next = (&rooms{generator: &w.generator, random: random}).next
		}
		w.processes.Go(func() {
			defer conn.disconnect()
			for ctx.Err() == nil {
				op, settle := next()
				w.perform(id, p, op, settle)
				time.Sleep(time.Duration(random.Int64N(int64(maxThinkTime))))
			}
		})
	}
}

func (w *Workload) perform(id int, p process, op *history.Op, settle func()) {
	op.Process = id
	op.Call = time.Since(w.start)
	p.run(op)
	op.Return = time.Since(w.start)
	settle()
	w.record(op)
}

// Probe sends one write to a node, as one more process, and returns why it has failed. The write
// is an insert, or else a delete. Calls must not overlap.
func (w *Workload) Probe(node int, insert bool, random *rand.Rand) error {
	conn := &plain{workload: w, random: random, timeout: writeTimeout, home: &node}
	defer conn.disconnect()
	r := &rooms{generator: &w.generator, random: random}
	d := opBuilder{Rand: random, op: w.generator.newOp()}
	if insert {
		r.post(d)
	} else {
		d.step(history.Step{Kind: history.Delete, Key: r.anyRoom(), To: 1})
	}
	w.perform(processes, conn, d.op, func() {})
	if d.op.Outcome != history.OK {
		return errors.New(d.op.Error)
	}
	return nil
}

func (w *Workload) record(op *history.Op) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ops = append(w.ops, op)
	switch {
	case op.Outcome != history.OK || op.Stale:
	case op.Writes():
		w.counts.Writes++
	default:
		w.counts.Reads++
	}
}

// setFailure records the outcome of an op that failed.
func setFailure(op *history.Op, outcome history.Outcome, err error) {
	op.Outcome = outcome
	op.Error = err.Error()
	if outcome == history.Unknown && !op.Writes() {
		op.Outcome = history.Refused
	}
}

// SetNodes says which nodes the plain connections go to from now on.
func (w *Workload) SetNodes(nodes []Node) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.nodes = nodes
}

func (w *Workload) node(i int) Node {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.nodes[i%len(w.nodes)]
}

// Succeeded returns the counts so far.
func (w *Workload) Succeeded() Counts {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts
}

// StopOps waits for the operations in progress, and returns all. The tails go on.
func (w *Workload) StopOps() []*history.Op {
	w.stopOps()
	w.processes.Wait()
	return slices.SortedFunc(slices.Values(w.ops), func(a, b *history.Op) int { return a.ID - b.ID })
}

// Close stops all clients, and returns what the tails were sent.
func (w *Workload) Close() (tails []history.Tail) {
	w.stopOps()
	w.stopTails()
	w.processes.Wait()
	w.tailers.Wait()
	_ = w.db.Close() // fails only the second time
	for _, t := range w.tails {
		tails = append(tails, t.Tail)
	}
	return tails
}
