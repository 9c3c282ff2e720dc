package workload

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// ReadReplica returns a node's own contents and its history, and writes nothing.
func ReadReplica(node Node) (history.Replica, []history.Tx, error) {
	r := history.Replica{Name: node.Name, Logs: map[string]history.Log{}}
	conn, err := cluster.Dial(node.Addr, nil)
	if err != nil {
		return r, nil, err
	}
	defer conn.Close()
	keys, err := conn.Try("TLOG", "KEYS", "STALE")
	if err != nil {
		return r, nil, err
	}
	for _, key := range keys.Elements {
		entries, err := conn.Try("TLOG", "RANGE", key.Text, "-", "+", "STALE")
		if err != nil {
			return r, nil, err
		}
		cutoff, err := conn.Try("TLOG", "CUTOFF", key.Text, "STALE")
		if err != nil {
			return r, nil, err
		}
		r.Logs[key.Text] = history.Log{Entries: result(history.Read, entries).Entries, Cutoff: uint64(cutoff.Int)}
	}
	reply, err := conn.Try("TX", "RANGE", "-", "+")
	if err != nil {
		return r, nil, err
	}
	journal := transactions(reply)
	sum := sha256.New()
	err = json.NewEncoder(sum).Encode(journal)
	r.JournalSum = hex.EncodeToString(sum.Sum(nil))
	return r, journal, err
}

// Unexpired names an entry with a brief TTL that a replica still has.
func Unexpired(r history.Replica) error {
	for key, log := range r.Logs {
		for _, e := range log.Entries {
			if strings.HasPrefix(e.Value, briefMark) {
				return fmt.Errorf("%s still has %v in %s", r.Name, e, key)
			}
		}
	}
	return nil
}
