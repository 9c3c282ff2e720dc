package ingest

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// An Encoding says how a file's bytes become UTF-8. The zero Encoding takes
// UTF-8, and Windows-1252 for bytes that look like Western text.
type Encoding struct {
	name     string
	codePage encoding.Encoding // nil for UTF-8 and raw
}

// ParseEncoding takes a name that web browsers know, or "raw" to keep the bytes
// as they are.
func ParseEncoding(name string) (Encoding, error) {
	if name = strings.ToLower(name); name == "" || name == "raw" {
		return Encoding{name: name}, nil
	}
	windowsNames := map[string]string{"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5"}
	codePage, err := htmlindex.Get(cmp.Or(windowsNames[name], name))
	if err != nil {
		return Encoding{}, fmt.Errorf("unknown encoding %q: use a name such as utf-8, windows-1251 or shift_jis, or raw", name)
	}
	if codePage == unicode.UTF8 {
		codePage = nil
	}
	return Encoding{name: name, codePage: codePage}, nil
}

var otherContainers = []struct{ magic, advice string }{
	{"PK\x03\x04", "a zip archive or an Excel workbook: unpack it, or save it as CSV"},
	{"\xd0\xcf\x11\xe0", "an Excel workbook: save it as CSV"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd: pipe it through zstdcat"},
	{"\xfd7zX", "compressed with xz: pipe it through xzcat"},
	{"BZh9", "compressed with bzip2: pipe it through bzcat"},
}

// open returns the text in source, and the encoding that is left to check. What
// the file says of itself, by a byte-order mark, outranks e.
func (e Encoding) open(source io.Reader) (io.Reader, Encoding, error) {
	in := bufio.NewReader(source)
	// A failure to read comes again with the next read.
	head, _ := in.Peek(4)
	if bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, e, fmt.Errorf("gzip: %w", err)
		}
		in = bufio.NewReader(unzipped)
		head, _ = in.Peek(4)
	}
	for _, container := range otherContainers {
		if string(head) == container.magic {
			return nil, e, errors.New("it is " + container.advice)
		}
	}
	if wide := wideEncoding(string(head)); wide != nil && e.name != "raw" {
		return wide.NewDecoder().Reader(in), Encoding{}, nil
	}
	if e.codePage == nil {
		return in, e, nil
	}
	if strings.HasPrefix(string(head), byteOrderMark) {
		return in, Encoding{}, nil
	}
	return e.codePage.NewDecoder().Reader(in), e, nil
}

const byteOrderMark = "\ufeff"

// wideEncoding knows UTF-16 without a mark by the zeros in its first two characters.
func wideEncoding(head string) encoding.Encoding {
	if len(head) < 2 {
		return nil
	}
	zeros := func(i, j int) bool {
		return len(head) == 4 && head[i] == 0 && head[j] == 0 && strings.Count(head, "\x00") == 2
	}
	switch {
	case head == "\xff\xfe\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case head == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case head[:2] == "\xff\xfe" || zeros(1, 3):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[:2] == "\xfe\xff" || zeros(0, 2):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

var errNotUTF8 = errors.New("the text is not UTF-8: name its encoding, as in --encoding windows-1251, " +
	"or keep its bytes with --encoding raw")

// check mends a line that is not UTF-8, or marks it as bad.
func (e Encoding) check(l *line) {
	switch {
	case e.codePage != nil:
		if strings.ContainsRune(l.text, utf8.RuneError) {
			l.fault = fmt.Errorf("the text is not in %s: check --encoding", e.name)
		}
	case e.name == "raw" || utf8.ValidString(l.text):
	case e.name != "":
		l.fault = errNotUTF8
	default:
		if text, ok := mendWestern(l.text); ok {
			l.text = text
			l.mended = true
		} else {
			l.fault = errNotUTF8
		}
	}
}

// mendWestern reads whatever is not UTF-8 as Windows-1252. Western text has its
// accents and signs in ones and twos among ASCII; longer runs are another script,
// whose code page cannot be guessed.
func mendWestern(text string) (string, bool) {
	var b strings.Builder
	for text != "" {
		n := 0
		letters := 0
		for ; n < len(text) && text[n] >= utf8.RuneSelf; n++ {
			if text[n] >= 0xc0 {
				letters++
			}
		}
		run := text[:max(n, 1)]
		text = text[len(run):]
		if utf8.ValidString(run) {
			b.WriteString(run)
			continue
		}
		for _, c := range []byte(run) {
			r := charmap.Windows1252.DecodeByte(c)
			if n > 3 || letters > 2 || r == utf8.RuneError {
				return "", false
			}
			b.WriteRune(r)
		}
	}
	return b.String(), true
}
