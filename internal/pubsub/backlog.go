package pubsub

import (
	"slices"

	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

// recentLimit is how many EIDs a backlog holds before it needs its sets.
const recentLimit = 32

// news is an EID whose state a subscriber has yet to acknowledge.
type news struct {
	eid  wire.EID
	gone bool
}

// backlog is a set of news. The few that a healthy subscriber is behind by cost
// no allocation and keep their order.
type backlog struct {
	recent []news
	spill  *spill
}

type spill struct {
	changed, removed rotation
	removalsTurn     bool
}

// rotation is a set that is emptied in circles, so that no EID starves.
type rotation struct {
	prefixmap.Map[struct{}]
	cursor wire.EID
}

func (r *rotation) pop() wire.EID {
	eid, ok := firstFrom(&r.Map, r.cursor)
	if !ok {
		eid, _ = firstFrom(&r.Map, wire.EID{})
	}
	r.Delete(eid)
	r.cursor = eid
	if next, ok := firstFrom(&r.Map, eid); ok {
		r.cursor = next
	} else {
		r.cursor = wire.EID{}
	}
	return eid
}

func firstFrom[V any](m *prefixmap.Map[V], start wire.EID) (wire.EID, bool) {
	for eid := range m.From(start) {
		return eid, true
	}
	return wire.EID{}, false
}

func (b *backlog) add(n news) {
	for i := range b.recent {
		if b.recent[i].eid == n.eid {
			b.recent[i] = n
			return
		}
	}
	if b.spill == nil {
		if len(b.recent) < recentLimit {
			b.recent = append(b.recent, n)
			return
		}
		b.spill = &spill{}
	}
	into, from := &b.spill.changed, &b.spill.removed
	if n.gone {
		into, from = from, into
	}
	from.Delete(n.eid)
	into.Insert(n.eid)
}

// peek returns the news that pop would remove.
func (b *backlog) peek() (n news, ok bool) {
	if s := b.spill; len(b.recent) == 0 && s != nil {
		s.removalsTurn = s.changed.Len() == 0 || !s.removalsTurn && s.removed.Len() > 0
		if s.removalsTurn {
			b.recent = append(b.recent, news{s.removed.pop(), true})
		} else {
			b.recent = append(b.recent, news{s.changed.pop(), false})
		}
		b.trim()
	}
	if len(b.recent) == 0 {
		return news{}, false
	}
	return b.recent[0], true
}

func (b *backlog) pop() { b.recent = slices.Delete(b.recent, 0, 1) }

func (b *backlog) trim() {
	if b.spill.changed.Len()+b.spill.removed.Len() == 0 {
		b.spill = nil
	}
}

func (b *backlog) len() int {
	if b.spill == nil {
		return len(b.recent)
	}
	return len(b.recent) + b.spill.changed.Len() + b.spill.removed.Len()
}

func (b *backlog) removals() (count int) {
	for i := range b.recent {
		if b.recent[i].gone {
			count++
		}
	}
	if b.spill != nil {
		count += b.spill.removed.Len()
	}
	return count
}

func (b *backlog) appendRemovals(eids []wire.EID) []wire.EID {
	for _, n := range b.recent {
		if n.gone {
			eids = append(eids, n.eid)
		}
	}
	if b.spill != nil {
		for eid := range b.spill.removed.From(wire.EID{}) {
			eids = append(eids, eid)
		}
	}
	return eids
}

// shed forgets the changes, but not the removals, if there are more than limit.
func (b *backlog) shed(limit int) bool {
	if b.spill == nil || b.spill.changed.Len() <= limit {
		return false
	}
	b.spill.changed = rotation{}
	b.trim()
	return true
}
