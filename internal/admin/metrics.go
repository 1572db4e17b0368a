package admin

import (
	"fmt"
	"net/http"
	"runtime/debug"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
)

func (a *API) metricsHandler() http.Handler {
	a.AddMetrics(collector{a}, collectors.NewGoCollector(), collectors.NewBuildInfoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(a.registry, promhttp.HandlerOpts{})
}

// collector reads the core's own counters when it is scraped. Every label value
// is a constant, and present from the start.
type collector struct{ *API }

// Describe sends nothing, since the core's metrics appear only once it is ready.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	defer func() {
		// The registry recovers it, in a goroutine of its own, and tells only the scraper.
		if cause := recover(); cause != nil {
			c.options.Log.Error().Str("panic", fmt.Sprint(cause)).Bytes("stack", debug.Stack()).Msg("a scrape of the metrics panicked")
			panic(cause)
		}
	}()
	out, ready := samples(metrics), 0
	if c.options.Ready() {
		ready = 1
		c.collectCore(out)
	}
	out.gauge("ready", "1 once the state is loaded and the server answers.", ready)
	out.gauge("admin_followers", "Clients that follow the event stream.", int(c.followers.Load()))
	out.counter("admin_missed_events_total", "Changes that left the journal before a follower read them.", c.missedEvents.Load())
	out.counter("admin_connections_delayed_total", "HTTP connections that had to wait for another to close.", c.delayed.Load())
	denied := out.labelled("admin_denied_total", "HTTP requests turned away.", "reason")
	for why := range denials {
		denied(denialTexts[why].label, c.denied[why].Load())
	}
}

func (c collector) collectCore(out samples) {
	var core mapserver.Stats
	var table registration.Stats
	var publisher pubsub.Stats
	var sessions int
	c.options.Guard.Read(func() {
		core, table, publisher, sessions = c.core.Stats(), c.core.Table.Stats(), c.core.Publisher.Stats(), len(c.core.Sessions())
	})
	out.table(&table)
	out.publisher(&publisher)

	out.counter("map_requests_total", "Map-Requests received.", core.Requests.Received)
	answers := out.labelled("map_request_answers_total", "Datagrams that Map-Requests led to.", "answer")
	answers("positive", core.Requests.Positive)
	answers("negative", core.Requests.Negative)
	answers("forwarded", core.Requests.Forwarded)
	registers := out.labelled("map_registers_total", "Map-Registers received over UDP, and Registrations on sessions.", "via")
	registers("udp", core.MapRegisters)
	registers("session", core.Registrations)

	out.gauge("sessions", "Live sessions.", sessions)
	out.gauge("admissions", "Authenticated ETRs that have yet to connect.", core.Admissions)
	out.counter("sessions_opened_total", "Sessions admitted.", core.SessionsOpened)
	closed := out.labelled("sessions_closed_total", "Sessions that have ended.", "reason")
	for _, reason := range mapserver.CloseReasons() {
		closed(reason, core.SessionsClosed[reason])
	}

	drops := out.labelled("drops_total", "Datagrams, frames and connections that were not served.", "reason")
	each[mapserver.Drop](drops, core.Drops[:], 1)
	drops("receive_buffer_full", c.options.KernelDrops())
}

func (out samples) table(s *registration.Stats) {
	out.gauge("prefixes", "Prefixes that have a mapping.", s.Prefixes)
	out.gauge("registrations", "Registrations, one for each ETR of each prefix.", s.Registrations)
	out.gauge("etrs", "ETRs with a registration or a session.", s.ETRs)
	out.counter("records_accepted_total", "Records accepted, unchanged repeats included.", s.Accepted)
	out.counter("records_ignored_total", "UDP records for a prefix that the ETR's session speaks for.", s.Ignored)
	each[registration.Cause](out.labelled("records_refused_total", "Records refused or revoked.", "reason"), s.Refused[:], 1)
	each[registration.Kind](out.labelled("changes_total", "Changes to registrations.", "kind"), s.Changes[:], 0)
	out.counter("conflicts_total", "Moves between ETRs that keep claiming one host.", s.Conflicts)
	out.counter("etr_notifications_total", "Changes that ETRs were told of unasked.", s.Notified)
	dropped := out.labelled("etr_notifications_dropped_total", "Notifications to ETRs over UDP that were given up.", "reason")
	dropped("unacknowledged", s.Unacknowledged)
	dropped("unsent", s.Unsent)
}

func (out samples) publisher(s *pubsub.Stats) {
	out.gauge("subscriptions", "Subscriptions.", s.Subscriptions)
	out.gauge("subscribers", "xTR-IDs that have or have asked for a subscription.", s.Subscribers)
	out.gauge("subscriptions_pending", "Subscription requests whose confirmation is not yet acknowledged.", s.Pending)
	out.gauge("publications_in_flight", "Publications not yet acknowledged.", s.InFlight)
	out.counter("subscription_confirmations_total", "Map-Notifies that confirm a request, retries included.", s.Confirmations)
	out.counter("publications_total", "Map-Notifies that publish.", s.Publications)
	out.counter("published_records_total", "Records in publications.", s.Records)
	out.counter("subscriber_acks_total", "Map-Notify-Acks from subscribers.", s.Acks)
	out.counter("publications_lost_total", "Publications whose records had to be sent again.", s.Lost)
	out.counter("publications_withheld_total", "Times that an address which has never acknowledged was past its budget.", s.Withheld)
	out.counter("subscription_resyncs_total", "Backlogs replaced by sending the table again.", s.Resyncs)
	each[pubsub.Refusal](out.labelled("subscriptions_refused_total", "Requests that made no subscription.", "reason"), s.Refused[:], 1)
	each[pubsub.Ending](out.labelled("subscriptions_ended_total", "Subscriptions that have ended.", "reason"), s.Ended[:], 0)
}

type samples chan<- prometheus.Metric

const namespace = "lispms_"

func (out samples) gauge(name, help string, value int) {
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc(namespace+name, help, nil, nil), prometheus.GaugeValue, float64(value))
}

func (out samples) counter(name, help string, value uint64) {
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc(namespace+name, help, nil, nil), prometheus.CounterValue, float64(value))
}

// labelled returns a function that sends the series of a counter with one label.
func (out samples) labelled(name, help, label string) func(string, uint64) {
	desc := prometheus.NewDesc(namespace+name, help, []string{label}, nil)
	return func(labelValue string, value uint64) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labelValue)
	}
}

// each sends counts that are indexed by an enumeration, from its value first on.
func each[Label interface {
	~uint8
	fmt.Stringer
}](send func(string, uint64), counts []uint64, first int) {
	for i := first; i < len(counts); i++ {
		send(Label(i).String(), counts[i])
	}
}
