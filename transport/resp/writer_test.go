package resp

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"testing"
)

func TestWriterSpeaksBothVersions(t *testing.T) {
	const common = "+OK\r\n-ERR a  b [0m\r\n:-1\r\n:9223372036854775807\r\n$19\r\n9223372036854775808\r\n$0\r\n\r\n"
	for _, c := range []struct {
		resp3 bool
		want  string
	}{
		{false, "$-1\r\n*-1\r\n*4\r\n"},
		{true, "_\r\n_\r\n%2\r\n"},
	} {
		var out bytes.Buffer
		w := NewWriter(&out)
		w.RESP3 = c.resp3
		w.Status("OK")
		w.Error("ERR a\r\nb\x1b[0m")
		w.Int(-1)
		w.Uint(math.MaxInt64)
		w.Uint(math.MaxInt64 + 1)
		w.Bytes(nil)
		w.Null()
		w.NullArray()
		w.Map(2)
		if err := w.Flush(); err != nil || out.String() != common+c.want {
			t.Errorf("RESP3 %v: got %q, %v", c.resp3, out.String(), err)
		}
	}
}

func TestLongRepliesStream(t *testing.T) {
	var out bytes.Buffer
	w := NewWriter(&out)
	value := strings.Repeat("0123456789", 100_000)
	w.Text(value)
	if held := w.Written() - int64(out.Len()); held > 2*flushBytes {
		t.Errorf("%d bytes wait for the flush", held)
	}
	if err := w.Flush(); err != nil || out.String() != "$1000000\r\n"+value+"\r\n" {
		t.Errorf("the value changed on its way: %v", err)
	}
}

func TestIntegersOfEachLengthAreWrittenInDecimal(t *testing.T) {
	for n := int64(-11); n <= 1001; n++ {
		var wire bytes.Buffer
		w := NewWriter(&wire)
		w.Int(n)
		if err := w.Flush(); err != nil || wire.String() != fmt.Sprintf(":%d\r\n", n) {
			t.Fatalf("%d was written as %q, with error %v", n, wire.String(), err)
		}
	}
}
