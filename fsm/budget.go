package fsm

import "github.com/tidelogdb/tidelog/storage"

// A transaction in the apply loop holds up every writer on every node, so from version 2 on it
// has a budget of work. Replicas must agree on where that ends, and their files differ, so work
// follows from commands and their results alone. So it leaves out dead entries that wait for compaction.
//
// These numbers are part of the replicated behaviour.
const (
	maxTxWork = 1_000_000
	// entryWork steps over one entry.
	entryWork = 2
	// lookupWork finds a log's record, and seekWork a place among its entries.
	lookupWork = 5
	seekWork   = 50
	// A listing of keys may step over many that were dropped.
	listingWork = 20_000
	// maxLenWork is for the trim that follows an insert, near the old end of its log.
	maxLenWork = 20
	// A bucket with so many entries is counted from summaries, and the pages at its edges.
	largeBucketEntries = 256
	largeBucketWork    = 2000
	// A trim scans at most so many entries, but as a rule far fewer.
	maxTrimEntries     = 2048
	trimEntriesPerUnit = 16
	// Once an entry has used a whole budget, transactions with reads may use only so much.
	crowdedTxWork = 5000
)

var (
	errOverBudget = Refuse(TooBig, "that is too much work for a transaction that writes, or is under ONCE; split it, or read outside it")
	// errCrowded lets other writers have a turn.
	errCrowded = Refuse(TryAgain, "overloaded: too many transactions with long reads came at once")
)

// budget counts the work of the commands in one Raft entry.
type budget struct {
	earlier int // of the commands before the current one
	// Of the current one:
	spent           int
	enforced, reads bool
}

// spend returns the refusal for a transaction that may not go on. A nil budget has no end.
func (b *budget) spend(work int) error {
	if b == nil || !b.enforced {
		return nil
	}
	b.spent += work
	switch {
	case b.spent > maxTxWork:
		return errOverBudget
	case b.reads && b.spent > crowdedTxWork && b.earlier >= maxTxWork:
		return errCrowded
	}
	return nil
}

func (b *budget) end() { *b = budget{earlier: b.earlier + b.spent} }

func workOfBucket(b storage.Bucket) int {
	if b.Count >= largeBucketEntries {
		return largeBucketWork
	}
	return int(b.Count) * entryWork
}

func workOfTrim(keep uint64) int { return int(min(keep, maxTrimEntries)) / trimEntriesPerUnit }

// workOfWatches counts a search of the recent drops for each missing key.
func workOfWatches(watches []Watch) (work int) {
	for _, w := range watches {
		work += lookupWork
		if w.Version == 0 {
			work += lookupWork
		}
	}
	return work
}
