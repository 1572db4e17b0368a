package bench

// Target is one row of the project's targets. Less is better in all.
type Target struct {
	Name    string  `json:"name"`
	Measure string  `json:"measure"`
	Value   float64 `json:"value"`
	Unit    string  `json:"unit"`
	Limit   float64 `json:"limit"`
	Aim     float64 `json:"aim,omitempty"`
	// Verdict is met, missed, unmeasured or disturbed.
	Verdict string `json:"verdict"`
}

// punctual is the most that the p99 of a baseline's send delay may be, in µs. Past
// it the machine was busy with something else, and any ratio would look good.
const punctual = 100

// targets reads the table off a run of all.
func (r *Report) targets() (rows []Target) {
	type reading struct {
		value float64
		found bool
	}
	figure := func(phase, name string) reading {
		for _, f := range r.Figures {
			if f.Phase == phase && f.Name == name {
				return reading{f.Value, true}
			}
		}
		return reading{}
	}
	p99 := func(phase, name string) reading {
		for _, l := range r.Latencies {
			if l.Phase == phase && l.Name == name {
				return reading{l.P99, true}
			}
		}
		return reading{}
	}
	over := func(a, b reading) reading {
		if !a.found || b.value <= 0 {
			return reading{}
		}
		return reading{a.value / b.value, true}
	}
	add := func(name, measure string, v reading, unit string, limit, aim float64) {
		t := Target{name, measure, v.value, unit, limit, aim, "missed"}
		if !v.found {
			t.Verdict = "unmeasured"
		} else if v.value <= limit {
			t.Verdict = "met"
		}
		rows = append(rows, t)
	}
	addLatency := func(name, measure string, v reading, baseline string, limit, aim float64) {
		add(name, measure, over(v, p99(baseline, "reply")), "x", limit, aim)
		if v.found && p99(baseline, latenessName).value > punctual {
			rows[len(rows)-1].Verdict = "disturbed"
		}
	}
	floor := figure("echo", "server_cpu")
	cpu, memory := figure("register", "server_cpu"), figure("register", "server_memory")
	add("request_cpu", "Map-Request CPU over the floor", figure("resolve", "over_floor"), "x", 1.5, 1.15)
	add("registration_cpu", "new Registration CPU over the floor", over(cpu, floor), "x", 0.75, 0.4)
	add("host_memory", "resident memory a host", memory, "B", 250, 100)
	add("scale_cpu", "CPU a host, large table over small", over(figure("large", "server_cpu"), cpu), "x", 1.5, 1.1)
	add("scale_memory", "memory a host, large table over small", over(figure("large", "server_memory"), memory), "x", 1.5, 1.1)
	add("scale_request_cpu", "Map-Request CPU, large table over small", over(figure("large-resolve", "over_floor"), figure("resolve", "over_floor")), "x", 1.5, 1.1)
	add("idle_memory", "memory an idle session", over(figure("idle-sessions", "server_memory"), reading{1024, true}), "KiB", 32, 8)
	add("idle_cpu", "CPU of all idle sessions", figure("idle-sessions", "server_busy"), "% of a core", 1, 0)
	addLatency("move_latency", "move to subscriber p99 over a round trip's", p99("roam", "subscriber"), "echo", 10, 3)
	addLatency("storm_latency", "Map-Request p99, cold start over quiet", p99("storm", "reply"), "resolve", 5, 2)
	addLatency("dump_latency", "Map-Request p99, full dump over quiet", p99("dump", "reply"), "resolve", 5, 2)
	add("etr_cpu", "ETR's CPU over the server's", over(figure("etr", "etr_cpu"), figure("etr", "server_cpu")), "x", 1, 0)
	add("etr_memory", "ETR's resident memory a host", figure("etr", "etr_memory"), "B", 250, 0)
	return rows
}
