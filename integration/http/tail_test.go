package http

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// tail reads server-sent events as a browser's EventSource does.
type tail struct {
	api
	lines  *bufio.Reader
	lastID string
}

type event struct{ name, data string }

// tail opens a stream, which ends with the test.
func (a api) tail(query string) *tail {
	a.t.Helper()
	response := a.open("GET /v1/tail" + query)
	a.t.Cleanup(func() { _ = response.Body.Close() }) // nothing was written to it
	if got := response.Header.Get("Content-Type"); got != "text/event-stream" {
		a.t.Fatalf("a tail got %s, of %s", response.Status, got)
	}
	return &tail{api: a, lines: bufio.NewReader(response.Body)}
}

// next returns an event, which has no data if it only moves the position.
func (s *tail) next() (e event, err error) {
	s.t.Helper()
	id := s.lastID
	for {
		line, err := s.lines.ReadString('\n')
		if err != nil {
			return event{}, err
		}
		switch name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": "); name {
		case "id":
			id = value
		case "event":
			e.name = value
		case "data":
			e.data = value
		case "":
			s.lastID = id
			if e.data != "" {
				schemas := map[string]string{"": "Transaction", "refusal": "Refusal"}
				s.check(s.t, "/components/schemas/"+schemas[e.name], e.data)
			}
			return e, nil
		default:
			s.t.Fatalf("a tail sent the line %q", line)
		}
	}
}

func (s *tail) nextWithData() (e event) {
	s.t.Helper()
	for e.data == "" {
		var err error
		e, err = s.next()
		must(s.t, err)
	}
	return e
}

// wantValues reads transactions until they have inserted as many values as these.
func (s *tail) wantValues(want ...string) {
	s.t.Helper()
	var got []string
	for len(got) < len(want) {
		var transaction struct {
			T       uint64
			Changes []struct{ Kind, Value string }
		}
		e := s.nextWithData()
		must(s.t, json.Unmarshal([]byte(e.data), &transaction))
		if e.name != "" || s.lastID != strconv.FormatUint(transaction.T, 10) {
			s.t.Fatalf("got %.200v with the id %s", e, s.lastID)
		}
		for _, change := range transaction.Changes {
			if change.Kind == "ins" {
				got = append(got, change.Value)
			}
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("the tail had %.20q, want %.20q", got, want)
	}
}

// wantRefusal expects a refusal as the stream's last event.
func (s *tail) wantRefusal(code string) {
	s.t.Helper()
	e := s.nextWithData()
	if _, err := s.next(); e.name != "refusal" || !strings.Contains(e.data, code) || !errors.Is(err, io.EOF) {
		s.t.Fatalf("the tail had %v and then %v, want %s and its end", e, err, code)
	}
}

func TestATailResumesOnAnotherNodeWithoutAGapOrARepeat(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	first := c.Leader()
	db := c.Client()
	add := func(key, value string) {
		t.Helper()
		_, err := db.Log(key).Add(t.Context(), client.Entry[uint64]{Timestamp: 1, Value: []byte(value)})
		must(t, err)
	}
	add("k", "before")
	s := connect(t, first).tail("?key=k")
	// It learns its position before anything happens.
	if e, err := s.next(); err != nil || e.data != "" || s.lastID != "1" {
		t.Fatalf("the tail began with %v at %q: %v", e, s.lastID, err)
	}
	forged := "a\n\nid: 99\r\rdata: {}\n\n"
	long := strings.Repeat("long", 50_000)
	add("k", forged)
	add("other", "left out")
	add("k", long)
	s.wantValues(forged, long)

	add("k", "unread")
	first.Kill()
	add("k", "meanwhile")
	survivor := c.Leader()
	a := connect(t, survivor)
	s = a.with("Last-Event-ID", s.lastID).tail("?key=k&after=0")
	s.wantValues("unread", "meanwhile")
	add("k", "live")
	s.wantValues("live")

	a.tail("?after=-").wantValues("before", forged, "left out", long, "unread", "meanwhile", "live")
	a.want("GET /v1/tail?after=0&prefix=none", "200 id: 7\n\n")
	a.with("Last-Event-ID", "soon").want("GET /v1/tail", `400 ...not \"soon\"...`)
}

func TestATailOfManyRoundsIsWholeAndDoesNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	var values []string
	var pipeline []byte
	for i := range 2500 {
		values = append(values, strconv.Itoa(i))
		pipeline = cluster.Encode(pipeline, "TLOG", "INS", "k", values[i], "1")
	}
	s := a.tail("")
	must(t, a.node.Dial().Send(pipeline))
	s.wantValues(values...)
	a.tail("?after=0").wantValues(values...)
	a.node.Stop()
	if _, err := io.ReadAll(s.lines); err != nil {
		t.Errorf("the stream was cut, not ended: %v", err)
	}
}

func TestWithoutAQuorumOnlyStaleReadsAndStatusAnswer(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1)
	a := connect(t, c.Join("--non-voter", "--request-timeout", "1s"))
	c.Nodes[0].Do("TLOG", "INS", "k", "v", "1")
	a.node.AwaitReady()
	s := a.tail("")
	c.Nodes[0].Kill()
	s.wantRefusal("TRYAGAIN")
	const tryAgain = `503 {"error":{"code":"TRYAGAIN",...`
	a.want("GET /v1/count?key=k", tryAgain, insert("k", "2", "v"), tryAgain,
		"GET /v1/count?key=k&stale", `200 {"count":1}`,
		"GET /v1/status", `200 ..."raft_leader":"",...`,
		"GET /v1/members", `200 ..."reachable":false...`)
	if r := a.do("GET /v1/tail"); !matches(r.String(), tryAgain) || r.header.Get("Retry-After") == "" {
		t.Errorf("a tail got %s, with %v", r, r.header)
	}
}
