package storage

import (
	"cmp"
	"iter"

	"github.com/tidelogdb/tidelog/storage/internal/history"
)

// HistoryQuery selects the transactions from From up to, but not including, To that
// change one key, or unless it is Exact any key that starts with it.
type HistoryQuery struct {
	From, To TxID
	Key      string
	Exact    bool
}

func (v *View) search(q HistoryQuery) (history.Search, error) {
	search := history.Search{From: uint64(max(q.From, v.OldestTx())), To: uint64(q.To), Key: q.Key, Exact: q.Exact}
	if !q.Exact {
		return search, v.Err()
	}
	log := v.Log(q.Key)
	if log.Version() != 0 {
		search.To = min(search.To, uint64(log.Version())+1)
	}
	return search, log.err
}

// SearchHistory yields the kept transactions that a query selects. It goes by an index
// of blocks, so it also yields the others in the query's range that share a block with them.
func (v *View) SearchHistory(q HistoryQuery) iter.Seq2[Transaction, error] {
	return func(yield func(Transaction, error) bool) {
		search, err := v.search(q)
		if err != nil {
			yield(Transaction{}, err)
			return
		}
		for r, err := range v.historyLog().Find(search) {
			if !yield(transactionOf(r), v.health.fail(err)) {
				return
			}
		}
	}
}

// ChangedKeys yields the distinct keys that match a query and that a kept transaction in
// its range changes, in byte order.
func (v *View) ChangedKeys(q HistoryQuery) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		search, searchErr := v.search(q)
		keys, err := v.historyLog().Keys(search, appendChangedKeys)
		err = cmp.Or(searchErr, err)
		for err == nil && keys.Next() {
			if !yield(string(keys.Key()), nil) {
				return
			}
		}
		if err := v.health.fail(cmp.Or(err, keys.Err())); err != nil {
			yield("", err)
		}
	}
}

// appendChangedKeys is a history.KeysOf.
func appendChangedKeys(keys []string, r history.Record) ([]string, error) {
	for change, err := range transactionOf(r).Changes() {
		if err != nil {
			return keys, err
		}
		if n := len(keys); n == 0 || keys[n-1] != change.Key {
			keys = append(keys, change.Key)
		}
	}
	return keys, nil
}
