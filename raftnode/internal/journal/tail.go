package journal

// tail is where an epoch has got to, in a file that is used as a ring.
type tail struct {
	epoch, number uint64
	// next is the index after the newest record's entries.
	next uint64
	// end is the offset after the newest record.
	end int
	// unconfirmed says that the newest record has entries.
	unconfirmed bool
	// held are the records with entries that may not be drained yet, oldest first.
	held []heldRecord
}

type heldRecord struct {
	offset int
	last   uint64
}

func newTail(epoch uint64) tail { return tail{epoch: epoch, end: blockBytes} }

func (t *tail) advance(r *record, entries int) {
	t.number = r.number
	t.next = r.first + uint64(entries)
	t.end = r.end()
	t.unconfirmed = entries > 0
	if entries > 0 {
		t.held = append(t.held, heldRecord{r.offset, t.next - 1})
	}
}

func (t *tail) release(drained uint64) {
	for len(t.held) > 0 && t.held[0].last <= drained {
		t.held = t.held[1:]
	}
}

// place finds room for a record that overwrites nothing from the oldest held one on.
func (t *tail) place(bytes, fileBytes int) (offset int, found bool) {
	oldest := fileBytes
	if len(t.held) > 0 {
		oldest = t.held[0].offset
	}
	switch {
	case len(t.held) > 0 && t.end <= oldest: // the newest records have wrapped around
		return t.end, t.end+bytes <= oldest
	case t.end+bytes <= fileBytes:
		return t.end, true
	}
	return blockBytes, blockBytes+bytes <= oldest
}

// heldBytes includes what was skipped at the end of the file.
func (t *tail) heldBytes(fileBytes int) int {
	switch {
	case len(t.held) == 0:
		return 0
	case t.end > t.held[0].offset:
		return t.end - t.held[0].offset
	}
	return fileBytes - t.held[0].offset + t.end - blockBytes
}
