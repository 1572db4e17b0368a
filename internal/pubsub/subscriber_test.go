package pubsub

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

func following(t *testing.T, prefix wire.EID, hosts int, tune ...func(*SubscriberConfig)) (*world, *ours) {
	w := newWorld(t, 1)
	w.fill(hosts, 1)
	o := w.newOurs(1, tune...)
	o.Subscribe(w.now, prefix)
	w.run(time.Second)
	return w, o
}

func TestPS6_TheSubscriberDropsReplaysAndForgeries(t *testing.T) {
	w, o := following(t, host(1), 1)
	w.move(host(1), 2)
	old := w.sent[len(w.sent)-1].data
	w.move(host(1), 3)
	acks := 0
	w.filter = func(packet) bool { acks++; return true }

	o.Receive(w.now, old, serverAddr)
	old[11] += 5
	o.Receive(w.now, old, serverAddr)
	for n := range old {
		o.Receive(w.now, old[:n], serverAddr)
	}
	w.expect(o.Stats(), SubscriberStats{Publications: 2, Replays: 1, Unauthentic: 1, Stray: uint64(len(old))}, "counts")
	w.expect([]any{acks, o.notices}, []any{0, []Condition{Confirmed, Replayed, Forged}}, "acknowledgements and notices")
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestPS7_TheSubscriberDoesNotAckAForgedUnsubscription(t *testing.T) {
	w, o := following(t, host(1), 1)
	forger := keyless(w, xtrID(1))
	forger.addr = o.addr
	for i := range uint64(8) {
		forger.unsubscribe(i<<61, host(1))
	}
	w.move(host(1), 2)
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestPS7_1_ThePubSubKeyIsDerivedFromTheOneTimeKey(t *testing.T) {
	w := newWorld(t, 1, func(c *Config) { c.Key = Key{} })
	w.put(host(1), 1)
	s := w.newStrict(1)
	for i, nonce := range []uint64{500, 100} { // A new key needs no greater nonce.
		q := Question{Nonce: nonce, EID: host(1), Subscribe: true, Key: wire.NewKey([]byte(wrappingSecret)), OTK: wire.OTK{byte(i)}}
		q.Identity.XTRID = s.id
		key := q.OTK.Derive(wire.KDFSHA256)
		s.secret, s.asked = string(key[:]), []strictRequest{{nonce: nonce, eids: []wire.EID{host(1)}}}
		w.carry(s.addr, serverAddr, q.Append(nil, Server{serverAddr, s.addr}))
		w.run(time.Second)
		w.move(host(1), 2+i)
	}
	w.expect(s.news(), "[500 [10.0.0.1/32 at 1] 501 [10.0.0.1/32 at 2] 100 [10.0.0.1/32 at 2] 101 [10.0.0.1/32 at 3]]", "what it hears")
}

func TestTheSubscriberSaysWhatIsWrong(t *testing.T) {
	for name, c := range map[string]struct {
		tune func(*SubscriberConfig)
		want Condition
	}{
		"wrong key":          {func(c *SubscriberConfig) { c.Key.Secret = "typo" }, WrongKey},
		"wrong LISP-SEC key": {func(c *SubscriberConfig) { c.Secured = true }, Unanswered},
		"nobody there":       {func(c *SubscriberConfig) { c.Servers[0].Addr = endpoint(9) }, Unanswered},
		"denied":             {func(c *SubscriberConfig) { c.Identity.XTRID = xtrID(13) }, Refused},
		"denied, signed":     {func(c *SubscriberConfig) { secured(c); c.Identity.XTRID = xtrID(13) }, Refused},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1, func(c *Config) { c.Deny = []wire.XTRID{xtrID(13)} })
			o := w.newOurs(1, c.tune)
			o.Subscribe(w.now, host(1))
			w.run(20 * time.Second)
			w.expect([]any{o.notices, o.Len()}, []any{[]Condition{c.want}, 0}, "notices and cache")
			o.Close(w.now)
			w.expect(o.Idle(), true, "nothing to unsubscribe")
		})
	}
}

func TestTheRightKeyWorksSoonAfterAWrongOne(t *testing.T) {
	w, wrong := following(t, host(1), 1, func(c *SubscriberConfig) { c.Key.Secret = "typo" })
	w.run(5 * time.Second)
	wrong.Close(w.now)
	w.run(30 * time.Second)
	right := w.newOurs(1)
	right.Subscribe(w.now, host(1))
	w.run(time.Second)
	w.expect(right.notices, []Condition{Confirmed}, "notices")
}

func TestTheSubscriberHealsAfterTheServerHasLostIt(t *testing.T) {
	for _, tune := range []func(*SubscriberConfig){secured, func(*SubscriberConfig) {}} {
		w, o := following(t, campus, 1000, tune)
		crowded := eid("10.0.2.0/24") // No Map-Reply holds all its more-specifics.
		w.move(crowded, 1)
		w.restart()
		w.fill(300, 0)
		w.put(crowded, 0)
		w.put(host(999), 2)
		w.run(35 * time.Second)
		w.must(w.differs(o.mirror, []wire.EID{eid("10.0.0.0/23"), host(999)}))
		w.run(time.Minute)
		w.must(w.differs(o.mirror, []wire.EID{campus}))
		w.expect(len(o.removed), 301, "removals")
	}
}

func TestFrequentRenewalsLeaveTimeToSweep(t *testing.T) {
	w, o := following(t, campus, 10, func(c *SubscriberConfig) { c.Renew = time.Second })
	w.restart()
	w.fill(3, 0)
	w.run(10 * time.Second)
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestAStalledFeedSweepsNothing(t *testing.T) {
	w, o := following(t, campus, 1000)
	w.move(eid("10.0.2.0/24"), 2)
	w.filter = func(p packet) bool { return wire.TypeOf(p.data) != wire.TypeMapNotify || p.data[3] == 1 }
	w.run(70 * time.Second)
	if queries := len(slices.DeleteFunc(w.sent, func(p packet) bool { return wire.TypeOf(p.data) != wire.TypeMapReply })); queries < 1000 {
		t.Fatalf("only %d entries were suspect", queries)
	}
	w.expect(o.removed, "[]", "removals")
}

func TestARenewalAsksNothingWhenTheFeedIsWhole(t *testing.T) {
	w, o := following(t, campus, 1000)
	w.run(5 * time.Minute)
	w.expect(slices.ContainsFunc(w.sent, func(p packet) bool { return wire.TypeOf(p.data) == wire.TypeMapReply }), false, "queries")
	w.expect([]any{o.removed, o.notices}, []any{"[]", []Condition{Confirmed}}, "removals and notices")
}

func TestTheSubscriberReturnsAfterAGoodbye(t *testing.T) {
	w, o := following(t, campus, 5000)
	for i := range 4500 {
		w.put(host(i+1), 0)
	}
	w.run(5 * time.Second)
	w.expect(o.notices, []Condition{Confirmed, Dropped, Confirmed}, "notices")
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestTheSubscriberFollowsAWiderMapping(t *testing.T) {
	w, o := following(t, eid("10.200.0.1"), 1)
	w.move(campus, 2)
	prefix, _ := o.Longest(eid("10.200.0.1"))
	w.expect(prefix, campus, "the longest match")
}

func TestUnsubscribeEmptiesTheCache(t *testing.T) {
	w, o := following(t, campus, 2000)
	o.Subscribe(w.now, host(7))
	w.run(time.Second)
	o.Unsubscribe(w.now, campus)
	w.run(time.Second)
	w.move(host(7), 2)
	w.expect([]any{o.Len(), w.Stats().Subscriptions}, "[1 1]", "cached and subscribed")
	w.must(w.differs(o.mirror, []wire.EID{host(7)}))
	o.Close(w.now)
	w.run(10 * time.Millisecond)
	w.expect([]any{o.Idle(), o.Len(), w.Stats().Subscribers}, "[true 1 0]", "after Close")
}

func TestTheSubscriberFailsOver(t *testing.T) {
	second := netip.MustParseAddrPort("192.0.2.2:4342")
	w, o := following(t, campus, 100, func(c *SubscriberConfig) { c.Servers = append(c.Servers, Server{second, endpoint(1)}) })
	w.addr = second
	w.restart()
	w.put(host(1), 0)
	w.put(host(2), 2)
	w.run(40 * time.Second)
	w.expect(o.notices, []Condition{Confirmed, Unanswered, FailedOver, Confirmed}, "notices")
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestTheSubscriberGetsPastAnyStoredNonce(t *testing.T) {
	for quarter := range uint64(4) {
		w := newWorld(t, 1)
		w.put(host(1), 1)
		w.newStrict(1).subscribe(quarter<<62, host(1))
		o := w.newOurs(1)
		o.Subscribe(w.now, host(1))
		w.run(2 * time.Minute)
		w.move(host(1), 2)
		w.must(w.differs(o.mirror, []wire.EID{campus}))
	}
}

func TestManySubscriptionsOfOneXTR(t *testing.T) {
	w := newWorld(t, 1)
	o := w.newOurs(1)
	for i := range 2000 {
		o.Subscribe(w.now, host(i+1))
	}
	w.run(time.Second)
	w.fill(2000, 1)
	w.expect(w.Stats().InFlight, peerWindow, "publications in flight")
	w.run(time.Second)
	w.must(w.differs(o.mirror, []wire.EID{campus}))
	w.expect(o.Stats().Replays, 0, "replays")
}
