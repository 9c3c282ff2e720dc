// Package client is the Go library for tidelog, a replicated database of
// timestamped logs.
//
// A [Client] is given a few addresses. It finds the other members and the
// leader, follows changes, and pipelines concurrent calls over a few
// connections. Make one and share it.
//
//	c, err := client.New(client.Options{Addrs: []string{"127.0.0.1:7379"}})
//	...
//	log := c.Log("deploys")
//	err = log.Insert(ctx, 1769850000000, []byte("v2 is live"))
//	for entry, err := range log.All().Entries(ctx) { ... }
//
// # Retries
//
// Calls are retried across failovers until their context ends, and a write
// takes effect at most once however often it is sent. A write that fails
// matches exactly one of [ErrNotWritten] and [ErrOutcomeUnknown] under
// [errors.Is], and also its cause, such as [ErrConflict] or
// [context.DeadlineExceeded].
//
// # Iterators
//
// An iterator that fails yields the error once, with a zero value, and ends.
// What it yielded before is a prefix of the full result, without gap or repeat.
//
// # Memory
//
// Arguments may be reused once a call returns. Results belong to the caller.
// The values of one reply share blocks of memory, so clone a value that is to
// outlive its neighbours for long.
package client
