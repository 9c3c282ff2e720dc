package resp_test

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/big"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tidelogdb/tidelog/transport/resp"
)

func textReply(s string) resp.Reply { return resp.Reply{Kind: resp.ReplyText, Text: s} }

var wellFormedReplies = map[string]resp.Reply{
	"+OK\r\n":                   textReply("OK"),
	"$0\r\n\r\n":                textReply(""),
	"$4\r\n\r\n\x00-\r\n":       textReply("\r\n\x00-"),
	"=6\r\ntxt:hi\r\n":          textReply("hi"),
	",1.5\r\n":                  textReply("1.5"),
	":-9223372036854775808\r\n": {Kind: resp.ReplyInt, Int: math.MinInt64},
	"-ERR no\r\n":               {Kind: resp.ReplyError, Text: "ERR no"},
	"!6\r\nERR no\r\n":          {Kind: resp.ReplyError, Text: "ERR no"},
	"_\r\n":                     {},
	"$-1\r\n":                   {},
	"*-1\r\n":                   {},
	"~1\r\n*0\r\n":              {Kind: resp.ReplyArray, Elements: []resp.Reply{{Kind: resp.ReplyArray}}},
	"%1\r\n+a\r\n+b\r\n":        {Kind: resp.ReplyMap, Elements: []resp.Reply{textReply("a"), textReply("b")}},
}

func TestRepliesAreReadWholeAndAnyPrefixIsAnError(t *testing.T) {
	for wire, want := range wellFormedReplies {
		r := resp.NewReplyReader(iotest.OneByteReader(strings.NewReader(wire)))
		if got := r.Reply(); r.Err() != nil || !reflect.DeepEqual(got, want) || r.Wait() {
			t.Errorf("%q gave %+v, %v", wire, got, r.Err())
		}
		for cut := range len(wire) {
			r := resp.NewReplyReader(strings.NewReader(wire[:cut]))
			// A cut connection is worth a retry and a malformed reply is not.
			r.Reply()
			if !errors.Is(r.Err(), io.EOF) {
				t.Errorf("%q gave %v", wire[:cut], r.Err())
			}
		}
	}
}

func TestMalformedRepliesAreRejected(t *testing.T) {
	for _, wire := range []string{
		"HTTP/1.1 400 Bad Request\r\n", "+OK\n", "$1\r\nab\r\n", "$-2\r\n", "$\r\n", "_x\r\n", "=1\r\nx\r\n",
		":1x\r\n", ":9223372036854775808\r\n", "$999999999999\r\n", "%9223372036854775807\r\n",
		strings.Repeat("*1\r\n", 1000), "+" + strings.Repeat("x", 1<<20),
	} {
		r := resp.NewReplyReader(strings.NewReader(wire))
		r.Reply()
		if !errors.Is(r.Err(), resp.ErrBadReply) {
			t.Errorf("%.40q gave %v", wire, r.Err())
		}
	}
}

func TestEncodedArgumentsReadBack(t *testing.T) {
	large := bytes.Repeat([]byte("0123456\n"), 1<<17)
	wire := resp.AppendArgCount(nil, 3)
	wire = resp.AppendArgNumber(wire, int64(math.MinInt64))
	wire = resp.AppendArg(wire, large)
	wire = resp.AppendArgNumber(wire, uint64(math.MaxUint64))
	r := resp.NewReplyReader(iotest.HalfReader(bytes.NewReader(wire)))
	if r.Array() != 3 || r.Int() != math.MinInt64 || !bytes.Equal(r.Bytes(), large) || r.Uint() != math.MaxUint64 {
		t.Errorf("the arguments changed; error %v", r.Err())
	}
}

func FuzzReplyReaderIgnoresHowBytesArrive(f *testing.F) {
	for wire := range wellFormedReplies {
		f.Add([]byte(wire))
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		whole := resp.NewReplyReader(bytes.NewReader(wire))
		dribbled := resp.NewReplyReader(iotest.OneByteReader(bytes.NewReader(wire)))
		for whole.Err() == nil {
			a := whole.Reply()
			b := dribbled.Reply()
			if !reflect.DeepEqual(a, b) || (whole.Err() == nil) != (dribbled.Err() == nil) {
				t.Fatalf("%+v, %v at once; %+v, %v byte by byte", a, whole.Err(), b, dribbled.Err())
			}
		}
	})
}

func FuzzReplyNumber(f *testing.F) {
	for _, seed := range []string{
		"0",
		"-0",
		"",
		"-",
		"18446744073709551615",
		"18446744073709551616",
		"-9223372036854775808",
		"-9223372036854775809",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r := resp.NewReplyReader(bytes.NewReader(resp.AppendArg(nil, text)))
		bits, negative := r.Number()
		got := new(big.Int).SetUint64(bits)
		if negative {
			got.SetInt64(int64(bits))
		}
		want, isNumber := new(big.Int).SetString(text, 10)
		if r.Err() == nil && (!isNumber || got.Cmp(want) != 0) {
			t.Fatalf("%q was read as %v", text, got)
		}
		if r.Err() != nil && isNumber && want.String() == text && (want.IsInt64() || want.IsUint64()) {
			t.Fatalf("%q was rejected: %v", text, r.Err())
		}
	})
}
