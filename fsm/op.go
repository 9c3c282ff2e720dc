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
	OpKeys // Key is the prefix; After, Limit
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
	codec *fieldCodec

	// An op has one of these two handlers. A write that records no reply gets OK,
	// and one that is refused must have changed nothing.
	read  func(query) error
	write func(*applier, *Command) error

	// inTx ops can be part of an OpExec. Such a write changes only what
	// applier.rollBack restores.
	inTx bool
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
		OpInsert:      {codec: entryFields, write: onLog((*applier).insert), inTx: true, grows: true},
		OpAdd:         {codec: entryFields, write: onLog((*applier).add), inTx: true, grows: true},
		OpDeleteRange: {codec: plainFields, write: onLog((*applier).deleteRange), inTx: true},
		OpTrimAt:      {codec: plainFields, write: onLog((*applier).trimAt), inTx: true},
		OpTrim:        {codec: plainFields, write: onLog((*applier).trim), inTx: true},
		OpCreate:      {codec: optionFields, write: onLog((*applier).create), inTx: true},
		OpAlter:       {codec: optionFields, write: onLog((*applier).alter), inTx: true},
		OpDrop:        {codec: plainFields, write: onLog((*applier).drop), inTx: true},
		OpExpect:      {codec: plainFields, write: (*applier).expect, inTx: true},

		OpExec:             {codec: execFields, write: (*applier).exec},
		OpNewWriter:        {codec: plainFields, write: (*applier).newWriter},
		OpTrimHistory:      {codec: plainFields, write: (*applier).trimHistory},
		OpExpireHistory:    {codec: plainFields, write: (*applier).expireHistory},
		OpHistoryRetention: {codec: plainFields, write: (*applier).setHistoryRetention},
		OpHistoryMaxBytes:  {codec: plainFields, write: (*applier).setHistoryMaxBytes},
		OpTick:             {codec: plainFields, write: (*applier).tick},
		OpPin:              {codec: plainFields, write: (*applier).pin},

		OpGet:     {codec: plainFields, read: readNewest, inTx: true},
		OpSize:    {codec: plainFields, read: readSize, inTx: true},
		OpCutoff:  {codec: plainFields, read: readCutoff, inTx: true, showsCutoff: true},
		OpRange:   {codec: plainFields, read: readRange, inTx: true},
		OpPage:    {codec: plainFields, read: readPage, inTx: true},
		OpAt:      {codec: plainFields, read: readAt, inTx: true},
		OpLast:    {codec: plainFields, read: readLast, inTx: true},
		OpCount:   {codec: plainFields, read: readCount, inTx: true},
		OpBuckets: {codec: plainFields, read: readBuckets, inTx: true},
		OpInfo:    {codec: plainFields, read: readInfo, inTx: true, showsCutoff: true},
		OpKeys:    {codec: plainFields, read: readKeys, inTx: true},

		OpTxNow:   {codec: plainFields, read: readTxNow},
		OpTxRange: {codec: plainFields, read: readTxRange},
		OpTxIDs:   {codec: plainFields, read: readTxIDs},
		OpTxKeys:  {codec: plainFields, read: readTxKeys},
		OpTxData:  {codec: plainFields, read: readTxData},
		OpTxTail:  {codec: plainFields, read: readTxTail},
	}
}

// Reads reports whether the command leaves the state as it is and needs no entry.
func (op Op) Reads() bool { return ops[op].read != nil }

// Grows reports whether the command adds data.
func (op Op) Grows() bool { return ops[op].grows }

func (op Op) known() bool { return ops[op].codec != nil }
