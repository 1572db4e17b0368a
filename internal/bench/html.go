package bench

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"strings"
	"time"
)

//go:embed report.html
var pageTemplate string

// WriteHTML writes the report as one page that loads nothing else.
func (r *Report) WriteHTML(w io.Writer) error {
	page, err := template.New("").Parse(pageTemplate)
	if err != nil {
		return err
	}
	tables := r.Tables()
	if last := len(tables) - 1; len(r.Targets) > 0 {
		tables = append([]Table{tables[last]}, tables[:last]...)
	}
	return page.Execute(w, struct {
		*Report
		Parts []Table
		Plots []plot
	}{r, tables, r.plots()})
}

// plot is laid out in the coordinates of its SVG.
type plot struct {
	Title          string
	XTicks, YTicks []tick
	Lines          []line
}

type tick struct {
	At    int
	Label string
}

type line struct{ Name, Points string }

// The frame of a plot, as report.html draws it.
const plotLeft, plotRight, plotTop, plotBottom = 70, 690, 10, 270

func (r *Report) plots() (plots []plot) {
	var tails []curve
	for _, l := range r.Latencies {
		if l.Name != latenessName && len(l.tail) > 1 {
			c := curve{name: l.Phase + ": " + spaced(l.Name)}
			for _, p := range l.tail {
				c.points = append(c.points, point{p.x, math.Log10(p.y)})
			}
			tails = append(tails, c)
		}
	}
	if len(tails) > 0 {
		low, high := bounds(tails)
		percentile := func(nines float64) string {
			return fmt.Sprintf("%.*f%%", max(0, int(nines)-2), 100-100*math.Pow(10, -nines))
		}
		micros := func(power float64) string { return time.Duration(math.Round(1e3 * math.Pow(10, power))).String() }
		plots = append(plots, draw("Latency by percentile", tails,
			axis{0, math.Ceil(high.x), 1, percentile}, axis{math.Floor(low.y), math.Floor(high.y) + 1, 1, micros}))
	}
	if len(r.loads) > 0 {
		_, high := bounds(r.loads)
		step := math.Pow(10, math.Floor(math.Log10(high.x)))
		if high.x < 3*step {
			step /= 2
		}
		seconds := func(s float64) string { return fmt.Sprintf("%.3g s", s) }
		share := func(percent float64) string { return number(percent) + "%" }
		plots = append(plots, draw("Hosts acknowledged in a cold start", r.loads,
			axis{0, math.Ceil(high.x/step) * step, step, seconds}, axis{0, 100, 25, share}))
	}
	return plots
}

func bounds(curves []curve) (low, high point) {
	low, high = curves[0].points[0], curves[0].points[0]
	for _, c := range curves {
		for _, p := range c.points {
			low, high = point{min(low.x, p.x), min(low.y, p.y)}, point{max(high.x, p.x), max(high.y, p.y)}
		}
	}
	return low, high
}

type axis struct {
	low, high, step float64
	label           func(float64) string
}

// place maps a value to the coordinates between from and to.
func (a axis) place(v, from, to float64) float64 { return from + (v-a.low)/(a.high-a.low)*(to-from) }

func (a axis) ticks(from, to float64) (ticks []tick) {
	for v := a.low; v < a.high+a.step/2; v += a.step {
		ticks = append(ticks, tick{int(math.Round(a.place(v, from, to))), a.label(v)})
	}
	return ticks
}

func draw(title string, curves []curve, x, y axis) plot {
	p := plot{Title: title, XTicks: x.ticks(plotLeft, plotRight), YTicks: y.ticks(plotBottom, plotTop)}
	for _, c := range curves {
		var points strings.Builder
		for _, at := range c.points {
			fmt.Fprintf(&points, "%.1f,%.1f ", x.place(at.x, plotLeft, plotRight), y.place(at.y, plotBottom, plotTop))
		}
		p.Lines = append(p.Lines, line{c.name, points.String()})
	}
	return p
}
