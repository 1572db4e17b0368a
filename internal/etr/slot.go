package etr

import (
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// slot is what a link knows of one prefix.
type slot struct {
	flight    uint32  // serial of the datagram whose Map-Notify is awaited, or 0
	claimedAt instant // when an unconfirmed Add was answered
	flags     flags
	owed      uint16 // answers that the session has yet to give
	state     state
	tries     uint8       // of a datagram, or periods that a withdrawal has waited on a session
	checks    uint8       // Map-Requests still to be sent for a moved host
	reason    wire.Reason // of the refusal last reported
}

// instant is a time in milliseconds since an epoch, which wraps after 49 days.
type instant uint32

// epoch is the first time that it was given. Counting from it, and not from 1970,
// follows the monotonic clock.
type epoch struct{ start time.Time }

func (e *epoch) instant(now time.Time) instant {
	if e.start.IsZero() {
		e.start = now
	}
	return instant(now.Sub(e.start).Milliseconds())
}

func (e *epoch) since(i instant, now time.Time) time.Duration {
	return time.Duration(e.instant(now)-i) * time.Millisecond
}

type flags uint16

const (
	isDue     flags = 1 << iota // waits to be sent
	inChanges                   // its ID is in link.changes
	inRepeats                   // its ID is in link.repeats
	inChecks                    // its ID is in link.checks

	accepted    // reported as registered
	refused     // reported as rejected or omitted
	held        // the live session has it, and no Refresh has asked for it since
	granted     // the session has acknowledged it, so a Rejection may be no answer
	withdrawing // deleted, and the server may still have it

	moved // the server maps it elsewhere, so it is not repeated
	asked // a Map-Request about it has been sent since the last notice

	// An Add after Start must outrank other ETRs, which an unchanged repeat may not.
	fresh       // the server has not answered the Add, so what it says is older
	unconfirmed // nor has it shown that the Add won
	reclaim     // the server may hold an old copy, so a withdrawal must go first
	cleared     // over UDP, that withdrawal has been acknowledged
	again       // reclaim, should the session end before it answers

	queued = inChanges | inRepeats | inChecks
)

func (s *slot) has(oneOf flags) bool { return s.flags&oneOf != 0 }
func (s *slot) set(f flags)          { s.flags |= f }
func (s *slot) clear(f flags)        { s.flags &^= f }

// reset forgets the prefix, but not what the queues and the session still hold of it.
func (s *slot) reset() { *s = slot{flags: s.flags & (queued | granted), state: s.state, owed: s.owed} }

// queue is a FIFO of prefixes, each at most once, so the database bounds it.
type queue struct {
	member flags
	ids    []hostID
	head   int
}

func (q *queue) push(id hostID, s *slot) {
	if s.has(q.member) {
		return
	}
	s.set(q.member)
	if q.head > len(q.ids)/2 {
		q.ids, q.head = q.ids[:copy(q.ids, q.ids[q.head:])], 0
	}
	q.ids = append(q.ids, id)
}

// reserve makes room for n prefixes at once, which is quicker than growing to it.
func (q *queue) reserve(n int) { q.ids = slices.Grow(q.ids, max(n-len(q.ids), 0)) }

// first returns the first prefix that has the wanted flag, and drops those before it.
func (q *queue) first(slots []slot, wanted flags) (hostID, bool) {
	for ; q.head < len(q.ids); q.head++ {
		id := q.ids[q.head]
		if slots[id].has(wanted) {
			return id, true
		}
		slots[id].clear(q.member)
	}
	q.ids, q.head = q.ids[:0], 0
	return 0, false
}

// pop drops the prefix that first returned.
func (q *queue) pop(slots []slot) {
	slots[q.ids[q.head]].clear(q.member)
	q.head++
}
