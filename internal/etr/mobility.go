package etr

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

const (
	// verdictTime is how soon after acknowledging an Add a server says who won.
	verdictTime = time.Second

	// maxElsewhere bounds the more-specifics that a link remembers.
	maxElsewhere = 1 << 20

	// A notice's nonce is remembered for at least noticeMemory. One that is less
	// by up to nonceHorizon is older: random nonces are hardly ever so close.
	noticeMemory = 2 * time.Minute
	nonceHorizon = 1 << 40
)

// mobilityState is what a server has said about hosts that live elsewhere.
type mobilityState struct {
	elsewhere  prefixmap.Map[struct{}] // more-specifics of our prefixes
	overflowed bool                    // elsewhere lacks some

	nonces, oldNonces map[wire.EID]uint64 // of the latest unsolicited Map-Notify
	rotateAt          time.Time

	checks     queue
	checkAt    time.Time
	checkNonce uint64
}

// claim makes sure that an Add counts as a new registration. A server takes an
// unchanged one for catching up unless it comes unasked on a live session, so
// wherever an old copy may stand, a withdrawal goes first.
func (l *link) claim(id hostID, unchanged bool) {
	s := &l.slots[id]
	onSession := l.session.phase == live && !s.has(isDue)
	switch {
	case s.has(moved):
		s.set(reclaim)
	case s.has(withdrawing) && onSession, unchanged && s.has(held) && s.state == stable:
		s.set(again)
	case s.has(withdrawing), unchanged && s.has(accepted) && l.session.offered:
		s.set(reclaim)
	}
	s.clear(moved | asked | cleared)
	s.set(fresh | unconfirmed)
	s.checks = 0
	if l.mobility.elsewhere.Len() > 0 {
		l.mobility.elsewhere.Delete(l.db.host(id).eid)
	}
}

// claimAnswered follows the answer to a prefix's latest registration. A forgotten
// copy may have kept the Add from winning, which the server says at once: on a
// session, or over UDP while one is on its way.
func (l *link) claimAnswered(now time.Time, s *slot) {
	if ls := &l.session; ls.phase != live && (ls.inStep || !ls.offered || ls.failures > 0) {
		s.clear(unconfirmed)
	}
	if s.clear(fresh | again | cleared); s.has(unconfirmed) {
		s.claimedAt = l.epoch.instant(now)
	}
}

// mappingNotification comes in order with the session's Acks.
func (l *link) mappingNotification(now time.Time, m *wire.MappingNotification) {
	ours := l.register.HasIdentity && m.Identity == l.register.Identity
	l.notice(now, &m.Record, ours, false)
}

// unsolicited takes an authentic Map-Notify that answers no Map-Register.
func (l *link) unsolicited(now time.Time, from netip.AddrPort, m *wire.MapNotify) {
	for i := range m.Records {
		// It may be older than an Add that is on its way. If it is not, the
		// server will send it again for want of an acknowledgement.
		if id, ok := l.db.find(m.Records[i].EID); ok && !l.session.up() {
			if s := &l.slots[id]; s.has(fresh) && !s.withdrawsNext() && !l.mobility.seen(m.Records[i].EID, m.Nonce) {
				return
			}
		}
	}
	for i := range m.Records {
		if record := &m.Records[i]; !l.mobility.seen(record.EID, m.Nonce) {
			l.mobility.remember(now, record.EID, m.Nonce)
			l.notice(now, record, false, true)
		}
	}
	m.Ack = true
	l.buffer = m.Append(l.buffer[:0], l.key)
	l.network.SendDatagram(from, l.buffer)
}

// seen reports whether this notice about eid, or a later one, has come before.
func (m *mobilityState) seen(eid wire.EID, nonce uint64) bool {
	latest, ok := m.nonces[eid]
	if !ok {
		latest, ok = m.oldNonces[eid]
	}
	return ok && latest-nonce < nonceHorizon
}

func (m *mobilityState) remember(now time.Time, eid wire.EID, nonce uint64) {
	if m.nonces == nil || now.After(m.rotateAt) || len(m.nonces) >= maxElsewhere {
		m.nonces, m.oldNonces, m.rotateAt = map[wire.EID]uint64{}, m.nonces, now.Add(noticeMemory)
	}
	m.nonces[eid] = nonce
}

// notice takes the server's view of a prefix.
func (l *link) notice(now time.Time, record *wire.Record, ours, overUDP bool) {
	mapped := record.TTL > 0 && len(record.Locators) > 0
	id, ok := l.db.find(record.EID)
	if !ok || l.slots[id].state == noState {
		l.noticeMoreSpecific(record, mapped && !ours)
		return
	}
	switch s := &l.slots[id]; {
	case !mapped:
	case ours || l.shares(id, record.Locators):
		if !s.has(fresh) && !overUDP {
			s.clear(unconfirmed)
		}
		l.resume(id)
	case s.has(fresh), s.has(unconfirmed) && s.owed > 0, overUDP && l.session.up() && !s.has(moved):
		// The answer to what we have registered since will tell.
	case s.has(unconfirmed) && l.epoch.since(s.claimedAt, now) <= verdictTime:
		s.clear(unconfirmed)
		s.set(reclaim | fresh)
		l.apply(id, dbChange, &l.changes)
	default:
		l.markMoved(id, record)
		if overUDP {
			l.doubtMove(now, s)
		}
	}
}

// shares reports whether one of the locators is also the host's.
func (l *link) shares(id hostID, locators wire.Locators) bool {
	l.beginMessage()
	for own := range l.record(id, false).Locators.All() {
		for other := range locators.All() {
			if bytes.Equal(own.Addr, other.Addr) {
				return true
			}
		}
	}
	return false
}

// markMoved stops repeating a host. Its registration stands, so that it takes
// over again if the other claim was false.
func (l *link) markMoved(id hostID, record *wire.Record) {
	s := &l.slots[id]
	if s.clear(asked); s.has(moved) {
		return
	}
	if s.state == ackWait && s.owed == 0 {
		s.state = stable
	}
	if s.has(isDue) {
		s.clear(held)
	}
	s.clear(isDue | unconfirmed | reclaim | cleared)
	s.set(moved)
	s.flight, s.tries = 0, 0
	if _, covered := l.db.covering(record.EID); covered {
		l.mobility.add(record.EID)
	}
	l.emit(Event{Kind: Moved, EID: record.EID, Locators: record.Locators})
}

// resume repeats a moved host again, now that our registration has taken over.
func (l *link) resume(id hostID) {
	s, eid := &l.slots[id], l.db.host(id).eid
	if !s.has(moved) {
		return
	}
	s.clear(moved | asked)
	s.checks = 0
	l.mobility.elsewhere.Delete(eid)
	if !s.has(held) && s.owed == 0 { // A second Registration would count as new.
		l.apply(id, dbChange, &l.changes)
	}
	l.emit(Event{Kind: Returned, EID: eid})
}

// noticeMoreSpecific keeps track of the holes in our prefixes.
func (l *link) noticeMoreSpecific(record *wire.Record, foreign bool) {
	id, covered := l.db.covering(record.EID)
	if !covered || !foreign || l.shares(id, record.Locators) {
		l.mobility.elsewhere.Delete(record.EID)
	} else if l.mobility.add(record.EID) {
		l.emit(Event{Kind: MoreSpecific, EID: record.EID, Locators: record.Locators})
	}
}

func (m *mobilityState) add(eid wire.EID) (added bool) {
	if m.elsewhere.Len() >= maxElsewhere {
		m.overflowed = true
		return false
	}
	_, added = m.elsewhere.Insert(eid)
	return added
}

// uncover forgets the holes of a deleted prefix, unless another covers them.
func (l *link) uncover(prefix wire.EID) {
	if l.mobility.elsewhere.Len() == 0 || prefix.IsHost() {
		return
	}
	var holes []wire.EID
	for eid := range l.mobility.elsewhere.Within(prefix) {
		if _, covered := l.db.covering(eid); !covered {
			holes = append(holes, eid)
		}
	}
	for _, eid := range holes {
		l.mobility.elsewhere.Delete(eid)
	}
}
