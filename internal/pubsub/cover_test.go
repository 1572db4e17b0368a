package pubsub

import (
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

var subnet = eid("10.0.0.0/24")

// narrowed follows host 7, which has come after the mappings around it, past a renewal.
func narrowed(t *testing.T, tune func(*SubscriberConfig), around ...wire.EID) (*world, *ours) {
	w := newWorld(t, 1)
	o := w.newOurs(1, tune)
	for _, prefix := range around {
		w.put(prefix, 1)
		o.Subscribe(w.now, host(7))
		w.run(time.Second)
	}
	w.move(host(7), 2)
	w.run(2 * DefaultRenew)
	return w, o
}

func plain(*SubscriberConfig) {}

func (o *ours) expectMatch(of, want wire.EID) {
	o.w.Helper()
	prefix, _ := o.Longest(of)
	o.w.expect(prefix, want, "the longest match")
}

func TestAMappingAroundAHostStaysCurrent(t *testing.T) {
	for _, tune := range []func(*SubscriberConfig){plain, secured} {
		w, o := narrowed(t, tune, subnet)
		w.expect([]any{o.removed, o.notices}, []any{"[]", []Condition{Confirmed}}, "removals and notices")
		w.expect(o.Condition(subnet).Condition, NotWanted, "the subnet's condition")
		w.move(subnet, 3)
		w.must(w.differs(o.mirror, []wire.EID{campus}))
		w.move(host(7), 0)
		o.expectMatch(host(7), subnet)
		w.move(host(7), 2)
		w.run(2 * DefaultRenew)
		w.move(subnet, 0)
		w.run(DefaultRenew)
		w.expect([]any{o.removed, w.Stats().Subscriptions}, []any{[]wire.EID{host(7), subnet}, 1}, "removals and subscriptions")
	}
}

func TestAMappingAroundAHostOutlivesAWiderOne(t *testing.T) {
	w, o := narrowed(t, plain, campus, subnet)
	w.restart()
	w.run(2 * DefaultRenew)
	w.move(campus, 0)
	w.run(2 * DefaultRenew)
	w.move(subnet, 3)
	w.expect(o.removed, []wire.EID{campus}, "removals")
	w.must(w.differs(o.mirror, []wire.EID{campus}))
}

func TestACoverEndsWithItsHost(t *testing.T) {
	w, o := narrowed(t, plain, campus, subnet)
	o.Unsubscribe(w.now, host(7))
	w.run(time.Second)
	w.expect([]any{o.Idle(), o.Len(), w.Stats().Subscriptions}, "[true 0 0]", "idle, cached and subscribed")
}

func TestTheUserMayTakeOverACover(t *testing.T) {
	w, o := narrowed(t, plain, subnet)
	o.Subscribe(w.now, subnet)
	w.run(time.Second)
	w.expect(o.Condition(subnet).Condition, Confirmed, "the subnet's condition")
	o.Unsubscribe(w.now, subnet)
	w.run(2 * DefaultRenew)
	w.expect([]any{o.Len(), w.Stats().Subscriptions}, "[1 1]", "cached and subscribed")
}

func TestARefusedCoverIsNotLeftToGoStale(t *testing.T) {
	w := newWorld(t, 1)
	w.put(subnet, 1)
	o := w.newOurs(1)
	o.Subscribe(w.now, host(7))
	w.run(time.Second)
	w.put(host(7), 2)
	w.cfg.Limits.PerXTR = 1
	w.Reconfigure(w.now, w.cfg)
	w.run(2 * DefaultRenew)
	w.expect([]any{o.removed, o.notices}, []any{[]wire.EID{subnet}, []Condition{Confirmed}}, "removals and notices")
}

func TestAWithdrawnHostFallsBackAtOnce(t *testing.T) {
	w, o := following(t, host(7), 7)
	w.move(campus, 2)
	w.move(subnet, 2)
	w.move(host(7), 0)
	o.expectMatch(host(7), subnet)
	w.run(requestWait)
	w.move(subnet, 0)
	o.expectMatch(host(7), campus)
}

func TestALostProbeIsRepeated(t *testing.T) {
	w, o := following(t, host(7), 7)
	w.move(subnet, 2)
	w.filter = func(p packet) bool { return wire.TypeOf(p.data) != wire.TypeMapReply }
	w.move(host(7), 0)
	w.filter = nil
	w.run(requestWait)
	o.expectMatch(host(7), subnet)
}

func TestAFlappingHostIsProbedOnceASecond(t *testing.T) {
	w, o := following(t, host(7), 7)
	probes := 0
	w.filter = func(p packet) bool {
		if wire.TypeOf(p.data) == wire.TypeMapReply {
			probes++
		}
		return true
	}
	for range 250 {
		w.move(host(7), 0)
		w.move(host(7), 1)
	}
	w.expect([]any{probes, w.Stats().Confirmations}, "[5 1]", "probes and confirmations in 5 s")
	w.must(w.differs(o.mirror, []wire.EID{host(7)}))
}
