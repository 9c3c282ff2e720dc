package fsm

import "math"

// Op says what a Command does. The values are part of the Raft log's format.
type Op uint8

// Commands that change state or must be ordered with those that do, and the
// fields that each uses beside Key.
const (
	OpInsert      Op = iota + 1 // TTL, Entries; replies OK
	OpAdd                       // TTL, Entries; replies with t and a count
	OpDeleteRange               // From, To
	OpTrimAt                    // From
	OpTrim                      // N
	OpCreate                    // Options, Given
	OpAlter                     // Options, Given
	OpDrop
	OpExpect           // N
	OpExec             // Watches, Queued
	OpNewWriter        // N is the id; Once.Owner
	OpTrimHistory      // To
	OpExpireHistory    // To; the leader's own trim, for age or size
	OpHistoryRetention // TTL, or storage.NoExpiry for ever
	OpHistoryMaxBytes  // N
	OpTick             // only moves the clock
	OpPin              // N names the state for Machine.Digest
	OpRaiseVersion     // N is the cluster version
	OpSetRule          // Key is the prefix; Options.Retention
	OpDeleteRule       // Key is the prefix
)

// Reads of logs, which a transaction can hold.
const (
	OpGet Op = iota + 32 // Limit
	OpSize
	OpCutoff
	OpRange   // From, To, Reverse, Limit
	OpPage    // From, To, Reverse, Limit, After
	OpAt      // From
	OpLast    // N is the duration; To is the end, or StampNow
	OpCount   // From, To
	OpBuckets // From, To; N is the width
	OpInfo
	OpKeys  // Key is the prefix; After, Limit
	OpRules // those that can apply to the keys that start with Key
)

// Reads of the history. Key and Exact are the filter.
const (
	OpTxNow   Op = iota + 64
	OpTxRange    // From, To, Limit
	OpTxIDs      // From, To
	OpTxKeys     // From, To
	OpTxData     // N
	OpTxTail     // From is the position, or StampNow; Limit
)

// opSpec is all that the machine knows about an op.
type opSpec struct {
	// since is the first cluster version that has the op.
	since Version
	codec *fieldCodec

	// An op has one of these two handlers. A write that records no reply gets OK,
	// and one that is refused must have changed nothing.
	read  func(query) error
	write func(*applier, *Command) error

	// inTx ops can be part of an OpExec. Such a write changes only what exec can
	// undo: the store and the rules.
	inTx bool
	// work is what such an op takes from the transaction's budget before its handler runs.
	work int
	// grows ops add data, and so are refused while a disk is nearly full.
	grows bool
	// showsCutoff reads need a fresh clock if the log has a RETAIN; see Machine.NeedsTick.
	showsCutoff bool
}

// ops has a row for each op, at its number.
var ops [math.MaxUint8 + 1]opSpec

// The table is filled here, and not where it is declared, since exec refers to it.
func init() {
	ops = [len(ops)]opSpec{
		OpInsert:      {since: version1, codec: entryFields, write: onLog((*applier).insert), inTx: true, work: lookupWork, grows: true},
		OpAdd:         {since: version1, codec: entryFields, write: onLog((*applier).add), inTx: true, work: lookupWork, grows: true},
		OpDeleteRange: {since: version1, codec: plainFields, write: onLog((*applier).deleteRange), inTx: true, work: seekWork},
		OpTrimAt:      {since: version1, codec: plainFields, write: onLog((*applier).trimAt), inTx: true, work: seekWork},
		OpTrim:        {since: version1, codec: plainFields, write: onLog((*applier).trim), inTx: true, work: seekWork},
		OpCreate:      {since: version1, codec: optionFields, write: onLog((*applier).create), inTx: true, work: lookupWork},
		OpAlter:       {since: version1, codec: optionFields, write: onLog((*applier).alter), inTx: true, work: seekWork},
		OpDrop:        {since: version1, codec: plainFields, write: onLog((*applier).drop), inTx: true, work: lookupWork},
		OpExpect:      {since: version1, codec: plainFields, write: (*applier).expect, inTx: true, work: lookupWork},

		OpExec:             {since: version1, codec: execFields, write: (*applier).exec},
		OpNewWriter:        {since: version1, codec: plainFields, write: (*applier).newWriter},
		OpTrimHistory:      {since: version1, codec: plainFields, write: (*applier).trimHistory},
		OpExpireHistory:    {since: version1, codec: plainFields, write: (*applier).expireHistory},
		OpHistoryRetention: {since: version1, codec: plainFields, write: (*applier).setHistoryRetention},
		OpHistoryMaxBytes:  {since: version1, codec: plainFields, write: (*applier).setHistoryMaxBytes},
		OpTick:             {since: version1, codec: plainFields, write: (*applier).tick},
		OpPin:              {since: version1, codec: plainFields, write: (*applier).pin},
		OpRaiseVersion:     {since: version2, codec: plainFields, write: (*applier).raiseVersion},
		OpSetRule:          {since: version2, codec: ruleFields, write: (*applier).setRule, inTx: true, work: seekWork},
		OpDeleteRule:       {since: version2, codec: plainFields, write: (*applier).deleteRule, inTx: true, work: seekWork},

		OpGet:     {since: version1, codec: plainFields, read: readNewest, inTx: true, work: seekWork},
		OpSize:    {since: version1, codec: plainFields, read: readSize, inTx: true, work: seekWork},
		OpCutoff:  {since: version1, codec: plainFields, read: readCutoff, inTx: true, work: lookupWork, showsCutoff: true},
		OpRange:   {since: version1, codec: plainFields, read: readRange, inTx: true, work: seekWork},
		OpPage:    {since: version1, codec: plainFields, read: readPage, inTx: true, work: seekWork},
		OpAt:      {since: version1, codec: plainFields, read: readAt, inTx: true, work: seekWork},
		OpLast:    {since: version1, codec: plainFields, read: readLast, inTx: true, work: seekWork},
		OpCount:   {since: version1, codec: plainFields, read: readCount, inTx: true, work: seekWork},
		OpBuckets: {since: version1, codec: plainFields, read: readBuckets, inTx: true, work: seekWork},
		OpInfo:    {since: version1, codec: plainFields, read: readInfo, inTx: true, work: 3 * seekWork, showsCutoff: true},
		OpKeys:    {since: version1, codec: plainFields, read: readKeys, inTx: true, work: listingWork},
		OpRules:   {since: version2, codec: plainFields, read: readRules, inTx: true, work: seekWork},

		OpTxNow:   {since: version1, codec: plainFields, read: readTxNow},
		OpTxRange: {since: version1, codec: plainFields, read: readTxRange},
		OpTxIDs:   {since: version1, codec: plainFields, read: readTxIDs},
		OpTxKeys:  {since: version1, codec: plainFields, read: readTxKeys},
		OpTxData:  {since: version1, codec: plainFields, read: readTxData},
		OpTxTail:  {since: version1, codec: plainFields, read: readTxTail},
	}
}

// Reads reports whether the command leaves the state as it is and needs no entry.
func (op Op) Reads() bool { return ops[op].read != nil }

// OnView reports whether Machine.QueryTx takes the op. The rules are in no view, and may be ahead of one.
func (op Op) OnView() bool { return ops[op].inTx && op.Reads() && op != OpRules || op == OpExpect }

// Since returns the first cluster version that has the op.
func (op Op) Since() Version { return ops[op].since }

// Grows reports whether the command adds data.
func (op Op) Grows() bool { return ops[op].grows }

func (op Op) known() bool { return ops[op].codec != nil }
