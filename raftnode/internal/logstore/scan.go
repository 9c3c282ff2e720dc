package logstore

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tidelogdb/tidelog/raftnode/internal/journal"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// contents is what a scan found.
type contents struct {
	header
	term, first, lastConfig uint64
	totals                  []total
	journal                 journal.Contents
}

func (c *contents) add(entry *raft.Log) {
	if len(c.totals) == 1 {
		c.first = entry.Index
	}
	if entry.Type == raft.LogConfiguration {
		c.lastConfig = entry.Index
	}
	c.totals = append(c.totals, c.totals[len(c.totals)-1].with(entry))
}

// last returns 0 for an empty log.
func (c *contents) last() uint64 { return max(c.first, 1) + uint64(len(c.totals)) - 2 }

// scan reads and verifies the whole file and its journal, and changes nothing.
func scan(fsys vfs.FS, path string) (c contents, err error) {
	if err := checkPages(path, unpaced); err != nil {
		return c, lockedOr(path, err)
	}
	file, err := openFile(path, true)
	if err != nil {
		return c, err
	}
	defer file.Close()
	if err := guardRead(path, func() error { return c.read(file) }); err != nil {
		return c, err
	}
	witnessed, err := readWitness(path + WitnessSuffix)
	if err != nil {
		return c, err
	}
	if err := witnessed.checkFile(path, &c); err != nil || c.epoch == 0 {
		return c, err
	}
	c.journal, err = readJournal(fsys, path+JournalSuffix, c.header, c.last())
	if err != nil {
		return c, err
	}
	for _, entry := range c.journal.Entries {
		c.add(entry)
	}
	return c, witnessed.checkJournal(path+JournalSuffix, &c)
}

func readJournal(fsys vfs.FS, path string, h header, drained uint64) (journal.Contents, error) {
	found, err := journal.Read(fsys, path, journal.Base{Owner: h.owner, Epoch: h.epoch, Last: drained})
	for _, entry := range found.Entries {
		if err := Verify(entry); err != nil {
			return journal.Contents{}, fmt.Errorf("%s: %w", path, err)
		}
	}
	return found, err
}

// lockedOr returns ErrLocked if another process is writing the file, which can make
// it look damaged, and otherwise damage.
func lockedOr(path string, damage error) error {
	if !errors.Is(damage, codec.ErrCorrupt) {
		return damage
	}
	file, err := openFile(path, true)
	if err == nil {
		return errors.Join(damage, file.Close())
	}
	if errors.Is(err, vfs.ErrLocked) {
		return err
	}
	return damage
}

func (c *contents) read(file *raftboltdb.BoltStore) error {
	h, err := readHeader(file)
	if err != nil {
		return err
	}
	values := map[string][]byte{}
	for _, key := range stableKeys {
		value, err := readValue(file, key)
		if err != nil {
			return err
		}
		values[key] = value
	}
	first, firstErr := file.FirstIndex()
	last, lastErr := file.LastIndex()
	*c = contents{header: h, term: asUint64(values[termKey]), totals: []total{{}}}
	if last < first || first == 0 && last != 0 {
		return fmt.Errorf("the entries run from %d to %d", first, last)
	}
	for index := first; last != 0 && index <= last; index++ {
		var entry raft.Log
		if err := readEntry(file, index, &entry); err != nil {
			return err
		}
		c.add(&entry)
	}
	return errors.Join(firstErr, lastErr)
}

// InspectJournal verifies a journal with the log that it belongs to, and describes it for people.
func InspectJournal(path string) (string, error) {
	c, err := scan(vfs.OS(), strings.TrimSuffix(path, JournalSuffix))
	if err != nil {
		return "", err
	}
	if c.epoch == 0 {
		return "journal that the Raft log does not use yet, and will replace", nil
	}
	return fmt.Sprintf("journal of the Raft log, in epoch %d, with its last %d entries", c.epoch, len(c.journal.Entries)), nil
}

// Inspect verifies a log that no node has open, and describes it for people.
func Inspect(path string) (string, error) {
	c, err := scan(vfs.OS(), path)
	if err != nil {
		return "", err
	}
	count := len(c.totals) - 1
	description := fmt.Sprintf("Raft log of node %s, term %d, %d entries", c.owner, c.term, count)
	if count > 0 {
		description += fmt.Sprintf(" from index %d, %d bytes", c.first, c.totals[count].bytes)
	}
	return description, nil
}
