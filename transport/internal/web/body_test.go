package web

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

// badBodies has some words of the refusal that each gets.
var badBodies = map[string]string{
	``:                 "ends early",
	`[]`:               "missing {",
	`{}`:               "no entries",
	`{"entries": []}`:  "no entries",
	`{"entries": {}}`:  "missing [",
	`{"Entries": []}`:  `unknown name "Entries"`,
	`{"entries": [1]}`: "missing {",

	`{"entries": [{"value": "a"}]`:                        "ends early",
	`{"entries": [{"value": "a"}]} {}`:                    "more after",
	`{"entries": [{"value": "a"},]}`:                      "invalid character",
	`{"entries": [{"value": "a"}], "entries": []}`:        "entries is given twice",
	`{"entries": [{"value": "a", "value": "b"}]}`:         "value is given twice",
	`{"entries": [{"value": "a", "value_base64": ""}]}`:   "either value or value_base64",
	`{"entries": [{"ts": 1}]}`:                            "either value or value_base64",
	`{"entries": [{"value": "a", "timestamp": 1}]}`:       `unknown name "timestamp"`,
	`{"entries": [{"value": "a", "ts": null}]}`:           "ts must be",
	`{"entries": [{"value": {"nested": true}}]}`:          "value must be a string",
	`{"entries": [{"value_base64": "*"}]}`:                "illegal base64",
	`{"entries": [{"value": "\ud83d"}]}`:                  "not valid UTF-8",
	`{"entries": [{"value": "\ude00\ud83d"}]}`:            "not valid UTF-8",
	`{"entries": [{"value": "` + "\xff" + `"}]}`:          "not valid UTF-8",
	`{"entries": [{"value": ` + strings.Repeat("[", 1000): "value must be a string",
}

func TestABadBodyIsRefusedWithItsCause(t *testing.T) {
	for body, cause := range badBodies {
		if _, refusal := entryWords([]byte(body)); refusal == nil || !strings.Contains(refusal.Message, cause) {
			t.Errorf("%.80s gave %v, want %q", body, refusal, cause)
		}
	}
}

// What the reader accepts, encoding/json reads alike.
func FuzzEntriesBody(f *testing.F) {
	for body := range badBodies {
		f.Add([]byte(body))
	}
	f.Add([]byte(`{"entries": [{"ts": 18446744073709551615, "value": "\ud83d\ude00 \\ud83d"}, {"value_base64": "/wA=", "ts": "-1"}, {"value": ""}]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		words, refusal := entryWords(body)
		if refusal != nil {
			return
		}
		var reference struct {
			Entries []struct {
				TS     json.RawMessage
				Value  string
				Binary []byte `json:"value_base64"`
			}
		}
		if err := json.Unmarshal(body, &reference); err != nil {
			t.Fatalf("accepted despite %v", err)
		}
		want := [][]byte{[]byte("ENTRIES")}
		for _, e := range reference.Entries {
			ts := cmp.Or(string(e.TS), "*")
			_ = json.Unmarshal(e.TS, &ts) // a number stays as it was written
			want = append(want, append(e.Binary, e.Value...), []byte(ts))
		}
		if !slices.EqualFunc(words, want, bytes.Equal) {
			t.Fatalf("read %q, want %q", words, want)
		}
	})
}

func FuzzCursorBody(f *testing.F) {
	for _, body := range []string{`{}`, `{"after": "AbC-_"}`, `{"after": null}`, `{"after": "a", "after": "b"}`, `{"after": "\u`} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		words, refusal := cursorWords(body)
		if refusal != nil {
			return
		}
		var reference struct{ After *string }
		err := json.Unmarshal(body, &reference)
		if err != nil || (words == nil) != (reference.After == nil) || words != nil && string(words[1]) != *reference.After {
			t.Fatalf("read %q, but encoding/json gives %+v, %v", words, reference, err)
		}
	})
}
