package resp

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"
)

// isHTTP recognises the first lines of an HTTP request. A web page can make a
// browser send one here, with commands in its body.
func isHTTP(line []byte) bool {
	words := bytes.Fields(line)
	if len(words) == 0 {
		return false
	}
	if bytes.EqualFold(words[0], []byte("POST")) || bytes.EqualFold(words[0], []byte("Host:")) {
		return true
	}
	return len(words) == 3 && bytes.HasPrefix(words[2], []byte("HTTP/")) && !bytes.EqualFold(words[0], []byte("TLOG"))
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' }

// splitWords appends the words of an inline command, unquoting them in place.
func splitWords(words [][]byte, line []byte) ([][]byte, error) {
	for {
		for len(line) > 0 && isSpace(line[0]) {
			line = line[1:]
		}
		if len(line) == 0 {
			return words, nil
		}
		if line[0] != '"' && line[0] != '\'' {
			end := 0
			for end < len(line) && !isSpace(line[end]) {
				end++
			}
			words = append(words, line[:end:end])
			line = line[end:]
			continue
		}
		word, rest, closed := unquote(line)
		if !closed || len(rest) > 0 && !isSpace(rest[0]) {
			return nil, fmt.Errorf("%w: unbalanced quotes in request", ErrProtocol)
		}
		words = append(words, word)
		line = rest
	}
}

// unquote takes Redis's escapes: those of C in double quotes, and \' in single ones.
func unquote(line []byte) (word, rest []byte, closed bool) {
	quote := line[0]
	word = line[:0]
	for i := 1; i < len(line); i++ {
		c := line[i]
		if c == quote {
			return word[:len(word):len(word)], line[i+1:], true
		}
		if c == '\\' && i+1 < len(line) && (quote == '"' || line[i+1] == quote) {
			i++
			c = line[i]
			var decoded [1]byte
			if at := strings.IndexByte("nrtba", c); at >= 0 {
				c = "\n\r\t\b\a"[at]
			} else if c == 'x' && i+2 < len(line) {
				if _, err := hex.Decode(decoded[:], line[i+1:i+3]); err == nil {
					c = decoded[0]
					i += 2
				}
			}
		}
		word = append(word, c)
	}
	return nil, nil, false
}
