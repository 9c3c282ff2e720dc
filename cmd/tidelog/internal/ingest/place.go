package ingest

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A line's own time stands near its start. One further on belongs to its message.
const maxTimeOffset = 256

// anyWord stands for a time that is in no fixed word of its line.
const anyWord = 0

// A spot is where a time could start in a line.
type spot struct {
	offset int
	word   int // From 1.
}

// spots yields the start of each run of digits and of letters.
func spots(text string) iter.Seq[spot] {
	return func(yield func(spot) bool) {
		const (
			space = iota
			digit
			letter
			other
		)
		word := 0
		previous := space
		for i := 0; i < min(len(text), maxTimeOffset); i++ {
			class := other
			switch c := text[i]; {
			case c == ' ' || c == '\t':
				class = space
			case '0' <= c && c <= '9':
				class = digit
			case 'a' <= c|0x20 && c|0x20 <= 'z':
				class = letter
			case c == '\x1b': // A colour, such as ESC [ 3 2 m.
				i += max(0, strings.IndexByte(text[i:min(i+24, len(text))], 'm'))
			}
			if previous == space && class != space {
				word++
			}
			if class != previous && (class == digit || class == letter) && !yield(spot{i, word}) {
				return
			}
			previous = class
		}
	}
}

// scanAt reads a time at a spot. A number must stand by itself, and not be a
// part of a name or a path.
func scanAt(layout *timetext.Layout, text string, at spot) (timetext.Reading, int) {
	reading, n := layout.Scan(text[at.offset:])
	if end := at.offset + n; n > 0 && layout.IsNumber() {
		if at.offset > 0 && strings.IndexByte(" \t[(<\"'=:,;|", text[at.offset-1]) < 0 ||
			end < len(text) && strings.IndexByte(" \t])>\"':,;|", text[end]) < 0 {
			return reading, 0
		}
	}
	if reading.HasClock() != layout.HasClock() {
		return reading, 0
	}
	return reading, n
}

// findDate casts the vote of the first date in text, and returns its length, or 0.
func findDate(poll *timetext.Poll, text string) (spot, int) {
	for at := range spots(text) {
		if n := poll.AddPrefix(text[at.offset:]); n > 0 {
			return at, n
		}
	}
	return spot{}, 0
}

// epochWords returns the numbers in text that layout reads, by their word.
func epochWords(text string, layout *timetext.Layout) map[int]string {
	var found map[int]string
	for at := range spots(text) {
		if _, n := scanAt(layout, text, at); n > 0 && found[at.word] == "" {
			if found == nil {
				found = map[int]string{}
			}
			found[at.word] = text[at.offset : at.offset+n]
		}
	}
	return found
}

// A place is a candidate for where a log's lines have their time.
type place struct {
	word  int
	label int // The word that --time-field would name.
	poll  *timetext.Poll
}

// findPlace returns the word in which the lines have their time, or anyWord, and
// sets the clock's layout.
func findPlace(sample []line, c *clock, options Options) (int, error) {
	var places []place
	if options.TimeField == "" {
		places = likelyPlaces(sample, options.Layout)
	} else if word, err := strconv.Atoi(options.TimeField); err != nil || word < 1 {
		return 0, errors.New("in a plain log, --time-field is the number of the word where the time starts, from 1. " +
			"If this is not a plain log, name its --format")
	} else if poll := pollWord(sample, word, options.Layout); poll.Votes() > 0 {
		places = []place{{word: word, poll: poll}}
	}

	switch {
	case len(places) == 1:
		return places[0].word, c.adopt(places[0].poll)
	case len(places) == 0 && options.Layout != nil:
		return 0, fmt.Errorf("no time matches --time-format '%v' in lines such as %s", options.Layout, excerpt(sample[0].text))
	case len(places) == 0:
		return 0, fmt.Errorf("found no time in lines such as %s. Describe it, as in --time-format '%%d.%%m.%%Y %%H:%%M:%%S', "+
			"or name the file's --format if it is not a plain log", excerpt(sample[0].text))
	}
	var list strings.Builder
	for _, p := range places {
		fmt.Fprintf(&list, "\n  --time-field %d   for %s", p.label, excerpt(p.poll.Example()))
	}
	return 0, fmt.Errorf("the lines hold several times. Add one of:%s", &list)
}

func pollWord(sample []line, word int, layout *timetext.Layout) *timetext.Poll {
	dates := timetext.NewPoll(layout)
	numbers := timetext.NewPoll(layout)
	for _, l := range sample {
		for at := range spots(l.text) {
			if at.word > word || at.word == word && dates.AddPrefix(l.text[at.offset:]) > 0 {
				break
			}
		}
		if numeric := numberLayout(layout); numeric != nil {
			numbers.AddField(epochWords(l.text, numeric)[word])
		}
	}
	if numbers.Votes() > dates.Votes() {
		return numbers
	}
	return dates
}

// numberLayout returns the layout for times that are numbers, or nil if the
// given one rules them out.
func numberLayout(given *timetext.Layout) *timetext.Layout {
	switch {
	case given == nil:
		return timetext.Epoch
	case given.IsNumber():
		return given
	}
	return nil
}

// likelyPlaces lists the places that hold a time about as often as any does.
// The start of the line needs less, and has no rival.
func likelyPlaces(sample []line, layout *timetext.Layout) []place {
	dates := place{word: anyWord, poll: timetext.NewPoll(layout)}
	numbers := map[int]int{}
	lines := 0
	for _, l := range sample {
		if l.blank() || indented(l.text) {
			continue
		}
		lines++
		at, n := findDate(dates.poll, l.text)
		if n > 0 && dates.label == 0 {
			dates.label = at.word
		}
		if numeric := numberLayout(layout); numeric != nil {
			for word := range epochWords(l.text, numeric) {
				if n == 0 || word < at.word {
					numbers[word]++
				}
			}
		}
	}
	most := dates.poll.Votes()
	for _, votes := range numbers {
		most = max(most, votes)
	}
	if first := pollWord(sample, 1, layout); first.Votes() > 0 && 2*first.Votes() > most {
		return []place{{word: 1, poll: first}}
	}
	// A few times in the midst of lines are what their messages speak of.
	if 10*most < lines || most == 0 {
		return nil
	}
	var places []place
	for _, word := range slices.Sorted(maps.Keys(numbers)) {
		if 2*numbers[word] > most {
			places = append(places, place{word, word, pollWord(sample, word, layout)})
		}
	}
	if 2*dates.poll.Votes() > most {
		places = append(places, dates)
	}
	return places
}

func indented(text string) bool { return text != "" && (text[0] == ' ' || text[0] == '\t') }
