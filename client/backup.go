package client

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// Backup writes a consistent copy of the whole database to w, for `tidelog
// restore`, and returns the last transaction in it. Unless it is nil, progress
// is told the bytes written so far and their total (ADMIN BACKUP).
//
// Options.Timeout bounds only the connecting. A backup is not retried: after an
// error, discard what w was given.
func (c *Client) Backup(ctx context.Context, w io.Writer, progress func(written, total int64)) (TxID, error) {
	connecting, cancel := c.withTimeout(ctx)
	defer cancel()
	conn, err := c.router.dialDedicated(connecting)
	if err != nil {
		return 0, err
	}
	defer conn.close()
	conn.received = new(atomic.Bool) // So that a node that hangs midway is given up on.

	var last TxID
	var writeErr error
	err = conn.roundTrip(ctx, newRequest("ADMIN", "BACKUP"), func(r *resp.ReplyReader) {
		chunks := r.Array() - 2
		if chunks < 0 {
			r.Reject("a backup without its header")
		}
		last = TxID(r.Uint())
		written := int64(0)
		total := r.Int()
		for ; chunks > 0; chunks-- {
			chunk := r.Bytes()
			if r.Err() != nil {
				return
			}
			if _, writeErr = w.Write(chunk); writeErr != nil {
				return
			}
			written += int64(len(chunk))
			if progress != nil {
				progress(written, total)
			}
		}
		if written != total {
			r.Reject(fmt.Sprintf("a backup of %d bytes, announced as %d", written, total))
		}
	})
	if writeErr != nil {
		err = writeErr
	}
	if err != nil {
		return 0, err
	}
	return last, nil
}
