package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// series are the contenders that are drawn: those that keep every invariant.
var series = []struct{ name, label, colour string }{
	{baseline, "SERIALIZABLE", "#8c959f"},
	{"for-update", "hand-placed FOR UPDATE", "#d4a72c"},
	{"native", "unskew native", "#a5d0f7"},
	{"cluster", "unskew cluster", "#54aeff"},
	{"process", "unskew process", "#0550ae"},
}

// chart draws each workload's ratios as a group of bars.
func chart(title string, tables []table) string {
	const (
		width, height      = 900.0, 340.0
		margin, top, floor = 20.0, 84.0, 308.0
	)
	highest := 1.0
	for _, t := range tables {
		for _, line := range series {
			highest = max(highest, t.ratioOf(line.name))
		}
	}
	var svg strings.Builder
	add := func(format string, args ...any) { svg.WriteString(fmt.Sprintf(format, args...) + "\n") }
	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" font-family="sans-serif" font-size="13" fill="#1f2328">`, width, height)
	add(`<rect width="100%%" height="100%%" fill="#fff"/><text x="%g" y="26" font-size="16">%s</text>`, margin, html.EscapeString(title))

	var drawn []int
	x := margin
	for i, line := range series {
		if slices.ContainsFunc(tables, func(t table) bool { return t.ratioOf(line.name) > 0 }) {
			drawn = append(drawn, i)
			add(`<rect x="%g" y="41" width="12" height="12" fill="%s"/><text x="%g" y="52">%s</text>`, x, line.colour, x+17, line.label)
			x += 40 + 7.6*float64(len(line.label))
		}
	}
	group := (width - 2*margin) / float64(len(tables))
	bar := min(group/float64(len(drawn)+1), 48)
	for i, t := range tables {
		middle := margin + group*(float64(i)+0.5)
		for j, index := range drawn {
			ratio := t.ratioOf(series[index].name)
			left, tall := middle+bar*(float64(j)-float64(len(drawn))/2), (floor-top)*ratio/highest
			add(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`, left, floor-tall, bar-1, tall, series[index].colour)
			add(`<text x="%.1f" y="%.1f" font-size="11" text-anchor="middle">%.1f</text>`, left+bar/2, floor-tall-4, ratio)
		}
		add(`<text x="%.1f" y="%g" text-anchor="middle">%s</text>`, middle, floor+20, html.EscapeString(t.workload))
	}
	add("</svg>")
	return svg.String()
}

func (t table) ratioOf(name string) (ratio float64) {
	for _, s := range t.standings {
		if s.contender.Name == name {
			ratio = max(ratio, s.ratio)
		}
	}
	return ratio
}
