package segment

import (
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// A dictionary is as long as a page of the configured size, within these bounds.
	minDictionaryBytes = 256
	maxDictionaryBytes = press.MaxDictionaryBytes
	// A dictionary is drawn from sampleFactor times its length, and is not worth its
	// space for less than minSampleFactor times that.
	sampleFactor    = 16
	minSampleFactor = 2
	// pieces is the number of places that a dictionary is drawn from.
	pieces = 64
)

// heldPage is a page that waits for its file's dictionary.
type heldPage struct {
	keys, values []byte
	summary      rows.Summary
	small        bool
}

// drawDictionary makes a dictionary of evenly spaced pieces of the values in some small
// pages, or returns nil if they are too few. Since it draws on the file's own rows,
// it holds nothing that was deleted before the file was written.
func drawDictionary(pages []heldPage, bytes int) *press.Dictionary {
	var sample []byte
	for _, p := range pages {
		if p.small {
			sample = append(sample, p.values...)
		}
	}
	if len(sample) < minSampleFactor*bytes {
		return nil
	}
	text := make([]byte, 0, bytes)
	for i := range pieces {
		text = append(text, sample[i*len(sample)/pieces:][:bytes/pieces]...)
	}
	return press.NewDictionary(text)
}
