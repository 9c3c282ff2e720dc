package main

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

func printRow(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func printHeader(cells ...string) {
	fmt.Println()
	printRow(cells...)
	fmt.Println(strings.Repeat("|---", len(cells)) + "|")
}

// A bound is the limit that a target sets for a figure.
type bound struct {
	words string
	limit float64
	holds func(figure, limit float64) bool
}

func atMost(limit float64) bound {
	return bound{"at most", limit, func(figure, limit float64) bool { return figure <= limit }}
}

func under(limit float64) bound {
	return bound{"under", limit, func(figure, limit float64) bool { return figure < limit }}
}

func atLeast(limit float64) bound {
	return bound{"at least", limit, func(figure, limit float64) bool { return figure >= limit }}
}

// A format writes a figure with its unit.
type format func(float64) string

func asCount(n float64) string        { return humanize.Comma(int64(math.Round(n))) }
func asRate(n float64) string         { return asCount(n) + "/s" }
func asBytes(n float64) string        { return humanize.IBytes(uint64(n)) }
func asTimes(n float64) string        { return fmt.Sprintf("%.2f×", n) }
func asPercent(n float64) string      { return fmt.Sprintf("%.1f%%", 100*n) }
func asSmallPercent(n float64) string { return fmt.Sprintf("%.2f%%", 100*n) }

// asTime takes nanoseconds, and keeps three digits.
func asTime(n float64) string {
	exponent := math.Floor(math.Log10(max(n, 100)))
	precision := time.Duration(math.Pow(10, exponent-2))
	return time.Duration(n).Round(precision).String()
}

func showTime(d time.Duration) string { return asTime(float64(d)) }

// startTargetTable begins a table for checkTarget and printFigure. Rows are printed as they come, so
// a run that fails keeps what it had found.
func startTargetTable() { printHeader("Target", "Measured", "Figure", "Bound", "Verdict") }

// checkTarget prints a figure against its bound. The detail says what it was made from.
func (b *bench) checkTarget(what, detail string, figure float64, as format, target bound) {
	verdict := "holds"
	if !target.holds(figure, target.limit) {
		verdict = "**missed**"
		b.missed++
	}
	printRow(what, detail, as(figure), target.words+" "+as(target.limit), verdict)
}

// checkRatio is checkTarget for the ratio of two figures.
func (b *bench) checkRatio(what string, figure, base float64, as format, target bound) {
	b.checkTarget(what, as(figure)+" against "+as(base), figure/base, asTimes, target)
}

// missTarget prints a target that has no figure. The detail says why.
func (b *bench) missTarget(what, detail string, as format, target bound) {
	b.missed++
	printRow(what, detail, "", target.words+" "+as(target.limit), "**missed**")
}

// printFigure prints a figure that has no bound.
func printFigure(what, detail string, figure float64, as format) {
	printRow(what, detail, as(figure), "", "")
}
