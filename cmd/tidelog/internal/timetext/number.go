package timetext

import (
	"math"
	"strconv"
	"strings"
	"time"
)

type numberKind int

const (
	notNumber numberKind = iota
	unixSeconds
	unixMillis
	unixMicros
	unixNanos
	unixRecent // In whichever unit makes it a recent time.
	rawNumber
	excelDays
)

var numberKinds = map[string]numberKind{
	"unix": unixSeconds, "unix-ms": unixMillis, "unix-us": unixMicros, "unix-ns": unixNanos,
	"raw": rawNumber, "excel": excelDays,
}

var (
	// Epoch reads a count of seconds, milliseconds, microseconds or nanoseconds
	// since 1970 that falls between 1989 and 2103, where no number fits two units.
	Epoch = &Layout{name: "epoch numbers", number: unixRecent}
	// Raw reads an integer that is a timestamp as it stands.
	Raw = &Layout{name: "raw", number: rawNumber}
)

// recentEpochDigits returns how many of the last digits of n are decimals of a
// second, if n is a recent time.
func recentEpochDigits(n uint64) (digits int, ok bool) {
	const (
		earliest = 600_000_000
		latest   = 4_200_000_000
	)
	for ; n >= latest && digits < 9; digits += 3 {
		n /= 1000
	}
	return digits, earliest <= n && n < latest
}

// scanNumber works on the digits, since a float64 cannot hold nanoseconds.
func scanNumber(text string, kind numberKind) (Reading, int) {
	rest, negative := strings.CutPrefix(text, "-")
	whole, decimals, rest := scanDecimal(rest)
	if whole == "" {
		return Reading{}, 0
	}
	r := Reading{isNumber: true}
	ok := false
	switch kind {
	case rawNumber:
		r.number, ok = rawMoment(whole, negative)
		ok = ok && strings.Trim(decimals, "0") == ""
	case excelDays:
		ok = !negative && r.setExcelDays(whole+"."+decimals)
	case unixRecent:
		n, err := strconv.ParseUint(whole, 10, 64)
		digits, recent := recentEpochDigits(n)
		ok = err == nil && recent && !negative && r.setUnix(whole, decimals, digits, false)
	default:
		ok = r.setUnix(whole, decimals, 3*int(kind-unixSeconds), negative)
	}
	if !ok {
		return Reading{}, 0
	}
	return r, len(text) - len(rest)
}

// scanDecimal splits an unsigned number at its point, after applying its exponent.
func scanDecimal(text string) (whole, decimals, rest string) {
	whole = leading(text, isDigit)
	rest = text[len(whole):]
	if whole == "" {
		return "", "", text
	}
	if len(rest) > 1 && rest[0] == '.' && isDigit(rest[1]) {
		decimals = leading(rest[1:], isDigit)
		rest = rest[1+len(decimals):]
	}
	s := scanner{rest: rest}
	if exponent := 0; (s.take("e+") || s.take("E+") || s.take("e") || s.take("E")) && s.integer(&exponent, 1, 2) {
		decimals += strings.Repeat("0", max(0, exponent-len(decimals)))
		return whole + decimals[:exponent], decimals[exponent:], s.rest
	}
	return whole, decimals, rest
}

// setUnix takes the last unitDigits of whole for decimals of a second.
func (r *Reading) setUnix(whole, decimals string, unitDigits int, negative bool) bool {
	if len(whole) <= unitDigits {
		whole = strings.Repeat("0", 1+unitDigits-len(whole)) + whole
	}
	point := len(whole) - unitDigits
	// 48 bits of seconds are millions of years, and far from overflowing a time.Time.
	seconds, err := strconv.ParseInt(whole[:point], 10, 48)
	decimals = whole[point:] + decimals
	var nanos int
	nanos, r.tooFine = nanosOf(decimals)
	if negative {
		seconds = -seconds
		nanos = -nanos
	}
	r.number = Moment{Time: time.Unix(seconds, int64(nanos)).UTC(), Digits: len(decimals)}
	return err == nil
}

// setExcelDays reads a spreadsheet's date: days since the end of 1899, on a
// clock without a zone. It is a float that is good to the millisecond.
func (r *Reading) setExcelDays(text string) bool {
	const (
		daysTo1970      = 25569
		daysToYear10000 = 2958466
		millisPerDay    = 24 * 60 * 60 * 1000
	)
	days, err := strconv.ParseFloat(text, 64)
	if err != nil || days >= daysToYear10000 {
		return false
	}
	t := time.UnixMilli(int64(math.Round((days - daysTo1970) * millisPerDay))).UTC()
	*r = Reading{year: t.Year(), month: int(t.Month()), day: t.Day(), hour: t.Hour(), minute: t.Minute(),
		second: t.Second(), nanos: t.Nanosecond(), digits: 3, hasYear: true, hasClock: true}
	return true
}
