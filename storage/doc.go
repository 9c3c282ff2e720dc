// Package storage is tidelog's engine: an LSM index of timestamped logs, with a
// history of the transactions that made them. It can be embedded on its own.
//
// A Store has one writer at a time, through a Batch, and any number of readers,
// each through a View that no later write or compaction changes.
//
// The engine has no write-ahead log. A write is durable once Flush or Close
// returns, and a crash leaves the state as of some earlier Batch. For its
// answers, time is what Batch.Advance says; the machine's clock only tells the age of
// files. The same batches therefore give the same answers, whenever compaction runs.
package storage
