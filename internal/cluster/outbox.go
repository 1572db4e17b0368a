package cluster

import (
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// outbox names the registrations in which etcd may differ from the table. It
// holds no values, so any number of changes to one costs one write.
type outbox struct {
	limit int
	items map[registration.ReplicaID]*item
	queue []*item // in the order of their turns
	// spilled says that changes did not fit, none of them below spilledFrom.
	spilled     bool
	spilledFrom wire.EID
}

type item struct {
	id    registration.ReplicaID
	since time.Time
	// withdrawn is when the ETR took the registration back, if that came last.
	withdrawn registration.Stamp
	changed   bool // since it was planned
	erasing   bool // a deletion has been sent, and not yet seen
	synced    bool // etcd has been seen to agree
}

// touch returns nil if there is no room.
func (o *outbox) touch(now time.Time, id registration.ReplicaID) *item {
	it := o.items[id]
	if it == nil {
		if o.full() {
			o.spill(id.EID)
			return nil
		}
		it = &item{id: id, since: now}
		o.items[id], o.queue = it, append(o.queue, it)
	}
	it.changed, it.synced = true, false
	return it
}

func (o *outbox) full() bool { return len(o.queue) >= o.limit }

func (o *outbox) spill(from wire.EID) {
	if !o.spilled || from.Compare(o.spilledFrom) < 0 {
		o.spilled, o.spilledFrom = true, from
	}
}

// mayHaveSpilled reports whether a change of eid may be missing from the outbox.
func (o *outbox) mayHaveSpilled(eid wire.EID) bool {
	return o.spilled && eid.Compare(o.spilledFrom) >= 0
}

// pending returns the item of a change that etcd has yet to get, or nil.
func (o *outbox) pending(id registration.ReplicaID) *item {
	if it := o.items[id]; it != nil && !it.synced {
		return it
	}
	return nil
}

// agree notes that etcd holds what the table does.
func (o *outbox) agree(id registration.ReplicaID) {
	if it := o.items[id]; it != nil {
		it.synced, it.withdrawn = true, 0
	}
}

// prune drops the synced items among the first n. The others go to the back, so
// that those which keep changing cannot fill every round.
func (o *outbox) prune(n int) {
	for range n {
		it := o.queue[0]
		if o.queue[0], o.queue = nil, o.queue[1:]; it.synced {
			delete(o.items, it.id)
		} else {
			o.queue = append(o.queue, it)
		}
	}
}
