package healing

import (
	"context"
	"fmt"
	"net"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/transfer"
	"github.com/tidelogdb/tidelog/storage"
)

// Source is a running node's part in another member's fetch.
type Source struct {
	Data *datadir.Data
	Link link.Link
	// Barrier is the node's, and Snapshot replaces its snapshot.
	Barrier  func() (storage.Instant, *fsm.Error)
	Snapshot func(context.Context) error
}

// Serve answers a stream of the kind link.FetchStream, and closes it.
func (s *Source) Serve(ctx context.Context, member string, conn net.Conn) {
	defer conn.Close()
	conn = link.ForSnapshots(conn)
	demand, err := transfer.ReadDemand(conn)
	if err == nil {
		err = s.meet(ctx, demand)
	}
	if err != nil {
		transfer.Refuse(conn, err)
		return
	}
	s.Link.Transport.ServeFetch(member, conn)
}

// meet takes a new snapshot, unless the latest will do.
func (s *Source) meet(ctx context.Context, demand transfer.Demand) error {
	if demand.Current {
		if _, refusal := s.Barrier(); refusal != nil {
			return refusal
		}
		demand.AtLeast = max(demand.AtLeast, s.Link.Replica.Applied())
	}
	if s.Data.Snapshots.Latest().Index >= demand.AtLeast {
		return nil
	}
	if applied := s.Link.Replica.Applied(); applied < demand.AtLeast {
		return fmt.Errorf("it has applied the log to %d, and %d is needed", applied, demand.AtLeast)
	}
	return s.Snapshot(ctx)
}
