package store

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	siteSecret, pubsubSecret = "s3cret", "pub5ub"
	lifetime                 = 3 * time.Minute
)

func testConfig() mapserver.Config {
	site := registration.Site{Name: "campus", Keys: []registration.Key{{Secret: siteSecret}}}
	for _, prefix := range []wire.EID{
		wire.MustParseEID("10.0.0.0/8"), wire.MustParseEID("2001:db8::/32").WithInstance(4099), wire.MACEID(8188, [6]byte{}).Truncate(0),
	} {
		site.Prefixes = append(site.Prefixes, registration.SitePrefix{Prefix: prefix, MoreSpecifics: true})
	}
	return mapserver.Config{
		Registration: registration.DefaultConfig(site),
		PubSub: pubsub.Config{
			Key: pubsub.Key{Secret: pubsubSecret}, Retransmit: time.Second, GiveUp: time.Hour, MTU: 1500,
			Limits: pubsub.Limits{Subscriptions: 1 << 20, PerXTR: 1 << 20, Pending: 1 << 20, Rate: 1 << 20, Removals: 1 << 16},
		},
		MTU: 1500,
	}
}

// rig is a server with a store, on a virtual clock and network.
type rig struct {
	t      testing.TB
	dir    string
	now    time.Time
	config mapserver.Config
	key    *wire.Key
	nonce  uint64

	core   *mapserver.Core
	store  *Store
	cancel context.CancelFunc
	log    bytes.Buffer
	sent   []transport.Datagram
}

// newRig returns one that has yet to start.
func newRig(t testing.TB) *rig {
	r := &rig{t: t, dir: filepath.Join(t.TempDir(), "state"), now: time.Now(), config: testConfig(), key: wire.NewKey([]byte(siteSecret))}
	t.Cleanup(r.crash)
	return r
}

func (r *rig) Send(to netip.AddrPort, _ netip.Addr, datagram []byte) {
	r.sent = append(r.sent, transport.Datagram{Remote: to, Data: slices.Clone(datagram)})
}
func (*rig) Reaches(netip.Addr) bool    { return true }
func (*rig) IsOurs(netip.AddrPort) bool { return false }
func (*rig) Read(f func())              { f() }

func (r *rig) Update(f func(time.Time)) {
	f(r.now)
	r.core.Advance(r.now)
}

func (r *rig) newCore() {
	r.sent = nil
	r.log.Reset()
	r.core = mapserver.New(r.now, r.config, r, rand.New(rand.NewPCG(1, 2)), zerolog.Nop())
}

func (r *rig) open() (err error) {
	r.newCore()
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(context.Background())
	if r.store, err = Open(ctx, r.now, r.dir, r.core, zerolog.New(&r.log)); err == nil {
		r.store.Hold(r.now)
	}
	return err
}

func (r *rig) start() *rig {
	r.t.Helper()
	if err := r.open(); err != nil {
		r.t.Fatal(err)
	}
	return r
}

// crash writes nothing more.
func (r *rig) crash() {
	if r.store != nil {
		r.store.release()
		r.store = nil
	}
}

// stop is SIGTERM, which closes the sessions before the store.
func (r *rig) stop(sessions ...*etr) {
	r.cancel()
	for _, e := range sessions {
		e.disconnect()
	}
	r.store.Close(r.now)
	r.store = nil
}

// settle does all that is due.
func (r *rig) settle() {
	for next := r.now; !next.IsZero() && !next.After(r.now); {
		next = r.core.Advance(r.now)
	}
}

// pass lets time go by, and then gives the store a turn.
func (r *rig) pass(d time.Duration) {
	r.now = r.now.Add(d)
	r.settle()
	r.store.step(r.now, r)
}

func (r *rig) commit() { r.pass(commitEvery) }

func (r *rig) path() string { return filepath.Join(r.dir, fileName) }

func (r *rig) readFile() []byte {
	r.t.Helper()
	data, err := os.ReadFile(r.path())
	must(r.t, err)
	return data
}

func (r *rig) writeFile(data []byte) {
	r.t.Helper()
	must(r.t, os.MkdirAll(r.dir, 0o700))
	must(r.t, os.WriteFile(r.path(), data, 0o600))
}

// dump lists every registration with all that is stored of it, the winners first.
func (r *rig) dump() (lines []string) {
	for eid := range r.core.Table.From(wire.EID{}) {
		for _, reg := range r.core.Table.Registrations(nil, eid) {
			lines = append(lines, fmt.Sprintf("%v %+v %d %x", eid, reg.ETR.Saved(), reg.Stamp, reg.Claim.Binary()))
		}
	}
	return lines
}

func (r *rig) wantTable(want []string) {
	r.t.Helper()
	got := r.dump()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			r.t.Fatalf("registration %d is\n%s\nwant\n%s", i, got[i], want[i])
		}
	}
	if len(got) != len(want) {
		r.t.Fatalf("the table has %d registrations, want %d", len(got), len(want))
	}
}

// wantAt wants an EID at the locator of ETR n, or with 0 nowhere.
func (r *rig) wantAt(eid wire.EID, n int) {
	r.t.Helper()
	var got, want []string
	if claim := r.core.Table.Get(eid); claim != nil {
		got = claim.Locators.Strings()
	}
	if n != 0 {
		want = []string{r.etr(n).addr.Addr().String()}
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("%v is at %v, want %v", eid, got, want)
	}
}

func (r *rig) wantLog(part string) {
	r.t.Helper()
	if !strings.Contains(r.log.String(), part) {
		r.t.Fatalf("no %q in the log:\n%s", part, &r.log)
	}
}

func (r *rig) metric(name string) (sum float64) {
	r.t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(r.store)
	families, err := registry.Gather()
	must(r.t, err)
	for _, family := range families {
		if family.GetName() == "lispms_store_"+name {
			for _, m := range family.Metric {
				sum += m.GetGauge().GetValue() + m.GetCounter().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
			return sum
		}
	}
	r.t.Fatalf("no metric %s", name)
	return 0
}

func (r *rig) wantMetric(name string, want float64) {
	r.t.Helper()
	if got := r.metric(name); got != want {
		r.t.Fatalf("%s is %v, want %v", name, got, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func host(n int) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32))
}

// etr registers over UDP, or on its session once it has one.
type etr struct {
	*rig
	addr     netip.AddrPort
	identity wire.Identity
	useTTL   bool
	session  *registration.Session
}

// etr returns the ETR at 192.0.2.n, for a small n. Multiples of 4 have no xTR-ID.
func (r *rig) etr(n int) *etr {
	e := &etr{rig: r, addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, byte(2 + n>>8), byte(n)}), 4342)}
	if n%4 != 0 {
		e.identity = wire.Identity{XTRID: wire.XTRID{14: byte(n >> 8), 15: byte(n)}, SiteID: uint64(n)}
	}
	return e
}

type deafLink struct{}

func (deafLink) Send(wire.FrameType, []byte) {}
func (deafLink) Close(error)                 {}

func (e *etr) connect() *etr {
	e.session = e.core.Table.Open(e.now, deafLink{}, e.addr.Addr(), false)
	e.core.Table.Identify(e.now, e.session, e.identity)
	return e
}

func (e *etr) disconnect() {
	e.core.Table.Close(e.now, e.session)
	e.session = nil
}

func (e *etr) message(eid wire.EID, ttl uint32) []byte {
	e.nonce++
	m := wire.MapRegister{Proxy: true, UseTTL: e.useTTL}
	m.Nonce, m.Identity, m.HasIdentity = e.nonce, e.identity, !e.identity.XTRID.IsZero()
	locator := wire.Locator{Addr: wire.IPAddr(e.addr.Addr()), Priority: 1, Weight: 100, Reachable: true}
	m.Records = []wire.Record{{Prefix: wire.Prefix{EID: eid}, TTL: ttl, Locators: wire.Locators{}.Append(locator)}}
	return m.Append(nil, e.key)
}

func (e *etr) send(message []byte) {
	var m wire.MapRegister
	must(e.t, m.Parse(message))
	e.Update(func(now time.Time) {
		if e.session != nil {
			e.core.Table.Register(now, e.session, &m)
		} else {
			e.core.Table.RegisterUDP(now, &m, registration.Arrival{From: e.addr, Local: netip.AddrFrom4([4]byte{192, 0, 2, 254})}, func() bool { return false })
		}
	})
}

func (e *etr) register(eid wire.EID) { e.send(e.message(eid, 1440)) }
func (e *etr) withdraw(eid wire.EID) { e.send(e.message(eid, 0)) }

func (e *etr) registerHosts(from, to int) {
	for n := from; n < to; n++ {
		e.register(host(n))
	}
}

// subscriber keeps a cache, and fails the test if a nonce does not grow.
type subscriber struct {
	*rig
	addr  netip.AddrPort
	key   *wire.Key
	last  uint64
	cache map[wire.EID]string
}

func (r *rig) subscriber() *subscriber {
	return &subscriber{rig: r, addr: netip.MustParseAddrPort("198.51.100.1:4342"), key: wire.NewKey([]byte(pubsubSecret)), cache: map[wire.EID]string{}}
}

// subscribe asks for 10.0.0.0/8, which it registers first.
func (r *rig) subscribe() *subscriber {
	s, all := r.subscriber(), wire.MustParseEID("10.0.0.0/8")
	r.etr(99).connect().register(all)
	request := wire.MapRequest{
		Nonce: 1000, ITRRLOCs: []wire.Addr{wire.IPAddr(s.addr.Addr())}, HasIdentity: true, Identity: wire.Identity{XTRID: wire.XTRID{0: 1}},
		Queries: []wire.Query{{Prefix: wire.Prefix{EID: all}, Subscribe: true}},
	}
	r.core.Control(r.now, &transport.Datagram{Remote: s.addr, Data: request.Append(nil)})
	s.listen()
	return s
}

// listen acknowledges publications until no more come.
func (s *subscriber) listen() {
	s.t.Helper()
	for s.settle(); len(s.sent) > 0; s.settle() {
		sent := s.sent
		s.sent = nil
		for _, d := range sent {
			var m wire.MapNotify
			if d.Remote != s.addr {
				continue
			} else if m.Parse(d.Data) != nil || !m.Verify(s.key) || m.Nonce <= s.last {
				s.t.Fatalf("after nonce %d came %x", s.last, d.Data)
			}
			s.last = m.Nonce
			for _, record := range m.Records {
				if s.cache[record.EID] = strings.Join(record.Locators.Strings(), " "); record.TTL == 0 {
					delete(s.cache, record.EID)
				}
			}
			m.Ack = true
			s.core.Control(s.now, &transport.Datagram{Remote: s.addr, Data: m.Append(nil, s.key)})
		}
	}
}

// wantCurrent wants the cache to become the table.
func (s *subscriber) wantCurrent() {
	s.t.Helper()
	s.listen()
	count := 0
	for eid, claim := range s.core.Table.From(wire.EID{}) {
		if eid.Instance() != 0 {
			continue
		}
		if count++; s.cache[eid] != strings.Join(claim.Locators.Strings(), " ") {
			s.t.Fatalf("the subscriber has %v at %q, want %v", eid, s.cache[eid], claim.Locators.Strings())
		}
	}
	if len(s.cache) != count {
		s.t.Fatalf("the subscriber has %d prefixes, want %d", len(s.cache), count)
	}
}
