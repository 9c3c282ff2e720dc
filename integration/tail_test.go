package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestTailerSeesEachTransactionOnceAcrossFailovers(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	db := c.Client()
	const (
		perRound = 100
		rounds   = 3
	)
	cluster.Must(t, db.Log("a").Create(t.Context(), client.LogOptions{}))
	cluster.Must(t, db.Log("b").Create(t.Context(), client.LogOptions{}))
	written := make(chan error, 1)
	position := "2"
	seen := 0
	for round := range rounds {
		go func() {
			var err error
			for i := round * perRound; i < (round+1)*perRound && err == nil; i++ {
				tx := db.NewTx()
				db.Log("a").In(tx).Insert(uint64(i), []byte("x"))
				db.Log("b").In(tx).Insert(uint64(i), []byte("y"))
				err = tx.Commit(t.Context())
			}
			written <- err
		}()
		node := c.Leader()
		killed := false
		for seen < (round+1)*perRound {
			if !killed && seen > round*perRound+perRound/3 {
				node.Kill()
				killed = true
				node = c.Running()[round%2]
			}
			reply, err := node.Try("TX", "TAIL", position, "LIMIT", "7", "BLOCK", "1000")
			if err != nil && strings.HasPrefix(err.Error(), "TRYAGAIN") {
				continue
			}
			cluster.Must(t, err)
			position = cluster.Show(reply.Elements[0])
			for _, tx := range reply.Elements[1].Elements {
				want := fmt.Sprintf("%d [[ins a x %d nil] [ins b y %[2]d nil]]", seen+3, seen)
				if got := cluster.Show(tx.Elements[0]) + " " + cluster.Show(tx.Elements[2]); got != want {
					t.Fatalf("got %s, want %s", got, want)
				}
				seen++
			}
		}
		cluster.Must(t, <-written)
		c.StartAll()
	}
}

func TestTail(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, append(small, "--request-timeout", "2s")...)
	leader := c.Leader()
	followers := c.Followers()
	// The PONG shows that the server has the tail, since it reads both at once.
	blocked := func(node *cluster.Node, tail string) *cluster.Conn {
		conn := node.Dial()
		cluster.Must(t, conn.Send([]byte("PING\r\n"+tail+"\r\n")))
		_, err := conn.Receive()
		cluster.Must(t, err)
		return conn
	}
	answer := func(conn *cluster.Conn) string {
		reply, err := conn.Receive()
		cluster.Must(t, err)
		return cluster.Show(reply)
	}

	waiting := blocked(followers[0], "TX TAIL 0 KEY wanted BLOCK 0")
	play(t, leader.Dial(), "TLOG INS other x 1 => OK\nTLOG INS wanted y 2 => OK\nTLOG INS other z 3 => OK")
	if got := answer(waiting); !strings.HasSuffix(got, "[ins wanted y 2 nil]]]]]") {
		t.Errorf("a blocked tailer woke with %s", got)
	}

	play(t, followers[1].Dial(), `
		TX TAIL 0 KEY none BLOCK 10 => [3 []]
		TX TRIM 3 => OK
		TX TAIL 1 => -TRUNCATED that history is no longer kept; the oldest t is 3
		TX TAIL 2 => [3 [[3 ...
		TX TAIL 4 => -BADCOMMAND...`)

	// A tailer that never reads asks for far more than its socket holds.
	value := strings.Repeat("v", 1<<20)
	stalled := leader.Dial()
	cluster.Must(t, stalled.Send([]byte(strings.Repeat("TX TAIL 3 BLOCK 0\r\n", 200))))
	for ts := range 10 {
		leader.Do("TLOG", "INS", "large", value, itoa(ts))
	}
	stalled.Close()

	waiting = blocked(followers[0], "TX TAIL $ BLOCK 0")
	leader.Kill()
	followers[1].Kill()
	if got := answer(waiting); !strings.HasPrefix(got, "-TRYAGAIN") {
		t.Errorf("a tailer without a quorum was told %s", got)
	}
}
