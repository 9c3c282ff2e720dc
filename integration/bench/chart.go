package main

import (
	"bytes"
	"fmt"
	"html"
)

// The chart paints its own background: an image knows the reader's preferred colours,
// but not those of the page around it.
const chartHead = `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="system-ui, sans-serif" font-size="13">
<title>tidelog beside its peers, with a bar for each workload and system</title>
<style>
.page { fill: #ffffff } text { fill: #1f2328 } .aside { fill: #59636e } .ours { fill: #0969da } .peer { fill: #8c959f }
@media (prefers-color-scheme: dark) {
.page { fill: #0d1117 } text { fill: #f0f6fc } .aside { fill: #9198a1 } .ours { fill: #4493f8 } .peer { fill: #6e7681 }
}
</style>
<rect class="page" width="100%%" height="100%%" rx="6"/>
`

const (
	chartWidth  = 720
	chartMargin = 16
	barLeft     = 180
	barWidth    = 430
	rowHeight   = 20
)

// chart draws a panel of bars for each workload. Each panel has its own scale, from zero.
func (c *comparison) chart() []byte {
	var body bytes.Buffer
	y := 0
	for _, w := range *c.workloads {
		var longest float64
		for _, s := range *c.systems {
			m, _ := c.median(s, w)
			figure, _ := w.headline(m)
			longest = max(longest, figure)
		}
		y += rowHeight + 10
		fmt.Fprintf(&body, `<text x="%d" y="%d"><tspan font-weight="600">%s</tspan><tspan class="aside" dx="10">%s</tspan></text>`+"\n",
			chartMargin, y, html.EscapeString(c.title(w)), w.legend())
		y += 4
		for _, s := range *c.systems {
			m, measured := c.median(s, w)
			if !measured {
				continue
			}
			y += rowHeight
			figure, as := w.headline(m)
			length := max(barWidth*figure/longest, 1)
			class := "peer"
			if s.isTidelog() {
				class = "ours"
			}
			fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`, barLeft-8, y, html.EscapeString(s.title))
			fmt.Fprintf(&body, `<rect class="%s" x="%d" y="%d" width="%.1f" height="14"/>`, class, barLeft, y-12, length)
			fmt.Fprintf(&body, `<text x="%.1f" y="%d">%s</text>`+"\n", barLeft+length+6, y, as(figure))
		}
	}
	head := fmt.Appendf(nil, chartHead, chartWidth, y+chartMargin)
	return fmt.Appendf(head, "%s</svg>\n", &body)
}

func (w workload) legend() string {
	switch w {
	case oneWriter:
		return "median latency; shorter is better"
	case newestTen:
		return "reads a second; longer is better"
	}
	return "entries a second; longer is better"
}
