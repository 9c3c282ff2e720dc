package web

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
)

func newTestEncoder(t *testing.T, s *server, root shape) (*encoder, *bytes.Buffer) {
	w := httptest.NewRecorder()
	return &encoder{stream: s.newStream(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), jsonType), root: root}, w.Body
}

// Any entry comes back whole, on one line that a terminal would not obey.
func FuzzEncodedEntry(f *testing.F) {
	for _, value := range []string{"", "\"\\\n\r\t\x00\x1b\x7f", "\u0085\u2028\ufffd😀", "\xff", "\xed\xa0\x80", "\n\nid: 9\n\n", strings.Repeat("x", chunkBytes)} {
		f.Add([]byte(value), uint64(1<<63), len(value)%2 == 0)
	}
	f.Fuzz(func(t *testing.T, value []byte, ts uint64, signed bool) {
		out, sent := newTestEncoder(t, &server{limits: newLimits(2)}, entriesShape)
		out.Array(1)
		out.Entry(value, storage.Timestamp(ts), signed)
		out.send()
		var reply struct {
			Entries []struct {
				TS, Value string
				Binary    []byte `json:"value_base64"`
			}
		}
		if err := json.Unmarshal(sent.Bytes(), &reply); err != nil || len(reply.Entries) != 1 {
			t.Fatalf("%s: %v", sent, err)
		}
		e := reply.Entries[0]
		wantTS := strconv.FormatUint(ts, 10)
		if signed {
			wantTS = strconv.FormatInt(int64(ts), 10)
		}
		line := strings.TrimSuffix(sent.String(), "\n")
		if e.TS != wantTS || e.Value+string(e.Binary) != string(value) || (e.Binary == nil) != utf8.Valid(value) || strings.ContainsFunc(line, unicode.IsControl) {
			t.Fatalf("%q at %s became %q", value, wantTS, line)
		}
	})
}

func TestALongReplyPastTheLimitIsRefusedBeforeAnyOfItIsSent(t *testing.T) {
	s := &server{limits: newLimits(2)}
	begin := func() (*encoder, *bytes.Buffer) {
		out, sent := newTestEncoder(t, s, entriesShape)
		out.Array(2)
		out.Entry(make([]byte, chunkBytes), 1, false)
		return out, sent
	}
	var last *encoder
	for range maxLongReplies {
		last, _ = begin()
	}
	out, sent := begin()
	if err := out.Err(); last.Err() != nil || err == nil || !strings.HasPrefix(err.Error(), string(fsm.TryAgain)) || sent.Len() > 0 {
		t.Fatalf("the last within the limit got %v; the next got %v after %d bytes", last.Err(), err, sent.Len())
	}
	last.release()
	if out, sent := begin(); out.Err() != nil || sent.Len() == 0 {
		t.Fatalf("once there was room, a reply got %v", out.Err())
	}
}
