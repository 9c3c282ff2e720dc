package segment

import (
	"encoding/binary"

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
	// It is made of pieces, which are judged by their strings of gramBytes.
	pieceBytes = minDictionaryBytes
	gramBytes  = 8
)

// heldPage is a page that waits for its file's dictionary.
type heldPage struct {
	keys, values []byte
	summary      rows.Summary
	small        bool
}

// drawDictionary makes a dictionary from the values in some small pages, or returns nil if
// they are too few. Since it draws on the file's own rows, it holds nothing that was
// deleted before the file was written.
//
// It takes the best piece of each stretch of the values, in the manner of zstd's COVER. The
// library's own builder takes far too long to run for each file.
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
	grams := countGrams(sample, bytes)
	pieces := bytes / pieceBytes
	text := make([]byte, pieces*pieceBytes)
	for i := range pieces {
		stretch := sample[i*len(sample)/pieces : (i+1)*len(sample)/pieces]
		// The first pieces are the most useful, and references to the end are the shortest.
		copy(text[len(text)-(i+1)*pieceBytes:], grams.takeBestPiece(stretch))
	}
	return press.NewDictionary(text)
}

// gramCounts is a hash table that lets strings collide.
type gramCounts []gramCount

type gramCount struct {
	// inSample is 0 once the dictionary has the string.
	inSample, inPiece int32
}

func countGrams(sample []byte, dictionaryBytes int) gramCounts {
	grams := make(gramCounts, 4*dictionaryBytes)
	for at := range len(sample) - gramBytes {
		grams.of(sample[at:]).inSample++
	}
	return grams
}

func (grams gramCounts) of(text []byte) *gramCount {
	hash := binary.LittleEndian.Uint64(text) * 0x9e3779b97f4a7c15 >> 32
	return &grams[hash*uint64(len(grams))>>32]
}

// takeBestPiece returns the piece whose distinct strings are the most frequent.
func (grams gramCounts) takeBestPiece(stretch []byte) []byte {
	const pieceGrams = pieceBytes - gramBytes + 1
	var score, bestScore int32
	var best int
	total := len(stretch) - gramBytes + 1
	for end := range total + pieceGrams {
		if end < total {
			g := grams.of(stretch[end:])
			if g.inPiece == 0 {
				score += g.inSample
			}
			g.inPiece++
		}
		if end >= pieceGrams {
			g := grams.of(stretch[end-pieceGrams:])
			g.inPiece--
			if g.inPiece == 0 {
				score -= g.inSample
			}
		}
		if score > bestScore && end < total {
			bestScore = score
			best = max(end+1-pieceGrams, 0)
		}
	}
	for at := range pieceGrams {
		grams.of(stretch[best+at:]).inSample = 0
	}
	return stretch[best : best+pieceBytes]
}
