package pubsub

import (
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
