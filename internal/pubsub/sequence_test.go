package pubsub

import (
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

func TestAForgottenSubscriptionHidesNothingFromTheOneAroundIt(t *testing.T) {
	w, o := following(t, campus, 10, secured)
	o.Subscribe(w.now, host(7))
	w.run(time.Second)
	w.cut(o.addr.Addr())
	o.Unsubscribe(w.now, host(7))
	w.run(2 * time.Second)
	w.filter = nil
	w.move(host(7), 2)
	w.run(25 * time.Second)
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestARenewalGetsPastANonceFromTheOtherHalf(t *testing.T) {
	w, o := following(t, campus, 10)
	s := w.find(ID{xtrID(1), campus})
	s.acked += half + reach*1000
	w.setNonce(s, s.acked)
	w.run(2 * DefaultRenew)
	w.move(host(7), 2)
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestARenewalEndsAnUnrelatedSequenceOfNonces(t *testing.T) {
	for _, single := range []bool{false, true} {
		w := newWorld(t, 1, func(c *Config) { c.SingleNonce = single })
		o := w.newOurs(1)
		o.Subscribe(w.now, campus)
		w.run(time.Second)
		s := w.find(ID{xtrID(1), campus})
		w.setNonce(s, s.nonce+half/2)
		w.run(DefaultRenew)
		w.move(host(7), 2)
		w.must(w.differs(o.mirror, []wire.EID{campus}))
	}
}

func TestTheSubscriberLeavesAnAbandonedTryUnacknowledged(t *testing.T) {
	for _, lostTries := range []int{3, 4} { // The fourth try is in the other half.
		w := newWorld(t, 1)
		w.put(host(1), 1)
		o := w.newOurs(1, func(c *SubscriberConfig) { c.Renew = 1000 * time.Hour })
		tries := 0
		w.filter = func(p packet) bool {
			if wire.TypeOf(p.data) == wire.TypeECM {
				tries++
			}
			return p.to != o.addr || tries > lostTries
		}
		o.Subscribe(w.now, host(1))
		w.run(time.Minute)
		w.expect([]any{o.Condition(host(1)).Condition == Confirmed, w.Stats().Acks}, "[true 1]", "confirmed, and acknowledgements")
		w.move(host(1), 2)
		w.must(w.differs(o.mirror, []wire.EID{campus}))
	}
}

func TestRecordsOfADeafSubscriptionTravelApart(t *testing.T) {
	for _, outerFirst := range []bool{true, false} {
		w := newWorld(t, 1)
		w.fill(3, 1)
		s := w.newStrict(1)
		if outerFirst {
			s.subscribe(100, campus)
		}
		s.subscribe(5000, host(2))
		w.filter = func(p packet) bool { return p.to != s.addr }
		w.move(host(2), 2)
		w.run(time.Minute)
		w.expect(w.find(ID{s.id, host(2)}).deaf, true, "deaf")

		w.filter, w.sent = nil, nil
		if !outerFirst {
			s.subscribe(100, campus)
		}
		for i := range 3 {
			w.put(host(i+1), 3)
		}
		w.run(time.Minute)
		for _, p := range w.sent {
			var m wire.MapNotify
			w.must(m.Parse(p.data))
			if len(m.Records) > 1 && slices.ContainsFunc(m.Records, func(r wire.Record) bool { return r.EID == host(2) }) {
				t.Fatalf("outer first %t: the deaf subscription's host shares a datagram", outerFirst)
			}
		}
		w.must(w.differs(s.cache, []wire.EID{campus}))
	}
}
