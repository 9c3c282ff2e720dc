package fsm

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage"
)

// onLog makes the handler of a write to one log, which wakes that log's tails if
// it has changed. write gets the log as it is before.
func onLog(write func(*applier, *Command, storage.Log) error) func(*applier, *Command) error {
	return func(a *applier, c *Command) error {
		view := a.batch.View()
		log := view.Log(c.Key)
		version := log.Version()
		if err := write(a, c, log); err != nil {
			return err
		}
		if view.Log(c.Key).Version() != version {
			a.touched = append(a.touched, touch{c.Key, view.LastTx() + 1})
		}
		return nil
	}
}

func (a *applier) insert(c *Command, log storage.Log) error {
	_, err := a.addEntries(c, log)
	return err
}

func (a *applier) add(c *Command, log storage.Log) error {
	added, err := a.addEntries(c, log)
	if err != nil {
		return err
	}
	a.out.Array(2)
	a.out.tx()
	a.out.Number(uint64(added))
	return nil
}

// optionsOf returns a log's options, or those that its rule would give it.
func (a *applier) optionsOf(key string, log storage.Log) storage.Options {
	if log.Version() == 0 {
		return storage.Options{Retention: a.defaults(key)}
	}
	return log.Options()
}

func (a *applier) addEntries(c *Command, log storage.Log) (added int, err error) {
	options := a.optionsOf(c.Key, log)
	if options.MaxLen > 0 {
		if err := a.budget.spend(maxLenWork); err != nil {
			return 0, err
		}
	}
	now := a.batch.View().Clock()
	a.entries = slices.Grow(a.entries[:0], len(c.Entries))[:len(c.Entries)]
	for i, e := range c.Entries {
		ts, err := e.Stamp.timestamp(&options, now)
		if err != nil {
			return 0, err
		}
		a.entries[i] = storage.Entry{Timestamp: ts, Value: e.Value}
	}
	if added, err = a.batch.Add(c.Key, c.TTL, a.entries...); err != nil {
		return 0, err
	}
	due := &a.machine.due
	ttl := c.TTL
	if ttl == storage.DefaultTTL {
		ttl = options.TTL
	}
	if ttl > 0 {
		at := now + storage.Instant(ttl.Milliseconds())
		due.add(at, at)
	}
	if options.Retain > 0 {
		for i := range a.entries {
			at := options.Outlives(a.entries[i].Timestamp)
			due.add(at, at)
		}
	}
	return added, nil
}

func (a *applier) deleteRange(c *Command, log storage.Log) error {
	options := c.boundOptions(log)
	within, err := c.bounds(&options, a.batch.View().Clock())
	if err != nil {
		return err
	}
	return a.batch.DeleteRange(c.Key, within)
}

func (a *applier) trimAt(c *Command, log storage.Log) error {
	options := log.Options()
	ts, err := c.From.timestamp(&options, a.batch.View().Clock())
	if err != nil {
		return err
	}
	return a.batch.TrimAt(c.Key, ts)
}

func (a *applier) trim(c *Command, _ storage.Log) error {
	if err := a.budget.spend(workOfTrim(c.N)); err != nil {
		return err
	}
	return a.batch.Trim(c.Key, c.N)
}

// create takes the options that the command does not name from the log's rule. Since
// an earlier rule may have given an existing log its options, it does not compare those.
func (a *applier) create(c *Command, log storage.Log) error {
	if !a.rules.everSet {
		return a.batch.Create(c.Key, c.Options)
	}
	named := c.Given | fixedOptions | nonZeroOptions(c.Options.Retention)
	return a.batch.Create(c.Key, named.overlay(a.optionsOf(c.Key, log), c.Options))
}

func (a *applier) alter(c *Command, log storage.Log) error {
	old := a.optionsOf(c.Key, log)
	options := c.Given.overlay(old, c.Options)
	if log.Version() == 0 {
		return a.batch.Create(c.Key, options)
	}
	if fixedOptions.overlay(old, options) != old {
		return Refuse(BadCommand, "UNIT, SIGNED and DUPLICATES are fixed when a log is created")
	}
	if err := a.batch.Alter(c.Key, options.Retention); err != nil {
		return err
	}
	if options.Retain == 0 || options.Retain == old.Retain {
		return nil
	}
	maxScans := min(maxEntryScans/4, maxEntryScans-a.scans)
	scans, err := a.machine.due.addLog(a.batch.View().Log(c.Key), maxScans)
	a.scans += scans
	return err
}

func (a *applier) drop(c *Command, log storage.Log) error {
	if log.Version() != 0 {
		a.dropped = append(a.dropped, c.Key)
	}
	return a.batch.Drop(c.Key)
}

func (a *applier) expect(c *Command) error { return checkExpectation(a.batch.View(), c) }

func checkExpectation(view *storage.View, c *Command) error {
	if version := view.Log(c.Key).Version(); uint64(version) != c.N {
		return Refuse(Conflict, "the log is at version %d, not %d", version, c.N)
	}
	return nil
}
