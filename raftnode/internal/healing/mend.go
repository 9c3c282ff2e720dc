package healing

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Mender checks what a running node has beside its store. Only the next start needs those files
// whole, so stopping for them would throw away the one good copy, in memory. They are written anew.
type Mender struct {
	Data    *datadir.Data
	Members *membership.Members
	// StepDown, Snapshot and Purge are those of the Changer and the Keeper.
	StepDown, Snapshot, Purge func(context.Context) error
	Policy
	Log *slog.Logger
}

// Check returns the damage that it has mended, and what it could not read or mend. It tells pace of
// the bytes that it reads.
func (m *Mender) Check(ctx context.Context, pace func(bytes int64) error) (mended, unmended error) {
	note := func(damage, err error) {
		switch {
		case damage == nil:
			unmended = errors.Join(unmended, err)
		case err != nil:
			unmended = errors.Join(unmended, fmt.Errorf("%w; it could not be written anew: %w", damage, err))
		default:
			m.Log.Warn("healed", "how", "replaced a damaged file", "damage", damage)
			mended = errors.Join(mended, damage)
		}
	}
	note(m.Members.VerifySaved(m.Now()))
	note(m.mend(m.scrubSnapshot(pace), func() error { return m.replaceSnapshot(ctx) }))
	note(m.mend(m.Data.Logs.Scrub(pace), func() error { return m.replaceLog(ctx) }))
	return mended, unmended
}

// mend calls replace if a check has found damage.
func (m *Mender) mend(found error, replace func() error) (damage, err error) {
	if !errors.Is(found, codec.ErrCorrupt) {
		return nil, found
	}
	if err := replace(); err != nil {
		return found, err
	}
	return found, m.Members.CountHeal(m.Now())
}

var errReplaced = errors.New("there is a newer snapshot")

func (m *Mender) scrubSnapshot(pace func(bytes int64) error) error {
	snapshots := m.Data.Snapshots
	latest, err := snapshots.Read()
	if err != nil { // there is none
		return nil
	}
	defer latest.Close()
	if err := snapshots.VerifyDescription(latest); err != nil {
		return err
	}
	err = m.Data.Store.ScrubUnshared(latest.Image, func(bytes int64) error {
		if snapshots.Latest().ID != latest.Meta.ID {
			return errReplaced
		}
		return pace(bytes)
	})
	if errors.Is(err, errReplaced) {
		return nil
	}
	return err
}

func (m *Mender) replaceSnapshot(ctx context.Context) error {
	if err := m.Snapshot(ctx); err != nil {
		return err
	}
	return m.scrubSnapshot(func(int64) error { return ctx.Err() })
}

// replaceLog gets past the damaged entries by a snapshot, and copies the rest into new files. If that
// meets the damage, the log fails, so a leader hands over first.
func (m *Mender) replaceLog(ctx context.Context) error {
	if err := m.Policy.Check(m.Members.Identity()); err != nil {
		return err
	}
	if err := m.StepDown(ctx); err != nil {
		m.Log.Warn("could not hand over the leadership", "error", err)
	}
	if err := m.Purge(ctx); err != nil {
		return err
	}
	return m.Data.Logs.Verify()
}
