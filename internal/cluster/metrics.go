package cluster

import (
	"github.com/prometheus/client_golang/prometheus"
)

// Describe implements prometheus.Collector.
func (n *Node) Describe(to chan<- *prometheus.Desc) { prometheus.DescribeByCollect(n, to) }

// Collect implements prometheus.Collector.
func (n *Node) Collect(to chan<- prometheus.Metric) {
	s := n.Status()
	send := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		to <- prometheus.MustNewConstMetric(prometheus.NewDesc("lispms_cluster_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value float64) { send(prometheus.GaugeValue, name, help, value, nil) }
	counter := func(name, help string, value uint64) { send(prometheus.CounterValue, name, help, float64(value), nil) }
	one := map[bool]float64{true: 1}

	for _, state := range []State{Starting, Healthy, Degraded, Duplicate} {
		send(prometheus.GaugeValue, "state", "1 for the state that this node is in.", one[s.State == state], prometheus.Labels{"state": string(state)})
	}
	nodes, differing := map[string]float64{"up": 0, "down": 0}, 0.0
	for _, m := range s.Members {
		nodes["up"], nodes["down"], differing = nodes["up"]+one[m.Up], nodes["down"]+one[!m.Up], differing+one[m.SitesDiffer]
	}
	for state, count := range nodes {
		send(prometheus.GaugeValue, "nodes", "Nodes that are up, or down and not yet expired.", count, prometheus.Labels{"state": state})
	}
	gauge("nodes_with_other_sites", "Nodes whose sites differ from this one's.", differing)
	gauge("revision", "The last revision of etcd that the table has seen.", float64(s.Revision))
	gauge("pending_changes", "Changes that have yet to reach etcd.", float64(s.Pending))
	gauge("overflowed", "1 while more changes wait than are counted.", one[s.Overflowed])
	gauge("write_lag_seconds", "Age of the oldest pending change.", s.WriteLag)
	gauge("read_lag_seconds", "Time since the table was last shown to be current.", s.ReadLag)
	gauge("round_trip_seconds", "Time that the last write took to come back through the watch.", s.RoundTrip)
	counter("writes_total", "Registrations put into etcd or deleted from it.", s.Written)
	counter("write_conflicts_total", "Writes that crossed another node's.", s.Conflicts)
	counter("events_total", "Changes of registrations read from the watch, this node's included.", s.Applied)
	counter("loads_total", "Times that all of etcd was read.", s.Loads)
	counter("damaged_keys_total", "Keys skipped as damaged or foreign, each time that they were read.", s.Damaged)
	counter("name_clashes_total", "Times that a younger process took this node's name.", s.NameClashes)
}
