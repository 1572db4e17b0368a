package integration

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

var kills = flag.Int("kills", 10, "how often the crash loop kills the server")

const (
	churnHosts   = 200
	churnETRs    = 4 // The last has no session.
	settledHosts = 20_000
	// tallyHost is registered after every change, so the table says how far it got.
	tallyHost = churnHosts
)

func churnEID(host int) string { return fmt.Sprintf("10.1.0.%d", host) }

// churnStep is a registration or withdrawal. Its number is in its locator.
type churnStep struct {
	number, host, etr int
	withdraws         bool
	acknowledged      time.Time
}

func stepLocator(number int) string {
	return netip.AddrFrom4([4]byte{100, byte(number >> 16), byte(number >> 8), byte(number)}).String()
}

// churnModel holds the registrations of each host, the winner last.
type churnModel [churnHosts + 1][]churnStep

func (m *churnModel) apply(step churnStep) {
	m[step.host] = slices.DeleteFunc(slices.Clone(m[step.host]), func(s churnStep) bool { return s.etr == step.etr })
	if !step.withdraws {
		m[step.host] = append(m[step.host], step)
	}
}

// mappings returns the winners' locators by EID.
func (m *churnModel) mappings() map[string]string {
	mappings := map[string]string{}
	for host, rivals := range m {
		if len(rivals) > 0 {
			mappings[churnEID(host)] = stepLocator(rivals[len(rivals)-1].number)
		}
	}
	return mappings
}

// crashLoop moves hosts between ETRs, and knows what each restart must bring back.
type crashLoop struct {
	t      *testing.T
	random *rand.Rand
	stored churnModel  // as of the last start
	steps  []churnStep // since then
	count  int
	erased map[string]bool // the locators of the steps that crashes lost
	oldest time.Duration   // of those, at the kill
}

// churn goes on until the server dies, at a random moment, which it returns.
func (c *crashLoop) churn(s *mapServer) time.Time {
	var routers [churnETRs]*router
	for i := range routers {
		if routers[i] = s.router(1 + i); i < churnETRs-1 {
			routers[i].connect()
		}
	}
	killed := make(chan time.Time, 1)
	time.AfterFunc(time.Duration(c.random.Int64N(int64(1600*time.Millisecond))), func() {
		at := time.Now()
		s.kill()
		for _, r := range routers {
			r.udp.Close()
		}
		killed <- at
	})
	for model, alive := c.stored, true; alive; {
		alive = c.burst(&model, routers[:]) == nil
	}
	return <-killed
}

// burst has one ETR make some changes, each of which alters a mapping.
func (c *crashLoop) burst(model *churnModel, routers []*router) error {
	etr := c.random.IntN(churnETRs)
	r, first := routers[etr], len(c.steps)
	var frames []byte
	var records []wire.Record
	for range 1 + c.random.IntN(15) {
		host := c.random.IntN(churnHosts)
		rivals := model[host]
		owns := len(rivals) > 0 && rivals[len(rivals)-1].etr == etr
		for _, step := range []churnStep{{host: host, withdraws: owns}, {host: tallyHost}} {
			c.count++
			step.number, step.etr = c.count, etr
			model.apply(step)
			c.steps, r.rloc = append(c.steps, step), stepLocator(step.number)
			m := r.mapRegister(1440, churnEID(step.host))
			if m.WantNotify = false; step.withdraws {
				m.Records[0].TTL = 0
			}
			frames, records = append(frames, r.registration(m)...), append(records, m.Records...)
		}
	}
	var err error
	if r.tcp != nil {
		err = sendFrames(r, frames, len(records))
	} else {
		err = sendRecords(r, records)
	}
	for i := first; i < len(c.steps) && err == nil; i++ {
		c.steps[i].acknowledged = time.Now()
	}
	return err
}

func sendFrames(r *router, frames []byte, count int) error {
	_, err := r.tcp.Write(frames)
	for err == nil && count > 0 {
		var b []byte
		var frame wire.Frame
		if b, err = r.readFrame(); err == nil {
			if _, err = frame.Parse(b); frame.Type == wire.FrameAck {
				count--
			}
		}
	}
	return err
}

// sendRecords sends one Map-Register, once: a repeat would be other changes.
func sendRecords(r *router, records []wire.Record) error {
	m, b := r.mapRegister(0), make([]byte, 2048)
	m.Records = records
	_, err := r.udp.WriteToUDPAddrPort(m.Append(nil, r.key), r.server.udp)
	for err == nil {
		var n int
		var notify wire.MapNotify
		if n, err = r.udp.Read(b); err == nil && notify.Parse(b[:n]) == nil && notify.Nonce == m.Nonce {
			break
		}
	}
	return err
}

// check wants the table to be that of some moment in the second before the kill.
func (c *crashLoop) check(s *mapServer, killed time.Time) {
	r, got := s.router(100), map[string]string{}
	defer r.udp.Close()
	for host := range c.stored {
		var prefix, locator string
		if _, _ = fmt.Sscan(r.resolve(churnEID(host)), &prefix, &locator); strings.HasPrefix(locator, "100.") {
			got[churnEID(host)] = locator
		}
	}
	kept := 1 + slices.IndexFunc(c.steps, func(s churnStep) bool { return stepLocator(s.number) == got[churnEID(tallyHost)] })
	for _, step := range c.steps[:kept] {
		c.stored.apply(step)
	}
	if kept < len(c.steps) && !maps.Equal(got, c.stored.mappings()) {
		c.stored.apply(c.steps[kept]) // The one whose tally was lost.
		kept++
	}
	if want := c.stored.mappings(); !maps.Equal(got, want) {
		c.t.Fatalf("the table is that of no moment:\n%v\nafter %d of %d steps it was\n%v", got, kept, len(c.steps), want)
	}
	for _, step := range c.steps[kept:] {
		if c.erased[stepLocator(step.number)] = true; !step.acknowledged.IsZero() {
			c.oldest = max(c.oldest, killed.Sub(step.acknowledged))
		}
	}
	if c.steps = nil; c.oldest > time.Second {
		c.t.Fatalf("lost a change that was acknowledged %s before the kill", c.oldest)
	}
	// The count shows the losers and the settled hosts too.
	want := settledHosts + 1
	for _, rivals := range c.stored {
		want += len(rivals)
	}
	wantContains(c.t, s.waitFor("state loaded"), fmt.Sprintf(`"registrations":%d,"subscriptions":1,`, want))
}

// faithfulSubscriber subscribes once, and never renews.
type faithfulSubscriber struct {
	mu    sync.Mutex
	cache map[string]string
}

func subscribeOnce(t *testing.T, s *mapServer, prefix string) *faithfulSubscriber {
	f, r, key := &faithfulSubscriber{cache: map[string]string{}}, s.router(101), wire.NewKey([]byte(pubsubSecret))
	request := r.mapRequest(prefix)
	request.HasIdentity, request.Identity, request.Queries[0].Subscribe = true, r.identity, true
	r.send(request.Append(nil))
	var reading sync.WaitGroup
	t.Cleanup(func() {
		r.udp.Close()
		reading.Wait()
	})
	reading.Go(func() {
		var last uint64
		var server netip.AddrPort
		for b := make([]byte, 2048); ; {
			n, from, err := r.udp.ReadFromUDPAddrPort(b)
			var m wire.MapNotify
			if err != nil {
				return
			} else if m.Parse(b[:n]) != nil || !m.Verify(key) {
				continue
			}
			// One process's datagrams may overtake each other, by a window at most.
			if m.Nonce <= last && (from != server || last-m.Nonce > 1<<22) {
				t.Errorf("nonce %d came after %d", m.Nonce, last)
			}
			if m.Nonce <= last {
				continue
			}
			last, server = m.Nonce, from
			f.take(m.Records)
			m.Ack = true
			_, _ = r.udp.WriteToUDPAddrPort(m.Append(nil, key), from)
		}
	})
	return f
}

func (f *faithfulSubscriber) take(records []wire.Record) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, record := range records {
		if eid := record.EID.IP().Addr().String(); record.TTL == 0 {
			delete(f.cache, eid)
		} else if record.EID.IsHost() {
			f.cache[eid] = record.Locators.Strings()[0]
		}
	}
}

// agrees excuses only the hosts that a crash has erased altogether.
func (f *faithfulSubscriber) agrees(want map[string]string, erased map[string]bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for host := range churnHosts + 1 {
		if eid := churnEID(host); f.cache[eid] != want[eid] && (want[eid] != "" || !erased[f.cache[eid]]) {
			return fmt.Errorf("the subscriber has %s at %q, want %q", eid, f.cache[eid], want[eid])
		}
	}
	return nil
}

func TestRestart_CrashLoop(t *testing.T) {
	t.Parallel()
	seed := rand.Uint64()
	c := &crashLoop{t: t, random: rand.New(rand.NewPCG(seed, 0)), erased: map[string]bool{}}
	config := stateIn(t.TempDir())
	s := serve(t, config)
	settled := s.router(50).connect()
	settled.register("10.1.0.0/16")
	for n := range settledHosts {
		settled.register(fmt.Sprintf("10.2.%d.%d", n>>8, n&255))
	}
	subscriber := subscribeOnce(t, s, "10.1.0.0/16")
	s.waitForTotal("subscriptions", 1)
	s.stop()

	s = serve(t, config)
	var atStart int
	for range *kills {
		killed := c.churn(s)
		if c.random.IntN(3) == 0 {
			atStart++
			loading := start(t, "serve", "--config", s.config)
			time.Sleep(time.Duration(c.random.Int64N(int64(80 * time.Millisecond))))
			loading.kill()
		}
		s = serve(t, config)
		c.check(s, killed)
		eventually(t, func() error { return subscriber.agrees(c.stored.mappings(), c.erased) })
		if complaints := s.lines(`"level":"error"`); len(complaints) > 0 || t.Failed() {
			t.Fatalf("seed %d: %v", seed, complaints)
		}
	}
	t.Logf("%d kills under churn and %d around the start; %d changes, of which the oldest lost was %s old",
		*kills, atStart, c.count, c.oldest.Round(time.Millisecond))
}
