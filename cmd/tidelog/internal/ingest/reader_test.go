package ingest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// read renders each row or bad row on a line, and then what ended the file early.
func read(t *testing.T, source io.Reader, options Options) string {
	r, err := Open(t.Context(), source, options)
	var rows []string
	for err == nil {
		var row Row
		if row, err = r.Next(); err == nil {
			rows = append(rows, fmt.Sprintf("%v %s", row.Time, row.Value))
		} else if errors.As(err, new(*RowError)) {
			rows = append(rows, "bad "+err.Error())
			err = nil
		}
	}
	if !errors.Is(err, io.EOF) {
		rows = append(rows, "failed: "+err.Error())
	}
	return strings.Join(rows, "\n")
}

func layout(t *testing.T, text string) *timetext.Layout {
	l, err := timetext.NewLayout(text)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

const nine = "2026-01-31T09:00:00Z"

func TestFormatAndTimeAreFound(t *testing.T) {
	for name, test := range map[string]struct {
		file    string
		options Options
		want    string
	}{
		"quotes": {file: "time,note\n" + nine + ",\"a, \"\"b\"\"\nc\"\n" + nine + ",5\" disk\n",
			options: Options{ValueField: "Note"}, want: nine + " a, \"b\"\nc\n" + nine + ` 5" disk`},
		"cells stay text":  {file: "ts\tid\n1769850000\t007\n", want: nine + ` {"ts":"1769850000","id":"007"}`},
		"an id is no time": {file: "id,when\n1769850001,2026-01-31 09:00\n", options: Options{ValueField: "1"}, want: nine + " 1769850001"},
		"date and clock":   {file: "Date;Time;v\n31.01.2026;09:00;a\n", options: Options{ValueField: "v"}, want: nine + " a"},
		"no header":        {file: nine + ",a\n", options: Options{Name: "x.CSV.gz"}, want: nine + ` {"column_1":"` + nine + `","column_2":"a"}`},
		"a reading is no fraction": {file: "2026-01-31 09:00:00,21\n2026-01-31 09:00:00,123\n",
			options: Options{ValueField: "2"}, want: nine + " 21\n" + nine + " 123"},
		"a size is no time": {file: "bytes,when\n1.2e+09,2026-01-31 09:00\n", options: Options{ValueField: "1"}, want: nine + " 1.2e+09"},
		"packed dates":      {file: "date,v\n20260131,a\n", options: Options{ValueField: "v"}, want: "2026-01-31T00:00:00Z a"},
		"a bad first clock": {file: "date,time,v\n2026-01-31,n/a,a\n2026-01-31,09:00,b\n", options: Options{ValueField: "v"},
			want: `bad line 2: "2026-01-31 n/a" is not a time like the others (%Y-%m-%d %T)` + "\n" + nine + " b"},
		"daily durations": {file: "date,response_time\n2026-01-31,12\n", options: Options{ValueField: "2"}, want: "2026-01-31T00:00:00Z 12"},
		"joined tables":   {file: "time,v\n" + nine + ",a\n\ufefftime,v\n" + nine + ",b\n", options: Options{ValueField: "v"}, want: nine + " a\n" + nine + " b"},

		"JSON nanoseconds": {file: `{"t":1769850000123456789,"n":1.10}`, want: `2026-01-31T09:00:00.123456789Z {"t":1769850000123456789,"n":1.10}`},
		"JSON nested":      {file: `{"log":{"at":1769850000.5,"msg":"a\nb"}}`, options: Options{ValueField: "log.msg"}, want: "2026-01-31T09:00:00.5Z a\nb"},
		"JSON from Python": {file: `{"a": NaN, "b": [-Infinity], "time": 1769850000}`, want: nine + ` {"a": NaN, "b": [-Infinity], "time": 1769850000}`},
		"an export": {file: `{"ts":-1,"value":" a "}` + "\n" + `{"ts":18446744073709551615,"value_base64":"AP8="}`,
			want: "-1  a \n18446744073709551615 \x00\xff"},

		"continued lines": {file: "banner\n" + nine + " panic\n\n\tat 2020-01-01 00:00:00\nend\n\n" + nine + " up\n",
			want: nine + " banner\n" + nine + " panic\n\n\tat 2020-01-01 00:00:00\nend\n" + nine + " " + nine + " up"},
		"Apache":                     {file: `::1 - - [31/Jan/2026:10:00:00 +0100] "GET /"`, want: nine + ` ::1 - - [31/Jan/2026:10:00:00 +0100] "GET /"`},
		"syslog":                     {file: "Jan 31 09:00:00 host up", options: Options{Year: 2026}, want: nine + " Jan 31 09:00:00 host up"},
		"RFC 5424":                   {file: "<34>1 " + nine + " host", want: nine + " <34>1 " + nine + " host"},
		"epoch":                      {file: "7 node-2 1769850000 up", want: nine + " 7 node-2 1769850000 up"},
		"epoch like an hour of 1701": {file: "1701011200 up", want: "2023-11-26T15:06:40Z 1701011200 up"},
		"colours":                    {file: "\x1b[32m" + nine + "\x1b[0m up", want: nine + " \x1b[32m" + nine + "\x1b[0m up"},
		"blank":                      {file: "\n \n"},
	} {
		if got := read(t, strings.NewReader(test.file), test.options); got != test.want {
			t.Errorf("%s: got\n%s\nwant\n%s", name, got, test.want)
		}
	}
}

func TestAmbiguityNamesTheFlagThatSettlesIt(t *testing.T) {
	for _, test := range []struct {
		file, flag string
		settled    Options
	}{
		{"time,v\n01/02/2026 09:00,a\n", "--time-format '%m/%d/%Y %T'", Options{Layout: layout(t, "%m/%d/%Y %T")}},
		{"081109 203615 INFO\n", "--time-format '%y%m%d %H%M%S'", Options{Layout: layout(t, "%y%m%d %H%M%S")}},
		{"Jan 31 09:00:00 up\n", "--year YYYY", Options{Year: 2026}},
		{"start,end\n" + nine + "," + nine + "\n", "--time-field end", Options{TimeField: "end"}},
		{"date,duration\n2026-01-31,01:30\n", "--time-field date ", Options{TimeField: "date"}},
		{"time,v\n01/01/2026,a\n01/02/2026,b\n", "for February 1, 2026", Options{Layout: layout(t, "%d/%m/%Y %T")}},
		{"date,time\n2026-01-31," + nine + "\n", "one of:\n  --time-field date ", Options{TimeField: "time"}},
		{"date,hour\n2026-01-31,9\n", "--time-field date,hour", Options{TimeField: "date,hour", Layout: layout(t, "%F %H")}},
		{"date,time\n2026-01-31,0900\n", "--time-field date,time", Options{TimeField: "date,time", Layout: layout(t, "%F %H%M")}},
		{"date,time (utc)\n2026-01-31,9 AM\n", "--time-field 'date,time (utc)'", Options{TimeField: "date,time (utc)", Layout: layout(t, "%F %I %p")}},
		{`{"date":"2026-01-31","time":"09.00.00"}`, "--time-field date,time", Options{TimeField: "date,time", Layout: layout(t, "%F %H.%M.%S")}},
		{"time,v\n2026013109,a\n", "--time-format '%Y%m%d%H'", Options{Layout: layout(t, "%Y%m%d%H")}},
		{"2026013109 up\n", "--time-format unix", Options{Layout: layout(t, "unix")}},
		{"time,v\n202601310900,a\n", "'%Y%m%d%H%M'", Options{Layout: layout(t, "%Y%m%d%H%M")}},
		{"- 1769850000 a " + nine + "\n", "--time-field 4", Options{TimeField: "4"}},
		{"time,v\n46053.375,a\n", "--time-format excel", Options{Layout: layout(t, "excel")}},
		{nine + " \xef\xf0\xe8\xe2\xe5\xf2\n", "--encoding windows-1251", Options{Encoding: parseEncoding(t, "windows-1251")}},
	} {
		if got := read(t, strings.NewReader(test.file), Options{}); !strings.Contains(got, test.flag) {
			t.Errorf("%q gave %s\nwant a mention of %s", test.file, got, test.flag)
		}
		if got := read(t, strings.NewReader(test.file), test.settled); !strings.HasPrefix(got, "20") {
			t.Errorf("%q with %s gave %s", test.file, test.flag, got)
		}
	}
}

func TestWhatWasAssumedIsNoted(t *testing.T) {
	for file, want := range map[string]string{
		"date,time\n2026-01-31,09:00Z\n2026-01-31,\n": "1 row had a date and no time of day",
		"ts,v\n1.76985E+12,a\n":                       "1 time had an exponent",
		"time,v\n2026-01-31 09:00,a\n":                "read as UTC",
		nine + " caf\xe9\n":                           "read as Windows-1252",
	} {
		r, err := Open(t.Context(), strings.NewReader(file), Options{})
		for err == nil {
			_, err = r.Next()
		}
		if !errors.Is(err, io.EOF) {
			t.Errorf("%q: %v", file, err)
		} else if notes := strings.Join(r.Notes(), "\n"); !strings.Contains(notes, want) {
			t.Errorf("%q has the notes %q, want %q", file, notes, want)
		}
	}
}

func TestABadRowIsLocatedAndCostsNoOther(t *testing.T) {
	const (
		table  = "time,v\n" + nine + ",a\n"
		object = `{"time":"` + nine + `","v":"a"}` + "\n"
	)
	for _, test := range []struct{ start, bad, want string }{
		{table, "Total,3", `"Total" is not a time`},
		{table, "2026-02-30 09:00,b", "no such time"},
		{table, ",b", "no time"},
		{table, nine + ",1,5", "3 cells, not 2"},
		{table, nine + `,"open`, "not closed"},
		{table, nine + "," + strings.Repeat("x", maxValueBytes+1), "longer than the limit"},
		{table, strings.Repeat("x", maxLineBytes+2*readBytes), "longer than 8 MiB"},
		{"\n" + object, `{"time":"` + nine + `",}`, "bad JSON"},
		{"\n" + object, `{"time":"` + nine + `"}`, `no field "v"`},
		{"\n" + object, "# note", "not a JSON object"},
	} {
		good := strings.Split(test.start, "\n")[1] + "\n"
		rows := strings.Split(read(t, strings.NewReader(test.start+test.bad+"\n"+good+good), Options{ValueField: "v"}), "\n")
		if len(rows) != 4 || !strings.HasPrefix(rows[1], "bad line 3: ") || !strings.Contains(rows[1], test.want) ||
			slices.ContainsFunc(slices.Delete(slices.Clone(rows), 1, 2), func(row string) bool { return row != nine+" a" }) {
			t.Errorf("%.50q gave %.200q, want %q among three good rows", test.bad, rows, test.want)
		}
	}
}

func TestASilentPipeIsJudgedByWhatItGaveAndCanBeLeft(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	silence, end := io.Pipe()
	defer end.Close()
	r, err := Open(ctx, io.MultiReader(strings.NewReader(nine+" a\n"+nine+" b\n"), silence), Options{})
	if err != nil {
		t.Fatal(err)
	}
	if row, err := r.Next(); err != nil || row.Value != nine+" a" || r.Buffered() {
		t.Errorf("got %v, %v; buffered is %v", row, err, r.Buffered())
	}
	cancel()
	if _, err := r.Next(); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancelling, got %v", err)
	}
}

func FuzzReader(f *testing.F) {
	for i, seed := range []string{
		"title\r\n\r\nDate;Time;v\r\n31.01.2026;09:00;\"a\r\nb\"\r\n", "time,v\n" + nine + ",\"a\n" + nine + ",b\n",
		`{"ts":1,"value_base64":"AP8="}`, `{"a":{"t":1769850000},"b":NaN}`, "x\nJan 31 09:00:00 caf\xe9\n more\r", "\xff\xfe1\x00\n\x00",
	} {
		f.Add(seed, uint8(0))
		f.Add(seed, uint8(i))
	}
	f.Fuzz(func(t *testing.T, file string, format uint8) {
		options := Options{Format: []Format{"", CSV, TSV, JSONL, Log}[format%5], Year: 2026}
		if len(file) > 2000 {
			t.Skip("the sample would depend on the size of reads")
		}
		whole := read(t, strings.NewReader(file), options)
		if dripped := read(t, iotest.OneByteReader(strings.NewReader(file)), options); dripped != whole {
			t.Errorf("read whole:\n%s\nread byte by byte:\n%s", whole, dripped)
		}
		r, err := Open(t.Context(), strings.NewReader(file), options)
		// Resuming with --from-line relies on rising line numbers.
		var last int64
		for err == nil {
			var row Row
			row, err = r.Next()
			if bad, ok := errors.AsType[*RowError](err); ok {
				row.Line = bad.Line
				err = nil
			}
			if err == nil && row.Line <= last {
				t.Fatalf("line %d of %s follows line %d, after notes %q", row.Line, r.Describe(), last, r.Notes())
			}
			last = row.Line
		}
	})
}
