package logstore

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"os"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// bbolt's layout, in the machine's byte order:
//
//	page:           id u64, kind u16, count u16, overflow pages u32, elements, their keys and values
//	branch element: offset of the key u32, key bytes u32, page u64
//	leaf element:   is a bucket u32, offset of the key u32, key bytes u32, value bytes u32
//	bucket:         page u64, sequence u64, and if the page is 0 a leaf page
const (
	headerBytes = 16 // of a page, of an element and of a bucket
	branchKind  = 1
	leafKind    = 2
)

var native = binary.NativeEndian

// pageWalk checks the tree around the entries, which bbolt has no checksums for and
// trusts. There a wrong count silently hides entries, a loop overflows the
// stack, and keys out of order panic on a goroutine of bbolt's own.
type pageWalk struct {
	file             *os.File
	pageBytes, pages uint64
	transaction      uint64 // the newest
	seen             map[uint64]bool
	pace             func(bytes int64) error
}

// bucketWalk is the state of a walk through one bucket, in the order of its keys.
type bucketWalk struct {
	*pageWalk
	ofBuckets bool
	lastKey   []byte
}

// fromRoot finds the newest root of the file at path, and passes it to visit.
// An error from either step is reported as damage.
func fromRoot(path string, visit func(w *pageWalk, root uint64) error) error {
	file, err := os.Open(path)
	if err != nil {
		return codec.MissingIsCorrupt(err)
	}
	defer file.Close()
	w := &pageWalk{file: file, seen: map[uint64]bool{}}
	root, err := w.findRoot()
	if err == nil {
		err = visit(w, root)
	}
	if err != nil {
		return fmt.Errorf("%s, %w: %w", path, err, codec.ErrCorrupt)
	}
	return nil
}

// checkPages tells pace of the bytes that it reads. An error from that ends it, and counts as damage.
func checkPages(path string, pace func(bytes int64) error) error {
	return fromRoot(path, func(w *pageWalk, root uint64) error {
		w.pace = pace
		return (&bucketWalk{pageWalk: w, ofBuckets: true}).page(root, nil)
	})
}

func newestTransaction(path string) (transaction uint64, err error) {
	err = fromRoot(path, func(w *pageWalk, _ uint64) error {
		transaction = w.transaction
		return nil
	})
	return transaction, err
}

// findRoot verifies both meta pages. With the newer one damaged bbolt falls back to
// the older, which would forget an entry or a vote. A crash cannot tear one, since
// it lies within a sector.
func (w *pageWalk) findRoot() (root uint64, err error) {
	// Offsets within a meta page.
	const (
		pageSizeAt    = 24
		rootAt        = 32
		pagesAt       = 56
		transactionAt = 64
		sumAt         = 72
		end           = 80
	)
	for id := range uint64(2) {
		meta := make([]byte, end)
		sum := fnv.New64a()
		_, err := w.file.ReadAt(meta, int64(w.pageBytes))
		sum.Write(meta[headerBytes:sumAt])
		if err != nil || native.Uint64(meta) != id || sum.Sum64() != native.Uint64(meta[sumAt:]) {
			return 0, fmt.Errorf("offset %d: bad root page", w.pageBytes)
		}
		w.pageBytes = uint64(native.Uint32(meta[pageSizeAt:]))
		if transaction := native.Uint64(meta[transactionAt:]); transaction >= w.transaction {
			w.transaction = transaction
			root = native.Uint64(meta[rootAt:])
			w.pages = native.Uint64(meta[pagesAt:])
		}
	}
	info, err := w.file.Stat()
	if err == nil && uint64(info.Size()) < w.pages*w.pageBytes {
		err = fmt.Errorf("offset %d: the file ends, and should have %d bytes", info.Size(), w.pages*w.pageBytes)
	}
	return root, err
}

// read returns a page with those that continue it. None may be used twice.
func (w *pageWalk) read(id uint64) (page []byte, err error) {
	if id < 2 || id >= w.pages {
		return nil, errors.New("there is no such page")
	}
	page = make([]byte, w.pageBytes)
	if _, err := w.file.ReadAt(page, int64(id*w.pageBytes)); err != nil {
		return nil, err
	}
	overflow := uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != id || id+overflow >= w.pages {
		return nil, errors.New("bad page header")
	}
	for next := id; next <= id+overflow; next++ {
		if w.seen[next] {
			return nil, errors.New("the page is used twice")
		}
		w.seen[next] = true
	}
	page = append(page, make([]byte, overflow*w.pageBytes)...)
	_, err = w.file.ReadAt(page[w.pageBytes:], int64((id+1)*w.pageBytes))
	return page, cmp.Or(err, w.pace(int64(len(page))))
}

// page checks a subtree. Its parent, if it has one, knows its first key.
func (w *bucketWalk) page(id uint64, firstKey []byte) error {
	page, err := w.read(id)
	var elements []element
	if err == nil {
		elements, err = parseElements(page, w.pageBytes-1)
	}
	if err == nil && firstKey != nil && (len(elements) == 0 || !bytes.Equal(elements[0].key, firstKey)) {
		err = errors.New("the page does not start where its parent says")
	}
	if err != nil {
		return fmt.Errorf("offset %d: %w", id*w.pageBytes, err)
	}
	return w.elements(id, elements)
}

func (w *bucketWalk) elements(id uint64, elements []element) error {
	for _, e := range elements {
		var err error
		switch {
		case e.branch:
			err = w.page(e.child, e.key)
		case bytes.Compare(e.key, w.lastKey) <= 0:
			err = fmt.Errorf("offset %d: keys out of order", id*w.pageBytes)
		case w.ofBuckets && e.flags == 1 && len(e.value) >= headerBytes:
			w.lastKey = e.key
			err = w.bucket(id, e.value)
		case !w.ofBuckets && e.flags == 0:
			w.lastKey = e.key
		default:
			err = fmt.Errorf("offset %d: an element of the wrong kind", id*w.pageBytes)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *pageWalk) bucket(within uint64, value []byte) error {
	inner := &bucketWalk{pageWalk: w}
	root := native.Uint64(value)
	if root != 0 && len(value) == headerBytes {
		return inner.page(root, nil)
	}
	if root == 0 { // an inline bucket
		if elements, err := parseElements(value[headerBytes:], 0); err == nil {
			return inner.elements(within, elements)
		}
	}
	return fmt.Errorf("offset %d: bad bucket", within*w.pageBytes)
}

type element struct {
	branch     bool
	child      uint64
	flags      uint32
	key, value []byte
}

// parseElements decodes a page's elements. They must fill it without gaps, and leave
// at most slack bytes at its end.
func parseElements(page []byte, slack uint64) ([]element, error) {
	bad := errors.New("the elements do not fit their page")
	if len(page) < headerBytes {
		return nil, bad
	}
	kind := native.Uint16(page[8:])
	count := uint64(native.Uint16(page[10:]))
	size := uint64(len(page))
	next := headerBytes * (1 + count)
	if next > size || kind != leafKind && (kind != branchKind || count == 0) {
		return nil, bad
	}
	elements := make([]element, count)
	for i := range count {
		at := headerBytes * (1 + i)
		field := func(n uint64) uint64 { return uint64(native.Uint32(page[at+4*n:])) }
		e := element{flags: uint32(field(0))}
		offset := field(1)
		keyBytes := field(2)
		valueBytes := field(3)
		if kind == branchKind {
			e = element{branch: true, child: native.Uint64(page[at+8:])}
			offset = field(0)
			keyBytes = field(1)
			valueBytes = 0
		}
		if at+offset != next || next+keyBytes+valueBytes > size {
			return nil, bad
		}
		e.key = page[next:][:keyBytes]
		e.value = page[next+keyBytes:][:valueBytes]
		elements[i] = e
		next += keyBytes + valueBytes
	}
	// bbolt clears the rest of a page, so a count of 0 with bytes after it is damage.
	if size-next > slack || len(bytes.TrimLeft(page[next:], "\x00")) > 0 && count == 0 {
		return nil, bad
	}
	return elements, nil
}
