package mapserver

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// listeners are a session that takes so many bytes a millisecond, and
// subscribers that acknowledge a millisecond late. With 0 bytes all are dead.
type listeners struct {
	*rig
	bytes, backlog, worst int
	acks                  [][]byte
}

type listeningLink struct{ *listeners }

func (l listeningLink) Stats() session.Stats { return session.Stats{Backlog: l.backlog} }
func (listeningLink) RTT() time.Duration     { return 0 }
func (listeningLink) Close(error)            {}
func (l listeningLink) Send(_ wire.FrameType, data []byte) {
	l.backlog += len(data)
	l.worst = max(l.worst, l.backlog)
}

func (l *listeners) Send(_ netip.AddrPort, _ netip.Addr, data []byte) {
	var m wire.MapNotify
	if key := wire.NewKey([]byte(pubsubSecret)); m.Parse(data) == nil && m.Verify(key) {
		m.Ack = true
		l.acks = append(l.acks, m.Append(nil, key))
	}
}

func (l *listeners) pass(milliseconds int) {
	for range milliseconds {
		l.advance(l.now.Add(time.Millisecond))
		acks := l.acks
		l.acks, l.backlog = nil, max(0, l.backlog-l.bytes)
		for i := 0; i < len(acks) && l.bytes > 0; i++ {
			l.deliver(l.router("Z").addr, acks[i])
		}
	}
}

func (l *listeners) register(name string, eid wire.EID, covering bool) {
	r := l.router(name)
	m := wire.MapRegister{Proxy: true, Reliable: covering, WantNotify: covering}
	m.Records = []wire.Record{{Prefix: wire.Prefix{EID: eid}, TTL: 1, Locators: wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(r.addr.Addr())})}}
	data := m.Append(nil, wire.NewKey([]byte(siteSecret)))
	if l.deliver(r.addr, data); covering {
		s := l.core.Connect(l.now, listeningLink{l}, r.addr, transport.TCP, false)
		if err := l.core.Frame(l.now, s, &wire.Frame{Type: wire.FrameRegistration, Data: data}); err != nil {
			l.t.Fatal(err)
		}
	}
}

func TestMassRemovalWaitsForListenersButNotForEver(t *testing.T) {
	const hosts, queuedBytes = 20_000, 64 << 10
	all := wire.MustParseEID("10.0.0.0/8")
	for _, c := range []struct {
		name                        string
		subscribers, removals       int
		covering, dead, drop, raise bool
	}{
		{name: "a subscriber", subscribers: 1, removals: 2000},
		{name: "more subscribers than a slice tells", subscribers: 50, removals: hosts},
		{name: "a covering ETR", covering: true, removals: 1},
		{name: "a covering ETR, when a reload raises the limit of later sessions", covering: true, removals: 1, raise: true},
		{name: "a subscriber, when a reload drops the site", subscribers: 1, removals: 2000, drop: true},
		{name: "dead ones", subscribers: 1, removals: 2000, covering: true, dead: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := &listeners{rig: newRig(t), bytes: 1000}
			l.config.QueuedBytes, l.config.PubSub.Limits.Removals, l.config.Registration.Lifetime = queuedBytes, c.removals, time.Minute
			l.core = New(l.now, l.config, l, rand.New(rand.NewPCG(1, 1)), zerolog.Nop())
			l.resolver = l.core.NewResolver(l)
			for n := range hosts {
				l.register("A", wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}), 32)), false)
			}
			if c.covering {
				l.register("B", all, true)
			}
			for n := range c.subscribers {
				z := l.router("Z").addr
				l.pass(5)
				l.deliver(z, (&wire.MapRequest{
					Nonce: uint64(n+1) << 40, ITRRLOCs: []wire.Addr{wire.IPAddr(z.Addr())}, Queries: []wire.Query{{Prefix: wire.Prefix{EID: all}, Subscribe: true}},
					HasIdentity: true, Identity: wire.Identity{XTRID: wire.XTRID{1, byte(n)}},
				}).Append(nil))
			}
			if l.pass(59_000); c.dead {
				l.bytes = 0
			}
			if c.raise {
				l.config.QueuedBytes *= 100
				l.core.Reconfigure(l.now, l.config)
			}
			if c.drop {
				l.config.Registration.Sites = nil
				l.core.Reconfigure(l.now, l.config)
			}
			l.pass(5000)

			published := l.core.Publisher.Stats()
			if left := l.core.Table.Stats().Prefixes; left > 1 {
				t.Errorf("%d prefixes are left", left)
			}
			if c.dead != (published.Ended[pubsub.TooManyRemovals] > 0) || published.Ended[pubsub.JournalOverrun] > 0 || !c.dead && published.Subscriptions != c.subscribers {
				t.Errorf("%d subscriptions are left, and these have ended: %v", published.Subscriptions, published.Ended)
			}
			if c.dead != (l.worst > queuedBytes) {
				t.Errorf("the session's backlog reached %d bytes", l.worst)
			}
		})
	}
}
