package xtr

import (
	"context"
	"iter"
	"time"

	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/wire"
)

const (
	// queuedChanges is how far a reader may lag before changes coalesce.
	queuedChanges = 16384
	// entriesPerLock bounds how long a reader keeps the protocol waiting.
	entriesPerLock = 256
)

// Change is one prefix of the cache coming, changing or going.
type Change struct {
	Time time.Time `json:"time"` // when the cache changed
	EID  wire.EID  `json:"eid"`
	// Before is nil for a new prefix, and After for one that is gone.
	Before *Mapping `json:"before"`
	After  *Mapping `json:"after"`
}

func cachedMapping(eid wire.EID, m pubsub.Mapping) *Mapping {
	if !m.Exists() {
		return nil
	}
	record := m.Record(eid)
	mapping := mappingOf(&record)
	return &mapping
}

// Lookup returns the longest cached prefix that contains eid. It may be negative.
func (s *Subscriber) Lookup(eid wire.EID) (Mapping, bool) {
	s.mu.RLock()
	prefix, m := s.core.Longest(eid)
	s.mu.RUnlock()
	if !m.Exists() {
		return Mapping{}, false
	}
	return *cachedMapping(prefix, m), true
}

// Len returns the number of cached prefixes, negative ones included.
func (s *Subscriber) Len() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.core.Len()
}

// All yields the cache in the order of [wire.EID.Compare]. It is no snapshot: the
// cache goes on changing meanwhile.
func (s *Subscriber) All() iter.Seq[Mapping] {
	return func(yield func(Mapping) bool) {
		var page []queuedChange
		for start, more := (wire.EID{}), true; more; {
			page, more = page[:0], false
			s.mu.RLock()
			for eid, m := range s.core.From(start) {
				if more = len(page) == entriesPerLock; more {
					start = eid
					break
				}
				page = append(page, queuedChange{eid: eid, after: m})
			}
			s.mu.RUnlock()
			for _, entry := range page {
				if !yield(*cachedMapping(entry.eid, entry.after)) {
					return
				}
			}
		}
	}
}

// Changes yields the changes of the cache since it was empty, until ctx ends or
// Run has returned. Each is yielded once, so a Subscriber should have one reader.
//
// The protocol never waits for the reader. One that falls more than 16,384
// changes behind gets only the net change of each prefix, so applying all
// changes in order always gives the cache.
func (s *Subscriber) Changes(ctx context.Context) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		for stopped := false; ctx.Err() == nil; {
			s.mu.Lock()
			c, ok := s.changes.take()
			s.mu.Unlock()
			switch {
			case ok:
				if !yield(Change{c.time, c.eid, cachedMapping(c.eid, c.before), cachedMapping(c.eid, c.after)}) {
					return
				}
			case stopped:
				return
			default:
				select {
				case <-s.changes.ready:
				case <-s.done:
					stopped = true
				case <-ctx.Done():
				}
			}
		}
	}
}

type queuedChange struct {
	time          time.Time
	eid           wire.EID
	before, after pubsub.Mapping
}

// changeQueue holds, beyond its queue, at most one change for each prefix that
// is in the cache or that the reader believes to be.
type changeQueue struct {
	queue    []queuedChange
	head     int
	overflow prefixmap.Map[netChange] // all later than the queue's
	cursor   wire.EID                 // overflow is emptied in circles
	ready    chan struct{}
}

type netChange struct {
	unixNano      int64
	before, after pubsub.Mapping
}

func (q *changeQueue) add(c queuedChange) {
	if len(q.queue)-q.head < queuedChanges && q.overflow.Len() == 0 {
		if q.head > len(q.queue)/2 {
			q.queue, q.head = q.queue[:copy(q.queue, q.queue[q.head:])], 0
		}
		q.queue = append(q.queue, c)
	} else {
		net, added := q.overflow.Insert(c.eid)
		if added {
			net.before = c.before
		}
		if net.unixNano, net.after = c.time.UnixNano(), c.after; net.before == net.after {
			q.overflow.Delete(c.eid)
		}
	}
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

func (q *changeQueue) take() (c queuedChange, ok bool) {
	if q.head < len(q.queue) {
		q.head++
		return q.queue[q.head-1], true
	}
	for _, start := range [...]wire.EID{q.cursor, {}} {
		for eid, net := range q.overflow.From(start) {
			if eid != start {
				c, ok = queuedChange{time.Unix(0, net.unixNano), eid, net.before, net.after}, true
				break
			}
		}
		if ok {
			q.overflow.Delete(c.eid)
			q.cursor = c.eid
			break
		}
	}
	return c, ok
}
