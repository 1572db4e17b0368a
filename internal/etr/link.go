package etr

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

// link is the ETR's dealings with one Map-Server, or with one cluster of them.
type link struct {
	*ETR
	nodes []netip.AddrPort
	node  int    // the one in use
	slots []slot // by hostID

	// What is due. A change never waits behind the repetition of a large database.
	changes, repeats queue
	// witness is a prefix that the server has accepted, if it still is one.
	witness hostID

	udp      udpState
	session  sessionState
	mobility mobilityState
}

func newLink(e *ETR, index int, nodes []netip.AddrPort) *link {
	l := &link{ETR: e, nodes: nodes}
	l.changes.member, l.repeats.member, l.mobility.checks.member = inChanges, inRepeats, inChecks
	l.session.id.Server = index
	l.udp.flights = map[uint64]*flight{}
	return l
}

func (l *link) server() netip.AddrPort { return l.nodes[l.node] }

func (l *link) emit(event Event) {
	event.Server = l.server()
	l.report(event)
}

func (l *link) tick(now time.Time) (next time.Time) {
	if l.session.up() {
		next = l.tickSession(now)
	}
	if !l.session.up() {
		next = l.tickUDP(now)
	}
	return deadline.Earlier(next, l.tickChecks(now))
}

// schedule makes a prefix due. An answer to what was sent before no longer counts.
func (l *link) schedule(id hostID, q *queue) {
	s := &l.slots[id]
	s.set(isDue)
	s.flight = 0
	q.push(id, s)
}

// nextDue returns the prefix to send next. It stays there until isDue is cleared.
func (l *link) nextDue() (hostID, bool) {
	if id, ok := l.changes.first(l.slots, isDue); ok {
		return id, true
	}
	return l.repeats.first(l.slots, isDue)
}

func (l *link) added(id hostID, unchanged bool) {
	if int(id) == len(l.slots) {
		if len(l.slots) == cap(l.slots) { // append's small steps would copy a large database five times.
			l.slots = slices.Grow(l.slots, len(l.slots))
		}
		l.slots = append(l.slots, slot{})
	}
	s, q := &l.slots[id], &l.repeats
	if l.started {
		l.claim(id, unchanged)
		q = &l.changes
	}
	s.clear(withdrawing | accepted | refused)
	s.tries = 0
	switch {
	case s.state != noState:
		l.apply(id, dbChange, q)
	case l.session.up():
		l.apply(id, dbCreationSessionUp, q)
	default:
		l.apply(id, dbCreationSessionDown, q)
	}
}

func (l *link) removed(id hostID) {
	s := &l.slots[id]
	// The Rejection may have come unasked, or for an earlier Registration. The
	// session would then keep for ever one that is still on its way.
	if s.state == rejected && (s.owed > 0 || s.has(granted)) {
		s.state = ackWait
	}
	s.reset()
	l.apply(id, dbDeletion, &l.changes)
	if !l.started || !s.has(withdrawing) {
		s.reset()
		s.owed = 0
	}
	l.uncover(l.db.host(id).eid)
}

// withdrawn ends the wait for a withdrawal's acknowledgement.
func (l *link) withdrawn(id hostID) {
	s := &l.slots[id]
	s.reset()
	s.owed = 0
	s.clear(granted)
	l.release(id)
}

// accept reports a registration, once.
func (l *link) accept(id hostID) {
	s := &l.slots[id]
	l.witness = id
	if !s.has(accepted | moved) {
		l.emit(Event{Kind: Registered, EID: l.db.host(id).eid})
	}
	s.set(accepted)
	s.clear(refused)
}

// refuse reports a refusal, once for each reason. Over UDP there is none. A host
// that has moved is no longer signed, so the end of its old key is no news.
func (l *link) refuse(id hostID, reason wire.Reason) {
	s := &l.slots[id]
	if s.has(moved) && reason == wire.AuthenticationFailure {
		s.clear(accepted)
		return
	}
	if !s.has(refused) || reason != 0 && reason != s.reason {
		s.reason = reason
		l.emit(Event{Kind: Rejected, EID: l.db.host(id).eid, Reason: reason})
	}
	s.set(refused)
	s.clear(accepted)
}

// sample returns a prefix that may be repeated out of turn: one that the server
// has accepted, if there is any.
func (l *link) sample() (sample hostID, ok bool) {
	for i := range l.slots {
		id := (l.witness + hostID(i)) % hostID(len(l.slots))
		switch s := &l.slots[id]; {
		case s.state == noState || s.has(moved):
		case s.has(accepted) && !s.has(reclaim):
			return id, true
		case !ok:
			sample, ok = id, true
		}
	}
	return sample, ok
}
