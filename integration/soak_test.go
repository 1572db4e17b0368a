package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

var soakTime = flag.Duration("soak", 0, "run TestSoak for so long, with 50,000 hosts")

// churn moves hosts between ETRs. Some leave for good and new ones come, so
// that whatever the server keeps of a departed host adds up.
type churn struct {
	t      *testing.T
	random *rand.Rand
	etrs   []*xtr.ETR
	hosts  []int
	next   int // the first host number that was never used
	truth  placement
}

func (c *churn) step() {
	i, to := c.random.IntN(len(c.hosts)), c.random.IntN(len(c.etrs))
	old, from := c.hosts[i], c.truth[c.hosts[i]]
	if c.random.IntN(4) == 0 {
		delete(c.truth, old)
		c.hosts[i], c.next = c.next, c.next+1
	}
	c.etrs[from].Remove(hostNumber(old))
	if err := c.etrs[to].Add(hostNumber(c.hosts[i])); err != nil {
		c.t.Fatal(err)
	}
	c.truth[c.hosts[i]] = to
}

func TestSoak(t *testing.T) {
	t.Parallel()
	const etrs, sessions, ticksPerSecond, movesPerTick, requestsPerTick, samples = 30, 24, 10, 30, 30, 20
	hosts, duration := 1500, 3*time.Second
	if *soakTime > 0 {
		hosts, duration = 50_000, *soakTime
	}
	s := serve(t, fmt.Sprintf("listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0, quic: 127.0.0.1:0}\nstate: {dir: %q}", t.TempDir())).capped(256 * mebibyte)
	began := time.Now()
	c := &churn{t: t, random: rand.New(rand.NewPCG(1, 1)), next: hosts, truth: placement{}}
	for n := range etrs {
		var own []wire.EID
		for host := n; host < hosts; host += etrs {
			own, c.hosts, c.truth[host] = append(own, hostNumber(host)), append(c.hosts, host), n
		}
		c.etrs = append(c.etrs, s.embeddedETR(n, [...]xtr.Transport{xtr.TCP, xtr.QUIC, xtr.TCP, xtr.QUIC, xtr.UDP}[n%5], own...))
	}
	caches, asker := []cache{s.subscribe(allHosts), s.subscribe(allHosts), s.subscribe(allHosts)}, s.router(1)
	eventually(t, s.equals(sessions, "sessions"))
	eventually(t, func() error { return c.truth.inCache(caches[0]) })

	var history []footprint
	ticks, tick := int(duration*ticksPerSecond/time.Second), time.Tick(time.Second/ticksPerSecond)
	for n := 1; n <= ticks; n++ {
		<-tick
		for range movesPerTick {
			c.step()
		}
		for range requestsPerTick {
			asker.resolve(hostNumber(c.random.IntN(c.next)).String())
		}
		if n%(2*ticksPerSecond) == 0 {
			if status := s.post("sessions/clear?etr=" + loopbackOf(c.random.IntN(etrs)).String()); status >= http.StatusInternalServerError {
				t.Fatalf("clearing a session: status %d", status)
			}
		}
		if n%(30*ticksPerSecond) == ticksPerSecond {
			caches[2].stop()
			caches[2] = s.subscribe(allHosts)
		}
		if n*samples/ticks > len(history) {
			history = append(history, s.footprint())
			t.Logf("%s: %s, store %.0f KiB", time.Since(began).Round(time.Second), history[len(history)-1], s.metric("lispms_store_size_bytes")/1024)
		}
	}

	eventually(t, s.equals(sessions, "sessions"))
	eventually(t, func() error { return c.truth.inTable(asker) })
	eventually(t, s.equals(hosts, "registrations"))
	for _, cache := range caches {
		eventually(t, func() error { return c.truth.inCache(cache) })
	}
	// The first quarter fills the journal and the store's file.
	if err := peakOf(history[samples*3/4:]).exceeds(peakOf(history[samples/4 : samples/2])); err != nil {
		t.Error(err)
	}
	t.Logf("%.0f changes, %.0f requests, %.0f sessions cleared, %.0f checkpoints, %.0f s of CPU", s.metric("lispms_changes_total"), s.metric("lispms_map_requests_total"),
		s.metric("lispms_sessions_closed_total", "cleared"), s.metric("lispms_store_checkpoints_total"), s.metric("process_cpu_seconds_total"))
	s.wantSmallLog(110, began)
}

func peakOf(history []footprint) (peak footprint) {
	for _, f := range history {
		peak = footprint{max(peak.resident, f.resident), max(peak.goroutines, f.goroutines), max(peak.descriptors, f.descriptors)}
	}
	return peak
}
