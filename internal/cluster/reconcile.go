package cluster

import (
	"slices"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// page is all that etcd held, at one revision, for the prefixes from from up to
// but not including until. A zero until is the end.
type page struct {
	from, until wire.EID
	events      []event // by prefix
}

// step is how many registrations are settled under one hold of the lock.
const step = 64

// reconcile settles a step of the page, removes that from it, and reports
// whether it is done.
func (l *ledger) reconcile(now time.Time, p *page) (done bool) {
	until := p.until
	for i := step / 2; i < len(p.events); i++ {
		if eid := p.events[i].replica.EID; eid != p.events[i-1].replica.EID {
			until = eid
			break
		}
	}
	before := func(eid wire.EID) bool { return !until.IsValid() || eid.Compare(until) < 0 }
	held := l.scratch[:0]
	for own := range l.table.Replicas(p.from) {
		if !before(own.EID) {
			break
		}
		if len(held) >= step && own.EID != held[len(held)-1].EID {
			until = own.EID
			break
		}
		held = append(held, own)
	}
	l.scratch = held
	for ; len(p.events) > 0 && before(p.events[0].replica.EID); p.events = p.events[1:] {
		e := &p.events[0]
		own := registration.Replica{ReplicaID: e.replica.ReplicaID}
		if i := slices.IndexFunc(held, func(r registration.Replica) bool { return r.ReplicaID == own.ReplicaID }); i >= 0 {
			own = held[i]
			held = slices.Delete(held, i, i+1)
		}
		l.settle(now, &own, e, false)
	}
	// Losers go first, so that none is published on its way out.
	for _, own := range slices.Backward(held) {
		if !own.ETR.IsStatic() {
			l.settle(now, &own, &event{}, false)
		}
	}
	p.from = until
	return until == p.until
}

// repairDue returns where to look for spilled changes, once there is room for them.
func (l *ledger) repairDue() (from wire.EID, due bool) {
	o := &l.outbox
	return o.spilledFrom, o.spilled && len(o.queue) <= o.limit/2
}

// repair is reconcile for a page of the revision that the table has seen. It
// stops early if the outbox fills, or has meanwhile spilled further back.
func (l *ledger) repair(now time.Time, p *page) (done bool) {
	o := &l.outbox
	if o.full() || o.spilledFrom != p.from {
		return true
	}
	o.spilled = false
	if done = l.reconcile(now, p); p.from.IsValid() {
		o.spill(p.from)
	}
	return done
}
