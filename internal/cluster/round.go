package cluster

import (
	"slices"
	"time"

	"github.com/lispms/lispms/internal/registration"
)

// write is a put, or without a Claim a deletion, that must not happen if the key
// has changed since the revision that the table has seen.
type write struct {
	registration.Replica
	item *item // nil in a sweep
}

// round is the writes that are sent together, for the first items of the outbox.
type round struct {
	writes []write
	items  int
	// planned is when the last of them was read from the table.
	planned time.Time
	// mark will be true once they have all been offered.
	mark registration.Stamp
}

// plan adds up to n items to the round, and reports whether there are more.
func (l *ledger) plan(now time.Time, r *round, n int) (more bool) {
	queue := l.outbox.queue
	for ; n > 0 && r.items < len(queue); n, r.items = n-1, r.items+1 {
		it := queue[r.items]
		if it.synced {
			continue
		}
		own := l.table.Replica(it.id)
		it.changed, it.erasing = false, it.erasing || own.Claim == nil
		r.writes = append(r.writes, write{own, it})
	}
	r.planned, r.mark = now, l.mark
	if r.items == len(queue) && !l.outbox.spilled && !slices.ContainsFunc(queue, (*item).isNew) {
		r.mark = l.table.Now(now)
	}
	return r.items < len(queue)
}

func (it *item) isNew() bool { return it.changed && !it.synced }

// finish ends a round, once the table has seen all that it caused. taken says
// which writes etcd took. A round that failed is simply planned again.
func (l *ledger) finish(r *round, taken []bool) {
	for i, w := range r.writes {
		switch {
		case !taken[i]:
			l.counts.Conflicts++
		case w.Claim == nil && !w.item.changed:
			w.item.synced = true // Deleting nothing causes no event.
			fallthrough
		default:
			l.counts.Written++
			w.item.erasing, w.item.since = false, r.planned
		}
	}
	l.outbox.prune(r.items)
	l.mark = r.mark
}
