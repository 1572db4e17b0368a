package bench

import (
	"cmp"
	"fmt"
	"strings"
)

// Table is a part of a Report, spelt out for people.
type Table struct {
	Title  string
	Header []string
	Rows   [][]string
}

// Tables returns those that have rows, the targets last.
func (r *Report) Tables() (tables []Table) {
	figures := Table{Title: "Figures", Header: []string{"PHASE", "FIGURE", "VALUE", "UNIT"}}
	for _, f := range r.Figures {
		figures.Rows = append(figures.Rows, []string{f.Phase, spaced(f.Name), number(f.Value), f.Unit})
	}
	latencies := Table{Title: "Latency", Header: []string{"PHASE", "LATENCY (µs)", "COUNT", "P50", "P99", "P99.9", "MAX"}}
	for _, l := range r.Latencies {
		latencies.Rows = append(latencies.Rows, []string{l.Phase, spaced(l.Name), number(float64(l.Count)), number(l.P50), number(l.P99), number(l.P999), number(l.Max)})
	}
	targets := Table{Title: "Targets", Header: []string{"TARGET", "VALUE", "LIMIT", "AIM", "UNIT", "VERDICT"}}
	for _, t := range r.Targets {
		value, aim := number(t.Value), fmt.Sprint(t.Aim)
		if t.Verdict == "unmeasured" {
			value = ""
		}
		if t.Aim == 0 {
			aim = ""
		}
		targets.Rows = append(targets.Rows, []string{t.Measure, value, fmt.Sprint(t.Limit), aim, t.Unit, t.Verdict})
	}
	for _, t := range []Table{figures, latencies, targets} {
		if len(t.Rows) > 0 {
			tables = append(tables, t)
		}
	}
	return tables
}

func spaced(name string) string {
	return strings.NewReplacer("_", " ", "cpu", "CPU", "etr", "ETR").Replace(name)
}

// Setting says in one line what ran, and where.
func (r *Report) Setting() string {
	o, m := &r.Options, &r.Machine
	parts := []string{fmt.Sprintf("%d ETRs with %d hosts each over %s", o.ETRs, o.Hosts, o.Transport), o.Algorithm.String(), fmt.Sprint("seed ", o.Seed)}
	if r.Scenario == "echo" {
		parts = nil
	}
	if o.State {
		parts = append(parts, "state on")
	}
	if o.Server.IsValid() {
		parts = append(parts, "server at "+o.Server.String())
	} else {
		parts = append(parts, fmt.Sprintf("server on %d of %d cores", o.ServerCores, m.Cores))
	}
	if !m.Pinned {
		parts = append(parts, "not pinned")
	}
	return fmt.Sprintf("%s: %s (%s)", r.Scenario, strings.Join(parts, ", "), cmp.Or(m.CPU, m.System))
}

func (t Tally) String() string {
	return fmt.Sprintf("answers: %s right, %s wrong, %s missing; %s retries",
		number(float64(t.Right)), number(float64(t.Wrong)), number(float64(t.Missing)), number(float64(t.Retries)))
}
