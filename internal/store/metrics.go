package store

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lispms/lispms/internal/registration"
)

// metrics make a Store a prometheus.Collector.
type metrics struct {
	all []prometheus.Collector

	degraded, size, loadTime, restored                          prometheus.Gauge
	writtenBytes, writeErrors, overflows, checkpoints, setAside prometheus.Counter
	commitTime                                                  prometheus.Histogram
	dropped                                                     *prometheus.GaugeVec
}

func newMetrics() *metrics {
	const prefix = "lispms_store_"
	m := new(metrics)
	gauge := func(name, help string) prometheus.Gauge {
		g := prometheus.NewGauge(prometheus.GaugeOpts{Name: prefix + name, Help: help})
		m.all = append(m.all, g)
		return g
	}
	counter := func(name, help string) prometheus.Counter {
		c := prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
		m.all = append(m.all, c)
		return c
	}
	m.degraded = gauge("degraded", "1 while changes are in memory only.")
	m.size = gauge("size_bytes", "Size of the database, free pages included.")
	m.loadTime = gauge("load_seconds", "Time that loading the state took.")
	m.restored = gauge("restored_registrations", "Registrations restored at the start.")
	m.writtenBytes = counter("written_bytes_total", "Bytes of records committed.")
	m.writeErrors = counter("write_errors_total", "Commits that failed.")
	m.overflows = counter("overflows_total", "Times that changes outran the disk, so that the table had to be written afresh.")
	m.checkpoints = counter("checkpoints_total", "Times that the whole table was written and the older log dropped.")
	m.setAside = counter("set_aside_total", "Damaged stores that were set aside.")
	m.commitTime = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: prefix + "commit_seconds", Help: "Time that a commit took.", Buckets: []float64{.001, .01, .1, .3, 1, 10},
	})
	m.dropped = prometheus.NewGaugeVec(prometheus.GaugeOpts{
		Name: prefix + "dropped_registrations", Help: "Stored registrations that were not restored at the start.",
	}, []string{"reason"})
	m.all = append(m.all, m.commitTime, m.dropped)
	return m
}

func (m *metrics) loaded(took time.Duration, kept int, dropped map[registration.Kind]int) {
	m.loadTime.Set(took.Seconds())
	m.restored.Set(float64(kept))
	m.dropped.WithLabelValues("expired").Set(float64(dropped[registration.Expired]))
	m.dropped.WithLabelValues("forbidden").Set(float64(dropped[registration.Revoked]))
}

func (m *metrics) committed(took time.Duration, written int, size int64) {
	m.commitTime.Observe(took.Seconds())
	m.writtenBytes.Add(float64(written))
	m.size.Set(float64(size))
}

// Describe implements prometheus.Collector.
func (s *Store) Describe(to chan<- *prometheus.Desc) {
	for _, c := range s.metrics.all {
		c.Describe(to)
	}
}

// Collect implements prometheus.Collector.
func (s *Store) Collect(to chan<- prometheus.Metric) {
	for _, c := range s.metrics.all {
		c.Collect(to)
	}
}
