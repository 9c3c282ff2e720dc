package storage

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

func openWithOneSegment(t *testing.T, config Config) (s *Store, segment string) {
	t.Helper()
	config.FS = vfs.NewMem()
	s, err := Open("store", config)
	if err == nil {
		err = errors.Join(addTo(s, "old"), s.Flush())
	}
	names, listErr := config.FS.List("store")
	if err := errors.Join(err, listErr); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Abandon() })
	for _, name := range names {
		if strings.HasSuffix(name, ".seg") {
			segment = filepath.Join("store", name)
		}
	}
	return s, segment
}

func addTo(s *Store, key string) error {
	return s.Update(1, func(b *Batch) error {
		_, err := b.Add(key, 0, Entry{Timestamp: 1, Value: []byte("value")})
		return err
	})
}

func overwrite(t *testing.T, s *Store, path string, offset int64) {
	t.Helper()
	file, err := s.config.FS.Open(path)
	if err == nil {
		_, err = file.WriteAt([]byte{0xee}, offset)
	}
	if err := errors.Join(err, file.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestScrubNamesDamageAndLeavesTheStoreWorking(t *testing.T) {
	for _, offset := range []int64{4, 12} { // in the version, and in a page
		s, segment := openWithOneSegment(t, Config{})
		overwrite(t, s, segment, offset)
		if err := s.Scrub(unpaced); !errors.Is(err, ErrCorrupt) || !strings.Contains(err.Error(), segment) || s.Err() != nil {
			t.Errorf("offset %d: the scrub gave %v, and the store has %v", offset, err, s.Err())
		}
	}
}

func TestSlowScrubKeepsNoObsoleteFile(t *testing.T) {
	s, segment := openWithOneSegment(t, Config{})
	err := s.Scrub(func(int64) error {
		if err := errors.Join(addTo(s, "new"), s.Compact()); err != nil {
			return err
		}
		if _, err := s.config.FS.OpenRead(segment); err == nil {
			return errors.New("the old segment is still there")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestWritesOutlastAFailureOnlyUntilTheyMeetIt(t *testing.T) {
	for _, outlast := range []bool{false, true} {
		s, segment := openWithOneSegment(t, Config{WritesOutlastFailure: outlast})
		overwrite(t, s, segment, 12)
		view, err := s.View()
		if err != nil {
			t.Fatal(err)
		}
		_, _, err = view.Verify()
		view.Close()
		if !errors.Is(err, ErrCorrupt) || s.Err() == nil {
			t.Fatalf("the store has not failed: %v", err)
		}
		if err := addTo(s, "other"); (err == nil) != outlast {
			t.Errorf("outlast %t: a write elsewhere gave %v", outlast, err)
		}
		for _, key := range []string{"old", "other"} { // the first looks for its equal in the damaged page
			if err := addTo(s, key); !errors.Is(err, ErrCorrupt) {
				t.Errorf("outlast %t: a write to %s gave %v", outlast, key, err)
			}
		}
	}
}
