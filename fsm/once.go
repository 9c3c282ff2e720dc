package fsm

import (
	"maps"
	"slices"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// The bounds on what ONCE remembers. They are part of the replicated behaviour.
const (
	// onceWindow is how far behind a writer's highest seq another may still arrive.
	onceWindow        = 1024
	maxOnceReplyBytes = 64 << 10
	maxWriters        = 10_000
	// maxWriterBytes keeps one writer's large replies from evicting all the others.
	maxWriterBytes = 4 << 20
	maxOnceBytes   = 32 << 20
	// replyOverheadBytes is what a reply counts beside its length.
	replyOverheadBytes = 64
)

// writers remembers the replies given under ONCE. When there are too many writers
// the one that has been silent for longest goes, and when there are too many bytes
// its replies do: busy writers, however many, can always go on with a new seq.
type writers struct {
	byID           map[uint64]*writer
	oldest, newest *writer
	bytes          int
}

type writer struct {
	id, owner    uint64
	highest      uint64
	evicted      uint64           // the highest seq when all its replies were last evicted
	replies      map[uint64]Reply // by seq; empty for one that ran and was forgotten
	bytes        int
	older, newer *writer
}

func (w *writer) behindWindow(seq uint64) bool {
	return w.highest >= onceWindow && seq <= w.highest-onceWindow
}

func (ws *writers) add(id, owner uint64) bool {
	if ws.byID[id] != nil {
		return false
	}
	if ws.byID == nil {
		ws.byID = map[uint64]*writer{}
	}
	ws.byID[id] = &writer{id: id, owner: owner, replies: map[uint64]Reply{}}
	ws.push(ws.byID[id])
	ws.evict()
	return true
}

// admit returns the writer if the command is to run, and else the reply to give.
func (ws *writers) admit(once Once) (*writer, Reply) {
	w := ws.byID[once.Writer]
	if w == nil || w.owner != once.Owner {
		return nil, ErrorReply(Refuse(Expired, "writer %d is not known, or was evicted", once.Writer))
	}
	ws.unlink(w)
	ws.push(w)
	switch reply, ran := w.replies[once.Seq]; {
	case w.behindWindow(once.Seq):
		return nil, ErrorReply(Refuse(Expired, "seq %d is %d or more behind the writer's highest", once.Seq, onceWindow))
	case once.Seq <= w.evicted:
		return nil, ErrorReply(Refuse(Expired, "the writer's replies up to seq %d were evicted", w.evicted))
	case ran && len(reply) == 0:
		return nil, ErrorReply(Refuse(Expired, "seq %d has run, but its reply is no longer kept", once.Seq))
	case ran:
		return nil, reply
	}
	return w, nil
}

func (ws *writers) remember(w *writer, seq uint64, reply Reply) {
	// Each step of the highest seq moves one out of the window.
	for i := uint64(0); seq > w.highest && i < min(seq-w.highest, onceWindow); i++ {
		leaving := w.highest + i + 1 - onceWindow
		if old, ok := w.replies[leaving]; ok {
			ws.charge(w, -len(old)-replyOverheadBytes)
			delete(w.replies, leaving)
		}
	}
	w.highest = max(w.highest, seq)
	w.replies[seq] = reply
	ws.charge(w, len(reply)+replyOverheadBytes)
	if w.bytes > maxWriterBytes {
		for _, old := range slices.Sorted(maps.Keys(w.replies)) {
			if old != seq && w.bytes > maxWriterBytes*3/4 && len(w.replies[old]) > replyOverheadBytes {
				ws.forget(w, old)
			}
		}
	}
	ws.evict()
}

func (ws *writers) forget(w *writer, seq uint64) {
	ws.charge(w, -len(w.replies[seq]))
	w.replies[seq] = nil
}

// forgetValues drops the replies that hold entries or keys, for erasure.
func (ws *writers) forgetValues() {
	for _, w := range ws.byID {
		for seq, reply := range w.replies {
			var probe valueProbe
			if reply.Replay(&probe) != nil || probe.found {
				ws.forget(w, seq)
			}
		}
	}
}

// valueProbe is a Sink that notices users' bytes.
type valueProbe struct {
	recorder
	found bool
}

func (p *valueProbe) Bytes([]byte) { p.found = true }

func (p *valueProbe) Entry([]byte, storage.Timestamp, bool) { p.found = true }

func (ws *writers) charge(w *writer, bytes int) {
	w.bytes += bytes
	ws.bytes += bytes
}

func (ws *writers) evict() {
	if w := ws.oldest; len(ws.byID) > maxWriters {
		ws.unlink(w)
		delete(ws.byID, w.id)
		ws.bytes -= w.bytes
	}
	for w := ws.oldest; ws.bytes > maxOnceBytes; w = w.newer {
		if w.bytes > 0 {
			ws.charge(w, -w.bytes)
			w.evicted = w.highest
			w.replies = map[uint64]Reply{}
		}
	}
}

func (ws *writers) push(w *writer) {
	w.older = ws.newest
	w.newer = nil
	if ws.newest != nil {
		ws.newest.newer = w
	} else {
		ws.oldest = w
	}
	ws.newest = w
}

func (ws *writers) unlink(w *writer) {
	if w.older != nil {
		w.older.newer = w.newer
	} else {
		ws.oldest = w.newer
	}
	if w.newer != nil {
		w.newer.older = w.older
	} else {
		ws.newest = w.older
	}
}

func (ws *writers) append(buf []byte) []byte {
	buf = codec.AppendUints(buf, uint64(len(ws.byID)))
	for w := ws.oldest; w != nil; w = w.newer {
		buf = codec.AppendUints(buf, w.id, w.owner, w.highest, w.evicted, uint64(len(w.replies)))
		for _, seq := range slices.Sorted(maps.Keys(w.replies)) {
			buf = codec.AppendBytes(codec.AppendUints(buf, w.highest-seq), []byte(w.replies[seq]))
		}
	}
	return buf
}

func decodeWriters(d *codec.Decoder) (ws writers) {
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		if !ws.add(d.Uint(), d.Uint()) {
			d.Fail("a writer is listed twice")
		}
		w := ws.newest
		w.highest = d.Uint()
		w.evicted = d.Uint()
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			seq := w.highest - d.Uint()
			reply := slices.Clone(d.Bytes())
			if _, twice := w.replies[seq]; twice || seq > w.highest || w.behindWindow(seq) {
				d.Fail("a reply is outside its writer's window")
			}
			w.replies[seq] = reply
			ws.charge(w, len(reply)+replyOverheadBytes)
		}
		if ws.bytes > maxOnceBytes {
			d.Fail("too many replies")
		}
	}
	return ws
}
