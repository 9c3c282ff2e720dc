package ingest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

const (
	maxValueBytes = 1 << 20 // The server's limit.
	// In JSON, each byte of a value can take six.
	maxLineBytes = 8 * maxValueBytes
	readBytes    = 64 << 10

	// The format and the time are found from this much of the start of a file.
	sampleLines = 5000
	sampleBytes = 4 << 20
	// A pipe that pauses for this long is judged by what it has given.
	samplePause = time.Second
)

var errLineTooLong = fmt.Errorf("the line is longer than %d MiB", maxLineBytes>>20)

// A line is UTF-8, unless the encoding is raw or there is a fault, and has no line end.
type line struct {
	number int64
	text   string
	mended bool  // Some bytes were taken for Windows-1252.
	fault  error // Why no row that holds this line can be imported.
}

func (l line) blank() bool { return l.fault == nil && strings.TrimSpace(l.text) == "" }

// lines is a queue of a file's lines. A goroutine fills it, so that a read from
// a silent pipe can be given up.
type lines struct {
	ctx     context.Context
	ready   []line
	batches <-chan []line // If nil, ready is all there is.
	failure error         // Set before batches is closed.
	whole   bool          // The sample reached the end.

	mended, firstMended, lastMended int64
}

// readLines reads source until it ends, or ctx does and a read has returned.
func readLines(ctx context.Context, source io.Reader, e Encoding) *lines {
	batches := make(chan []line, 2)
	q := &lines{ctx: ctx, batches: batches}
	go func() {
		defer close(batches)
		text, e, err := e.open(source)
		if err == nil {
			err = (&splitter{encoding: e}).run(ctx, text, batches)
		}
		q.failure = err
	}()
	return q
}

// sample returns the first lines, from one that is not blank, without taking them.
func (q *lines) sample() ([]line, error) {
	var pause <-chan time.Time
	size := 0
	for len(q.ready) < sampleLines && size < sampleBytes {
		select {
		case batch, ok := <-q.batches:
			q.whole = !ok
			if q.whole && len(q.ready) == 0 {
				return nil, q.failure
			} else if q.whole {
				return q.ready, nil // A failure is reported when its turn comes.
			}
			for len(q.ready) == 0 && len(batch) > 0 && batch[0].blank() {
				batch = batch[1:]
			}
			q.ready = append(q.ready, batch...)
			for _, l := range batch {
				size += len(l.text)
			}
			// A header alone says too little.
			if len(q.ready) > 1 {
				pause = time.After(samplePause)
			}
		case <-pause:
			return q.ready, nil
		case <-q.ctx.Done():
			return nil, q.ctx.Err()
		}
	}
	return q.ready[:min(len(q.ready), sampleLines)], nil
}

// holds reports whether a line that is at hand satisfies is.
func (q *lines) holds(is func(line) bool) bool { return slices.ContainsFunc(q.ready, is) }

// peek returns the next line, or io.EOF.
func (q *lines) peek() (line, error) {
	for len(q.ready) == 0 {
		if q.batches == nil {
			return line{}, io.EOF
		}
		var ok bool
		select {
		case q.ready, ok = <-q.batches:
		case <-q.ctx.Done():
			return line{}, q.ctx.Err()
		}
		if !ok && q.failure != nil {
			return line{}, q.failure
		} else if !ok {
			return line{}, io.EOF
		}
	}
	return q.ready[0], nil
}

// take drops the line that peek returned.
func (q *lines) take() {
	if l := q.ready[0]; l.mended && l.number > q.lastMended {
		q.mended++
		q.firstMended = cmp.Or(q.firstMended, l.number)
		q.lastMended = l.number
	}
	q.ready = q.ready[1:]
}

// putBack undoes the taking of the latest lines.
func (q *lines) putBack(taken []line) {
	if len(taken) > 0 {
		q.ready = slices.Concat(taken, q.ready)
	}
}

// next is peek and take.
func (q *lines) next() (line, error) {
	l, err := q.peek()
	if err == nil {
		q.take()
	}
	return l, err
}

// A splitter cuts text into lines. They end in LF or CRLF; a CR alone ends them
// only in a file that starts out with no LF, and is otherwise a part of the text.
type splitter struct {
	encoding Encoding
	end      byte // 0 until it is known.
	pending  []byte
	overlong bool // The start of the pending line was discarded.
	number   int64
}

func (s *splitter) run(ctx context.Context, text io.Reader, batches chan<- []line) error {
	buffer := make([]byte, readBytes)
	for {
		n, err := text.Read(buffer)
		// After any other error the last line is cut short, and must not pass for whole.
		if batch := s.split(buffer[:n], errors.Is(err, io.EOF)); len(batch) > 0 {
			select {
			case batches <- batch:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return fmt.Errorf("the file is cut short after line %d", s.number)
		case err != nil:
			return err
		}
	}
}

func (s *splitter) split(data []byte, last bool) []line {
	unseen := len(s.pending)
	s.pending = append(s.pending, data...)
	if s.end == 0 {
		if bytes.IndexByte(data, '\n') >= 0 {
			s.end = '\n'
		} else if (last || len(s.pending) >= readBytes) && bytes.IndexByte(bytes.TrimRight(s.pending, "\r"), '\r') >= 0 {
			s.end = '\r'
			unseen = 0
		}
	}
	whole := 0
	if at := bytes.LastIndexByte(s.pending[unseen:], s.end); at >= 0 && s.end != 0 {
		whole = unseen + at + 1
	}
	if last {
		whole = len(s.pending)
	}
	text := string(s.pending[:whole])
	if whole > 0 {
		s.pending = append(s.pending[:0], s.pending[whole:]...)
	}

	end := string(rune(max(s.end, '\n')))
	batch := make([]line, 0, strings.Count(text, end)+1)
	for text != "" || last && s.overlong {
		var one string
		one, text, _ = strings.Cut(text, end)
		batch = append(batch, s.line(one))
	}
	if len(s.pending) > maxLineBytes {
		s.pending = s.pending[:0]
		s.overlong = true
	}
	return batch
}

func (s *splitter) line(text string) line {
	s.number++
	if s.overlong || len(text) > maxLineBytes {
		s.overlong = false
		return line{number: s.number, fault: errLineTooLong}
	}
	// Files that were joined have a mark at each seam.
	text = strings.TrimPrefix(strings.TrimPrefix(text, "\n"), byteOrderMark)
	l := line{number: s.number, text: strings.TrimRight(text, "\r")}
	s.encoding.check(&l)
	return l
}
