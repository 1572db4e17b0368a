package admin

import (
	"context"
	"encoding/json"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// bench is a core without sockets. It is its own Guard, Network and Link.
type bench struct {
	*API
	holds   []time.Duration
	between func() // runs after each Read, as other goroutines would
	frames  []wire.Frame
	ready   bool
}

func newBench(journal int) *bench {
	config := registration.DefaultConfig(registration.Site{
		Name: "campus", Keys: []registration.Key{{Secret: "s"}},
		Prefixes: []registration.SitePrefix{{Prefix: wire.MustParseEID("10.0.0.0/8"), MoreSpecifics: true}},
	})
	config.JournalSize = journal
	b := &bench{ready: true, between: func() {}}
	core := mapserver.New(time.Now(), mapserver.Config{
		Registration: config, OffersSessions: true, AdmitAuthenticated: true, AdmissionTime: time.Hour, MaxSessions: 1000, MaxAdmissions: 1,
	}, b, rand.New(rand.NewPCG(1, 1)), zerolog.Nop())
	b.API = New(Options{Core: core, Guard: b, Ready: func() bool { return b.ready }, KernelDrops: func() uint64 { return 0 }})
	return b
}

func (b *bench) Read(f func()) {
	start := time.Now()
	f()
	b.holds = append(b.holds, time.Since(start))
	b.between()
}

func (b *bench) Update(f func(time.Time))              { b.Read(func() { f(time.Now()) }) }
func (*bench) Send(netip.AddrPort, netip.Addr, []byte) {}
func (*bench) Reaches(netip.Addr) bool                 { return true }
func (*bench) IsOurs(netip.AddrPort) bool              { return false }

type link struct{ frames *[]wire.Frame }

func (l link) Send(t wire.FrameType, data []byte) {
	*l.frames = append(*l.frames, wire.Frame{Type: t, Data: slices.Clone(data)})
}
func (link) Close(error)          {}
func (link) Stats() session.Stats { return session.Stats{} }
func (link) RTT() time.Duration   { return 0 }

func host(n int) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32))
}

func peer(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}), wire.Port)
}

// register has an ETR register the hosts from first up to end. A TTL of 0 withdraws them.
func (b *bench) register(etr, first, end int, ttl uint32) {
	locators := wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(peer(etr).Addr()), Reachable: true})
	for first < end {
		var m wire.MapRegister
		for ; first < end && len(m.Records) < 40; first++ {
			m.Records = append(m.Records, wire.Record{Prefix: wire.Prefix{EID: host(first)}, TTL: ttl, Locators: locators})
		}
		b.core.Control(time.Now(), &transport.Datagram{Remote: peer(etr), Data: m.Append(nil, wire.NewKey([]byte("s")))})
	}
}

func (b *bench) connect(etr int) {
	b.register(etr, etr, etr+1, 1)
	b.core.Connect(time.Now(), link{&b.frames}, peer(etr), transport.TCP, false)
}

func (b *bench) request(operation string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(operation, " ")
	w := httptest.NewRecorder()
	b.ServeHTTP(w, httptest.NewRequest(method, "http://localhost"+path, nil))
	return w
}

func TestOnlyProbesAndMetricsAnswerUntilReady(t *testing.T) {
	b := newBench(16)
	b.ready = false
	AddView(b.API, "extra", func(context.Context) (int, error) { return 7, nil })
	for path, want := range map[string]int{"/healthz": 200, "/metrics": 200, "/": 200, "/readyz": 503, "/api/v1/sites": 503, "/api/v1/extra": 503} {
		if w := b.request("GET " + path); w.Code != want || len(b.holds) > 0 {
			t.Errorf("%s: got %d after %d holds, want %d", path, w.Code, len(b.holds), want)
		}
	}
	if b.ready = true; b.request("GET /readyz").Code != 200 || b.request("GET /api/v1/extra").Body.String() != "7\n" {
		t.Error("not served once ready")
	}
}

func TestLongWorkGoesInSlices(t *testing.T) {
	const size = 768
	b := newBench(size)
	for etr := range size {
		b.connect(etr)
	}
	for _, c := range []struct{ operation, want string }{
		{"GET /api/v1/registrations", `"total":768,`},
		{"GET /api/v1/registrations?site=none", `"total":0,`},
		{"GET /api/v1/registrations?etr=198.18.2.255", `"total":1,`},
		{"GET /api/v1/history?kind=moved", `"total":0,`},
		{"GET /api/v1/sessions?limit=1", `"total":768,`},
		{"GET /api/v1/explain?q=198.18.1.1", "has 1 registration"},
		{"POST /api/v1/refresh", `{"sessions":768}`},
		{"POST /api/v1/registrations/clear?all=true", `{"cleared":768}`},
	} {
		b.holds = nil
		if body := b.request(c.operation).Body.String(); !strings.Contains(body, c.want) || len(b.holds) < size/sliceSize {
			t.Errorf("%s: %d holds, %.200s", c.operation, len(b.holds), body)
		}
	}
}

// dump passes on every item of a listing of registrations.
func (b *bench) dump(t testing.TB, filter string, each func(Registration)) {
	for next := ""; ; {
		var page Listing[Registration]
		if err := json.Unmarshal(b.request("GET /api/v1/registrations?"+filter+"&cursor="+next).Body.Bytes(), &page); err != nil {
			t.Fatal(err)
		}
		for _, item := range page.Items {
			each(item)
		}
		if next = page.Next; next == "" {
			return
		}
	}
}

func TestADumpUnderChangeHasWhatStoodExactlyOnce(t *testing.T) {
	const size = 4000
	b, random := newBench(16), rand.New(rand.NewPCG(2, 2))
	b.register(1, 0, size, 1)
	b.between = func() {
		for range 200 {
			odd := random.IntN(size) | 1
			b.register(1, odd, odd+1, random.Uint32N(2))
		}
	}
	seen := map[wire.EID]int{}
	b.dump(t, "site=campus&limit=300", func(r Registration) { seen[r.EID]++ })
	for n := range size {
		if times := seen[host(n)]; times > 1 || times == 0 && n%2 == 0 {
			t.Fatalf("%s came %d times", host(n), times)
		}
	}
	if len(seen) == size {
		t.Error("the table did not change")
	}
}

func TestASlowFollowerIsToldWhatItMissed(t *testing.T) {
	b := newBench(16)
	f := follower{API: b.API, query: new(query)}
	b.register(1, 0, 100, 1)
	text, _ := f.read()
	var seqs []uint64
	var missed uint64
	_ = readEvents(strings.NewReader(string(text)), func(e Event) error {
		seqs = append(seqs, e.Seq)
		return nil
	}, func(g Gap) { missed = g.Missed })
	if missed != 84 || len(seqs) != 16 || seqs[0] != 85 || b.missedEvents.Load() != 84 {
		t.Errorf("missed %d, and then got %d", missed, seqs)
	}
}

func TestRT6_1_4_RefreshSendsEveryScope(t *testing.T) {
	b := newBench(16)
	b.connect(1)
	b.connect(2)
	eid := wire.MustParseEID
	for parameters, want := range map[string]wire.Refresh{
		"":                            {},
		"rejected=true":               {RejectedOnly: true},
		"instance=0":                  {Scope: wire.ScopeInstance},
		"instance=7":                  {Scope: wire.ScopeInstance, EID: wire.EID{}.WithInstance(7)},
		"instance=7&family=mac":       {Scope: wire.ScopeFamily, EID: eid("[7]any-mac")},
		"family=ipv6":                 {Scope: wire.ScopeFamily, EID: eid("::/0")},
		"prefix=10.1.0.0/16":          {Scope: wire.ScopeCovered, EID: eid("10.1.0.0/16")},
		"instance=7&eid=10.1.0.0/16":  {Scope: wire.ScopePrefix, EID: eid("[7]10.1.0.0/16")},
		"session=2&prefix=10.0.0.0/8": {Scope: wire.ScopeCovered, EID: eid("10.0.0.0/8")},
	} {
		b.frames = nil
		var got wire.Refresh
		if w := b.request("POST /api/v1/refresh?etr=198.18.0.2&" + parameters); w.Code != http.StatusOK || len(b.frames) != 1 {
			t.Errorf("%s: %s, and %d frames", parameters, w.Body, len(b.frames))
		} else if err := got.Parse(b.frames[0].Data); err != nil || got != want || b.frames[0].Type != wire.FrameRefresh {
			t.Errorf("%s: got %+v, %v", parameters, got, err)
		}
	}
}

func TestClearLeavesOtherRegistrants(t *testing.T) {
	b := newBench(16)
	b.register(1, 0, 2, 1)
	b.register(2, 0, 2, 1)
	body := b.request("POST /api/v1/registrations/clear?eid=10.0.0.1&etr=198.18.0.2").Body.String()
	var winners []netip.Addr
	b.dump(t, "", func(r Registration) { winners = append(winners, r.Peer) })
	if body != `{"cleared":1}`+"\n" || !slices.Equal(winners, []netip.Addr{peer(2).Addr(), peer(1).Addr()}) {
		t.Errorf("got %s, and then %s", body, winners)
	}
}

// BenchmarkMillion reports how long a dump holds the lock at a time.
func BenchmarkMillion(b *testing.B) {
	core := newBench(16)
	for etr := range 1000 {
		core.register(etr, 1000*etr, 1000*(etr+1), 1)
	}
	for name, filter := range map[string]string{"dump": "limit=10000", "no-match": "etr=192.0.2.1"} {
		b.Run(name, func(b *testing.B) {
			core.holds = nil
			for b.Loop() {
				core.dump(b, filter, func(Registration) {})
			}
			slices.Sort(core.holds)
			b.ReportMetric(float64(core.holds[len(core.holds)/2].Microseconds()), "µs-median-hold")
			b.ReportMetric(float64(core.holds[len(core.holds)*99/100].Microseconds()), "µs-p99-hold")
		})
	}
}
