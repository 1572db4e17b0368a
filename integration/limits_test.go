package integration

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// serveLimited runs a server that must stay small, whatever it is sent.
func serveLimited(t *testing.T, config string) *mapServer {
	t.Helper()
	t.Parallel()
	return serve(t, config).capped(128 * mebibyte)
}

// wantCounted waits until the series of a metric with this reason is exactly want.
func (s *mapServer) wantCounted(want int, metric, reason string) {
	s.t.Helper()
	series := fmt.Sprintf("lispms_%s{reason=%q}", metric, reason)
	eventually(s.t, s.reaches(want, series))
	if got := int(s.metric(series)); got != want {
		s.t.Errorf("%s is %d, want %d", series, got, want)
	}
}

func (r *router) asksForSession() (offered bool) {
	r.t.Helper()
	m := r.mapRegister(0, "10.255.255.255")
	m.Reliable = true
	return r.registerUDP(m).Reliable
}

func TestLimitSessions(t *testing.T) {
	s := serveLimited(t, "limits: {sessions: 2}")
	first, second, third := s.router(1).connect(), s.router(2).connect(), s.router(3)
	third.asksForSession()
	third.dial()
	third.wantClosed()
	s.wantCounted(1, "drops_total", "too_many_sessions")
	s.waitFor("limits.sessions is reached")
	wantContains(t, s.get("/api/v1/refusals"), "limits.sessions")
	third.registerUDP(third.mapRegister(1440, "10.1.0.3"))
	first.register("10.1.0.1")

	second.tcp.Close()
	eventually(t, s.equals(1, "sessions"))
	third.connect().register("10.1.0.3")
}

func TestLimitAdmissions(t *testing.T) {
	s := serveLimited(t, "limits: {admissions: 2}\ntimers: {admission: 10m}")
	first, third := s.routerAt("127.0.0.2", 1), s.router(3)
	if !first.asksForSession() || !s.router(2).asksForSession() || third.asksForSession() {
		t.Fatal("want a session offered to the first two ETRs alone")
	}
	eventually(t, s.reaches(1, "too_many_admissions"))
	s.waitFor("limits.admissions is reached")
	first.dial()
	first.wantFrame(wire.FrameRefresh)
	third.connect()
}

// locatorsOf gives m's record count locators, each nested in so many AFI lists.
func locatorsOf(m *wire.MapRegister, count, depth int) *wire.MapRegister {
	m.Records[0].Locators = nil
	for n := range count {
		addr := wire.IPAddr(locatorOf(n))
		for range depth {
			addr = append(wire.Addr{0x40, 0x03, 0, 0, 1, 0, 0, byte(len(addr))}, addr...)
		}
		m.Records[0].Locators = m.Records[0].Locators.Append(wire.Locator{Addr: addr, Priority: 1, Reachable: true})
	}
	return m
}

func TestLimitsOfTheTable(t *testing.T) {
	t.Parallel()
	// Each case makes its nth Registration, of which only the third is too much.
	for _, c := range []struct {
		limits, reason, words string
		etrs                  int
		message               func(r *router, n int) *wire.MapRegister
	}{
		{"prefixes-per-site: 2", "site_full", "limits.prefixes-per-site", 3, registersHost},
		{"prefixes-per-etr: 2", "etr_full", "limits.prefixes-per-etr", 1, registersHost},
		{"registrants-per-prefix: 2", "prefix_full", "limits.registrants-per-prefix", 3, func(r *router, _ int) *wire.MapRegister { return registersHost(r, 0) }},
		{"locators: 2", "too_many_locators", "limits.locators", 1, func(r *router, n int) *wire.MapRegister { return locatorsOf(registersHost(r, n), n+1, 0) }},
		{"locators: 255", "too_many_locators", "1,000 bytes", 1, func(r *router, n int) *wire.MapRegister { return locatorsOf(registersHost(r, n), 82+n, 0) }},
		{"locators: 2", "too_many_locators", "limits.locators", 3, func(r *router, _ int) *wire.MapRegister {
			m := registersHost(r, 0)
			m.Merge = true
			return m
		}},
	} {
		t.Run(c.limits, func(t *testing.T) {
			s := serveLimited(t, "limits: {"+c.limits+"}")
			var r *router
			for n, want := range []wire.FrameType{wire.FrameAck, wire.FrameAck, wire.FrameRejection} {
				if n < c.etrs {
					r = s.router(n + 1).connect()
				}
				m := c.message(r, n)
				m.WantNotify = false
				r.write(r.registration(m))
				r.wantFrame(want)
			}
			r.send(c.message(r, 2).Append(nil, r.key))
			s.wantCounted(2, "records_refused_total", c.reason)
			eventually(t, s.equals(2, "registrations"))
			s.waitFor(c.reason, c.words)
			wantContains(t, s.get("/api/v1/refusals"), c.words)
		})
	}
}

func registersHost(r *router, n int) *wire.MapRegister {
	return r.mapRegister(1440, hostNumber(n).String())
}

func TestLimitNestingAndDatagramSize(t *testing.T) {
	const maxNesting = 4
	s := serveLimited(t, "")
	r := s.router(1).connect()
	r.registerUDP(locatorsOf(registersHost(r, 0), 1, maxNesting))
	tooDeep := locatorsOf(registersHost(r, 1), 1, maxNesting+1)
	r.send(tooDeep.Append(nil, r.key))
	s.wantCounted(1, "drops_total", "malformed")
	s.waitFor("malformed", "nest")
	r.write(r.registration(tooDeep))
	r.wantFrame(wire.FrameError)
	s.wantCounted(1, "drops_total", "malformed_frame")

	tooLong := locatorsOf(registersHost(r, 2), 3, 0)
	for len(tooLong.Records) < 200 {
		tooLong.Records = append(tooLong.Records, tooLong.Records[0])
	}
	r.send(tooLong.Append(nil, r.key))
	s.wantCounted(2, "drops_total", "malformed")
	eventually(t, s.equals(1, "registrations"))
}

func TestLimitReplyRate(t *testing.T) {
	t.Parallel()
	const limit, requests = 5, 100
	s := serveOverVeth(t, fmt.Sprintf("limits: {reply-rate: %d}", limit))
	s.capped(128 * mebibyte)
	for range requests {
		s.local.resolve("10.1.0.7")
	}
	s.wantCounted(0, "drops_total", "reply_rate")

	var far *router
	s.far.Do(func() { far = s.routerAt("192.0.2.2", 2) })
	before, began := s.metric("lispms_map_request_answers_total"), time.Now()
	for range requests {
		if _, err := far.udp.WriteToUDPAddrPort(far.mapRequest("10.1.0.7").Append(nil), netip.MustParseAddrPort(remoteServer)); err != nil {
			t.Fatal(err)
		}
	}
	var answered int
	eventually(t, func() error {
		answered = int(s.metric("lispms_map_request_answers_total") - before)
		return s.reaches(requests-answered, `"reply_rate"`)()
	})
	if most := limit * (2 + int(time.Since(began).Seconds())); answered < limit || answered > most {
		t.Errorf("%d requests were answered, want %d to %d", answered, limit, most)
	}
	s.waitFor("limits.reply-rate", "192.0.2.2")
}

// deaf makes the kernel hold little of what the router does not read.
func (r *router) deaf() *router {
	_ = r.tcp.(*net.TCPConn).SetReadBuffer(4096)
	return r
}

func TestLimitQueuedBytes(t *testing.T) {
	s := serveLimited(t, "limits: {queued-bytes: 256KiB}")
	covering, busy := s.router(1).connect().deaf(), s.router(2).connect()
	covering.register(allHosts)
	busy.discard()
	var moves []byte
	for n := range 2000 {
		moves = append(moves, busy.registration(locatorsOf(registersHost(busy, 0), 31+n%2, 0))...)
	}
	eventually(t, func() error {
		busy.write(moves)
		return s.reaches(1, "lispms_sessions_closed_total", "backlog")()
	})
	s.waitFor("session down", "too many bytes queued")
	eventually(t, s.equals(1, "sessions"))
	if got := busy.resolve("10.200.0.1"); !strings.HasSuffix(got, " "+covering.rloc) {
		t.Errorf("the closed session's prefix resolves to %s", got)
	}
}

func TestLimitsOfHistoryAndOfNoticesOverUDP(t *testing.T) {
	s := serveLimited(t, "limits: {history: 16384}")
	const hosts = 40_000
	covering, busy := s.router(1), s.router(2).connect()
	covering.registerUDP(covering.mapRegister(1440, allHosts))
	began := time.Now()
	busy.discard()
	busy.write(busy.registrations(0, hosts))
	eventually(t, s.equals(hosts+1, "prefixes"))
	if got := s.total("history"); got != 16384 {
		t.Errorf("the history has %d changes", got)
	}
	told, unsent := s.metric("lispms_etr_notifications_total"), s.metric("lispms_etr_notifications_dropped_total", "unsent")
	if most := 2000 * (1 + time.Since(began).Seconds()); told > most || told+unsent != hosts {
		t.Errorf("of %d changes %v were told and %v counted as unsent; want at most %.0f told", hosts, told, unsent, most)
	}
}

func TestLimitRefusalsKeptForOnePeer(t *testing.T) {
	s := serveLimited(t, "")
	quiet, noisy := s.routerAt("127.0.0.2", 1), s.router(2)
	quiet.send(quiet.mapRegister(1440, "172.16.0.1").Append(nil, quiet.key))
	for n := range 100 {
		noisy.send(noisy.mapRegister(1440, fmt.Sprintf("172.17.0.%d", n)).Append(nil, noisy.key))
	}
	s.wantCounted(101, "records_refused_total", "outside_sites")
	s.waitForTotal("refusals", 16+1)
	wantContains(t, s.get("/api/v1/refusals"), "172.16.0.1")
}

func TestLimitRememberedNonces(t *testing.T) {
	if !*full {
		t.Skip("runs with -full")
	}
	const limit = 1 << 18
	s := serve(t, "sites: [{name: a, check-nonce: true, keys: [{secret: "+siteSecret+"}], prefixes: [{prefix: 10.0.0.0/8, more-specifics: true}]}]").capped(256 * mebibyte)
	r := s.router(1)
	send := func(n int) {
		m := r.mapRegister(0, "10.1.0.7")
		m.WantNotify, m.Identity = false, identityNumber(n)
		r.send(m.Append(nil, r.key))
	}
	for n := range limit {
		if send(n); (n+1)%4096 == 0 {
			eventually(t, s.reaches(n+1, "lispms_map_registers_total"))
		}
	}
	send(0)
	send(limit)
	s.wantCounted(1, "records_refused_total", "too_many_nonces")
}

func identityNumber(n int) wire.Identity {
	return wire.Identity{XTRID: wire.XTRID{0: 2, 13: byte(n >> 16), 14: byte(n >> 8), 15: byte(n)}}
}
