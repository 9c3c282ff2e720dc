package ingest

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func parseEncoding(t *testing.T, name string) Encoding {
	e, err := ParseEncoding(name)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func encodedAs(t *testing.T, e encoding.Encoding) func(string) string {
	return func(text string) string {
		encoded, err := e.NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
}

func gzipped(t *testing.T, text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	if _, err := w.Write([]byte(text)); err != nil || w.Close() != nil {
		t.Fatal("cannot compress")
	}
	return b.String()
}

func TestFilesAsPeopleSaveThemReadLikeCleanOnes(t *testing.T) {
	const table = "time,city\n" + nine + ",Zürich\n" + nine + ",São Paulo\n"
	replace := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	anyFile := map[string]func(string) string{
		"byte-order mark":   func(s string) string { return byteOrderMark + s },
		"UTF-16LE":          encodedAs(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE unmarked": encodedAs(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":            encodedAs(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"Windows-1252":      encodedAs(t, charmap.Windows1252),
		"CRLF":              replace("\n", "\r\n"),
		"CR":                replace("\n", "\r"),
		"blank rows":        func(s string) string { return "\n" + strings.ReplaceAll(s, "\n", "\n\n") },
		"no last line end":  func(s string) string { return strings.TrimSuffix(s, "\n") },
		"gzip":              func(s string) string { return gzipped(t, s) },
	}
	tables := map[string]func(string) string{
		"semicolons":   replace(",", ";"),
		"tabs":         replace(",", "\t"),
		"sep=":         func(s string) string { return "sep=|\n" + strings.ReplaceAll(s, ",", "|") },
		"title":        func(s string) string { return "Cities by time\nExported," + nine + "\n\n" + s },
		"header case":  replace("time,city", " Time , CITY "),
		"empty cells":  replace("\n", ",\n,,\n"),
		"quoted cells": replace("Zürich", `"Zürich"`, "time", `"time"`),
	}
	check := func(clean string, variants map[string]func(string) string) {
		want := read(t, strings.NewReader(clean), Options{})
		if strings.Count(want, nine+" ") < 2 || !strings.Contains(want, "São") {
			t.Fatalf("the clean file gave %s", want)
		}
		for name, save := range variants {
			if got := read(t, strings.NewReader(save(clean)), Options{}); got != want {
				t.Errorf("%s: got\n%s\nwant\n%s", name, got, want)
			}
		}
	}
	check(table, tables)
	check(table, anyFile)
	check(nine+" Zürich\n"+nine+" São Paulo\n", anyFile)
	check(`{"at":"`+nine+`","city":"Zürich"}`+"\n"+`{"at":"`+nine+`","city":"São Paulo"}`+"\n", anyFile)
}

func TestNamedEncodingsAreObeyed(t *testing.T) {
	const line = nine + " \xef\xf0\xe8\xe2\xe5\xf2"
	for name, want := range map[string]string{"windows-1251": nine + " привет", "raw": line} {
		if got := read(t, strings.NewReader(line), Options{Encoding: parseEncoding(t, name)}); got != nine+" "+want {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestFilesThatCannotBeReadSayWhy(t *testing.T) {
	whole := gzipped(t, strings.Repeat(nine+" up\n", 10))
	for file, want := range map[string]string{
		whole[:len(whole)-4]: "failed: the file is cut short",
		"PK\x03\x04...":      "save it as CSV",
		`[{"time":1}]`:       "JSON array",
		"no time here\n":     "found no time",
	} {
		if got := read(t, strings.NewReader(file), Options{}); !strings.Contains(got, want) {
			t.Errorf("%q gave %s\nwant %q", file, got, want)
		}
	}
}
