package pubsub

import (
	"net/netip"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// keyless returns a sender that has no key, and uses another's xTR-ID.
func keyless(w *world, id wire.XTRID) *strict {
	s := w.newStrict(99)
	s.id, s.secret = id, "guess"
	return s
}

func TestPS7_AForgedRequestChangesNothing(t *testing.T) {
	w, s := subscribed(t)
	forger := keyless(w, s.id)
	forger.subscribe(1<<60, host(1))
	forger.unsubscribe(1<<61, host(1))
	// The subscriber's next acknowledgement has the nonce of this one.
	forger.subscribe(101, host(1))
	w.duplication = 0.5
	w.move(host(1), 2)
	w.carry(forger.addr, serverAddr, s.lastAck)
	w.run(time.Hour)
	w.duplication = 0
	w.move(host(1), 3)
	s.subscribe(200, host(1))
	w.expect(s.news(), "[101 [10.0.0.1/32 at 2] 102 [10.0.0.1/32 at 3] 200 [10.0.0.1/32 at 3]]", "what the subscriber hears")
	w.expect(w.Stats().Pending, 0, "offers")
}

func TestPS7_AnAckWithTheWrongKeyIsRejected(t *testing.T) {
	w, s := subscribed(t)
	s.mute = true
	w.move(host(1), 2)
	var ack wire.MapNotify
	w.must(ack.Parse(s.lastAck))
	s.lastAck[20] ^= 1
	w.expect(w.Ack(w.now, &ack, s.addr), false, "a damaged MAC")
	s.lastAck[20] ^= 1
	w.expect(w.Ack(w.now, &ack, s.addr), true, "the real one")
	w.expect(w.Ack(w.now, &ack, s.addr), false, "its copy")
}

func TestPS7_2_TheBudgetIsPerAddress(t *testing.T) {
	w := newWorld(t, 1)
	w.fill(1000, 1)
	victim, forger := endpoint(50).Addr(), keyless(w, xtrID(1))
	for i := range 300 {
		forger.id, forger.addr = xtrID(i+1), netip.AddrPortFrom(forger.addr.Addr(), uint16(1000+i))
		forger.request(uint64(i), []netip.Addr{victim}, campus, host(i+1))
		w.run(100 * time.Millisecond)
	}
	w.run(time.Hour)
	if sent := w.bytesTo(victim); sent == 0 || sent >= 2000 {
		t.Errorf("the address was sent %d bytes", sent)
	}
	w.expect([]any{w.Stats().Pending, w.Stats().Subscribers, len(w.budget.accounts)}, "[0 0 0]", "state")
}

func TestPS7_2_TheSpareITRRLOCHasABudget(t *testing.T) {
	w := newWorld(t, 1)
	w.fill(1000, 1)
	s := w.newStrict(1)
	s.rlocs = append(s.rlocs, endpoint(2).Addr())
	s.subscribe(100, campus)
	s.mute = true
	w.fill(1000, 2)
	w.run(time.Hour)
	if sent := w.bytesTo(s.rlocs[1]); sent == 0 || sent >= 2000 {
		t.Errorf("the spare was sent %d bytes", sent)
	}
}

func TestPS7_2_AReplayedAckProvesNothing(t *testing.T) {
	victim := endpoint(50)
	for _, source := range []netip.AddrPort{endpoint(99), victim} {
		w := newWorld(t, 1)
		w.fill(1000, 1)
		var acks [][]byte
		w.filter = func(p packet) bool {
			if p.from == endpoint(1) && wire.TypeOf(p.data) == wire.TypeMapNotifyAck {
				acks = append(acks, p.data)
			}
			return true
		}
		w.newStrict(1).subscribe(100, campus)
		keyless(w, xtrID(2)).request(100, []netip.Addr{victim.Addr()}, campus)
		for _, ack := range acks {
			w.run(10 * time.Millisecond)
			w.carry(source, serverAddr, ack)
		}
		w.run(time.Hour)
		if sent := w.bytesTo(victim.Addr()); sent >= 2000 {
			t.Errorf("replayed from %s: the address was sent %d bytes", source, sent)
		}
		w.expect(w.Stats().Subscriptions, 1, "subscriptions")
	}
}

func TestPS7_2_ALargeMappingFollowsASmallConfirmation(t *testing.T) {
	w := newWorld(t, 1)
	var locators wire.Locators
	for place := range 32 {
		locators = append(locators, locatorsAt(place+1)...)
	}
	w.registerRecord(wire.Record{Prefix: wire.Prefix{EID: host(1)}, TTL: 1, Locators: locators}, true)
	s := w.newStrict(1)
	w.filter = func(p packet) bool { return wire.TypeOf(p.data) != wire.TypeMapNotify }
	s.subscribe(100, host(1))
	w.run(4 * time.Second)
	w.filter = nil
	w.run(time.Minute)
	w.expect(s.heard[0], "100 [10.0.0.1/32 ttl 0 act 2]", "the third try")
	w.must(w.differs(s.cache, s.named))
}

func TestXTRsWithTheSameNoncesAreToldApart(t *testing.T) {
	w := newWorld(t, 1)
	w.fill(100, 1)
	var all []*strict
	for i := range 6 {
		s := w.newStrict(i + 1)
		if all = append(all, s); i >= 3 {
			s.ackFrom = endpoint(100 + i)
		}
		s.request(1, s.rlocs, campus)
	}
	w.run(time.Minute)
	w.duplication = 0.5
	for place, deaf := range all {
		w.filter = func(p packet) bool { return p.to != deaf.addr }
		w.move(host(1), 2+place)
		w.filter = nil
		w.run(time.Minute)
		for _, s := range all {
			w.must(w.differs(s.cache, []wire.EID{campus}))
		}
	}
}

func TestAcksFromEverNewPorts(t *testing.T) {
	w, s := subscribed(t)
	for place := 2; place < 50; place++ {
		s.ackFrom = netip.AddrPortFrom(endpoint(7).Addr(), uint16(place))
		w.move(host(1), place)
	}
	w.run(time.Minute)
	w.expect([]any{len(s.news()), s.nonces[host(1)]}, "[48 148]", "publications and the last nonce")
}

func TestPS7_2_AFloodLeavesRoomForNewSubscribers(t *testing.T) {
	w := newWorld(t, 1, func(c *Config) { c.Limits.Pending = 100 })
	w.put(host(1), 1)
	forger := keyless(w, wire.XTRID{})
	for i := range 200 {
		forger.id = xtrID(100 + i)
		forger.request(1, forger.rlocs, host(1))
	}
	w.run(time.Second)
	w.expect([]any{w.Stats().Pending, w.refusal}, []any{50, TooManyPending}, "pending and refusal")
	w.newStrict(1).subscribe(100, host(1))
	w.expect(w.Stats().Subscriptions, 1, "subscriptions from another address")
}
