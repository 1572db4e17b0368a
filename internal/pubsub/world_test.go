package pubsub

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

const (
	sharedSecret   = "pub5ub"
	wrappingSecret = "wrap"
)

var (
	serverAddr = netip.MustParseAddrPort("192.0.2.1:4342")
	epoch      = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	eid        = wire.MustParseEID
)

func xtrID(n int) wire.XTRID { return wire.XTRID{0: 1, 14: byte(n >> 8), 15: byte(n)} }

func endpoint(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, byte(n >> 8), byte(n)}), 40000)
}

func host(n int) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32))
}

func testConfig() Config {
	return Config{
		Key: Key{Secret: sharedSecret}, Retransmit: 3 * time.Second, GiveUp: 15 * time.Minute,
		Wrapping: []Key{{Secret: wrappingSecret}},
		Limits:   Limits{Subscriptions: 100_000, PerXTR: 100_000, Pending: 20_000, Rate: 10_000, Removals: 100_000},
	}
}

type packet struct {
	at       time.Time
	from, to netip.AddrPort
	data     []byte
}

type node interface {
	Receive(now time.Time, datagram []byte, from netip.AddrPort)
	Advance(now time.Time) time.Time
}

// world is a Map-Server and its subscribers on a virtual clock and network.
type world struct {
	testing.TB
	now    time.Time
	random *rand.Rand
	cfg    Config
	table  *registration.Table
	*Publisher
	siteKey *wire.Key

	addr      netip.AddrPort
	nodes     []node
	listeners map[netip.AddrPort]node
	wire      []packet // by time of arrival

	loss, duplication float64
	delay, jitter     time.Duration
	filter            func(packet) (pass bool)
	sent              []packet // all that the server has sent
	refusal           Refusal  // of the last request
}

type unobserved struct{}

func (unobserved) Refused(registration.Refusal)                                       {}
func (unobserved) Conflict(time.Time, wire.EID, *registration.ETR, *registration.ETR) {}
func (unobserved) Send(netip.AddrPort, netip.Addr, []byte)                            {}
func (unobserved) Reaches(netip.Addr) bool                                            { return true }

func newWorld(t testing.TB, seed uint64, tune ...func(*Config)) *world {
	w := &world{
		TB: t, now: epoch, random: rand.New(rand.NewPCG(seed, 0)), cfg: testConfig(), addr: serverAddr,
		siteKey: wire.NewKey([]byte("site")), listeners: map[netip.AddrPort]node{}, delay: time.Millisecond,
	}
	for _, f := range tune {
		f(&w.cfg)
	}
	config := registration.DefaultConfig(registration.Site{
		Name: "campus", Keys: []registration.Key{{Secret: "site"}},
		Prefixes: []registration.SitePrefix{{Prefix: eid("10.0.0.0/8"), MoreSpecifics: true}},
	})
	config.JournalSize = 4096
	w.table = registration.NewTable(w.now, config, unobserved{}, unobserved{})
	w.restart()
	return w
}

// restart gives the server a Publisher that knows nothing.
func (w *world) restart() {
	w.Publisher = NewPublisher(w.now, w.cfg, w.table, w, w.random, zerolog.Nop())
}

func locatorsAt(place int) wire.Locators {
	addr := wire.IPAddr(netip.AddrFrom4([4]byte{203, 0, 113, byte(place)}))
	return wire.Locators{}.Append(wire.Locator{Addr: addr, Priority: 1, Weight: 100, Reachable: true})
}

func (w *world) registerRecord(record wire.Record, proxy bool) {
	m := wire.MapRegister{Proxy: proxy}
	m.Records = []wire.Record{record}
	if err := m.Parse(m.Append(nil, w.siteKey)); err != nil {
		w.Fatal(err)
	}
	w.table.RegisterUDP(w.now, &m, registration.Arrival{From: netip.MustParseAddrPort("203.0.113.1:4342")}, func() bool { return false })
}

// put maps a prefix to a place, or with place 0 withdraws it.
func (w *world) put(prefix wire.EID, place int) {
	w.registerRecord(wire.Record{Prefix: wire.Prefix{EID: prefix}, TTL: uint32(min(place, 1)) * 1440, Locators: locatorsAt(place)}, true)
}

// move is put, and lets the subscribers hear of it.
func (w *world) move(prefix wire.EID, place int) {
	w.put(prefix, place)
	w.run(10 * time.Millisecond)
}

func (w *world) fill(hosts, place int) {
	for i := range hosts {
		w.put(host(i+1), place)
		w.Advance(w.now)
	}
}

func (w *world) Reaches(addr netip.Addr) bool { return addr.Is4() }

func (w *world) Send(to netip.AddrPort, _ netip.Addr, datagram []byte) {
	w.sent = append(w.sent, packet{w.now, w.addr, to, bytes.Clone(datagram)})
	w.carry(w.addr, to, datagram)
}

func (w *world) carry(from, to netip.AddrPort, datagram []byte) {
	p := packet{w.now, from, to, bytes.Clone(datagram)}
	if w.filter != nil && !w.filter(p) || w.random.Float64() < w.loss {
		return
	}
	for again := true; again; again = w.random.Float64() < w.duplication {
		p.at = w.now.Add(w.delay + time.Duration(w.random.Int64N(int64(w.jitter)+1)))
		w.wire = slices.Insert(w.wire, sort.Search(len(w.wire), func(i int) bool { return w.wire[i].at.After(p.at) }), p)
	}
}

func (w *world) attach(addr netip.AddrPort, n node) {
	w.nodes, w.listeners[addr] = append(w.nodes, n), n
}

func (w *world) run(d time.Duration) {
	end := w.now.Add(d)
	for spins := 0; ; spins++ {
		if spins > 1e6 {
			w.Fatal("time stands still")
		}
		var next time.Time
		for _, n := range w.nodes {
			next = deadline.Earlier(next, n.Advance(w.now))
		}
		next = deadline.Earlier(next, w.Advance(w.now))
		if len(w.wire) > 0 {
			next = deadline.Earlier(next, w.wire[0].at)
		}
		if next.IsZero() || next.After(end) {
			w.now = end
			return
		}
		if next.After(w.now) {
			w.now, spins = next, 0
		}
		if len(w.wire) > 0 && !w.wire[0].at.After(w.now) {
			p := w.wire[0]
			if w.wire = w.wire[1:]; p.to == w.addr {
				w.serve(p)
			} else if n := w.listeners[p.to]; n != nil {
				n.Receive(w.now, p.data, p.from)
			}
		}
	}
}

// serve is as much of a Map-Server as subscribers need.
func (w *world) serve(p packet) {
	if wire.TypeOf(p.data) == wire.TypeMapNotifyAck {
		var ack wire.MapNotify
		w.must(ack.Parse(p.data))
		w.Ack(w.now, &ack, p.from)
		return
	}
	ecm := wire.ECM{Message: p.data, Source: p.from}
	if wire.TypeOf(p.data) == wire.TypeECM {
		w.must(ecm.Parse(p.data))
	}
	r := Request{Message: &wire.MapRequest{}, Source: p.from, Port: ecm.Source.Port(), Secured: ecm.HasSecurity}
	w.must(r.Message.Parse(ecm.Message))
	if r.Secured {
		var err error
		r.Wrapping = Key{Secret: wrappingSecret}
		if r.OTK, err = ecm.Security.Open(wire.NewKey([]byte(wrappingSecret)), r.Message.Nonce); err != nil {
			return
		}
	}
	plain := r.Message.Queries
	if plain[0].Subscribe {
		plain, w.refusal = w.Subscribe(w.now, &r)
	}
	if len(plain) == 0 {
		return
	}
	reply := wire.MapReply{Nonce: r.Message.Nonce}
	var prefixes []wire.Prefix
	for i := range plain {
		reply.Records, _ = w.table.Resolve(reply.Records, &plain[i].Prefix, 500)
	}
	for _, record := range reply.Records {
		prefixes = append(prefixes, record.Prefix)
	}
	datagram := reply.Append(nil)
	if r.Secured {
		authorization, key := ecm.Security.Authorize(r.OTK, prefixes, false)
		datagram = reply.AppendSigned(nil, &ecm.Security, authorization, key)
	}
	w.Send(netip.AddrPortFrom(r.Message.ITRRLOCs[0].IP(), r.Port), netip.Addr{}, datagram)
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) expect(got, want any, what string) {
	w.Helper()
	if g, x := fmt.Sprint(got), fmt.Sprint(want); g != x {
		w.Fatalf("%s: got %s, want %s", what, g, x)
	}
}

// bytesTo counts the IP packets that an address has been sent.
func (w *world) bytesTo(addr netip.Addr) (total int) {
	for _, p := range w.sent {
		if p.to.Addr() == addr {
			total += len(p.data) + 28
		}
	}
	return total
}

// differs compares a cache of locator sets with the table, inside prefixes.
func (w *world) differs(cache map[wire.EID]string, prefixes []wire.EID) error {
	inside := func(e wire.EID) bool {
		return slices.ContainsFunc(prefixes, func(p wire.EID) bool { return p.Contains(e) })
	}
	for e, claim := range w.table.From(wire.EID{}) {
		if inside(e) && cache[e] != string(claim.Locators) {
			return fmt.Errorf("%s is at %v, and cached at %v", e, claim.Locators.Strings(), wire.Locators(cache[e]).Strings())
		}
	}
	for e, locators := range cache {
		if inside(e) && locators != "" && w.table.Get(e) == nil {
			return fmt.Errorf("%s is gone, and still cached", e)
		}
	}
	return nil
}

// cut drops all packets to and from an address until the filter is replaced.
func (w *world) cut(addr netip.Addr) {
	w.filter = func(p packet) bool { return p.to.Addr() != addr && p.from.Addr() != addr }
}

// ours is a Subscriber in the world, with a copy of its cache made from its changes.
type ours struct {
	*Subscriber
	w       *world
	addr    netip.AddrPort
	mirror  map[wire.EID]string
	notices []Condition
	removed []wire.EID
}

func (w *world) newOurs(n int, tune ...func(*SubscriberConfig)) *ours {
	o := &ours{w: w, addr: endpoint(n), mirror: map[wire.EID]string{}}
	cfg := SubscriberConfig{
		Servers: []Server{{serverAddr, o.addr}}, Identity: wire.Identity{XTRID: xtrID(n)},
		Key: Key{Secret: sharedSecret}, SingleNonce: w.cfg.SingleNonce,
	}
	for _, f := range tune {
		f(&cfg)
	}
	o.Subscriber = NewSubscriber(cfg, o, w.random)
	w.attach(o.addr, o)
	return o
}

func secured(c *SubscriberConfig) { c.Secured, c.Key.Secret = true, wrappingSecret }

func (o *ours) Send(to netip.AddrPort, datagram []byte) { o.w.carry(o.addr, to, datagram) }

func (o *ours) Noticed(n Notice) { o.notices = append(o.notices, n.Condition) }

func (o *ours) Changed(e wire.EID, before, after Mapping) {
	if old, known := o.mirror[e]; known != before.Exists() || old != string(before.Record(e).Locators) || before == after {
		o.w.Fatalf("the change of %s does not follow from the one before", e)
	}
	if o.mirror[e] = string(after.Record(e).Locators); !after.Exists() {
		delete(o.mirror, e)
		o.removed = append(o.removed, e)
	}
}
