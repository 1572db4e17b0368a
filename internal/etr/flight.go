package etr

import (
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

const (
	// maxTries of a withdrawal last about as long as the registration would.
	maxTries = 8

	maxSpareFlights = 256
	expiriesPerTick = 256
)

// flight is a Map-Register that awaits its Map-Notify.
type flight struct {
	nonce   uint64
	serial  uint32 // a slot with another one has changed since
	ids     []hostID
	doubted bool // sent before udpState.doubtUntil
	timeout deadline.Timer[*flight]
}

func (l *link) newFlight(now time.Time) (f *flight) {
	u := &l.udp
	if n := len(u.spare); n > 0 {
		f, u.spare = u.spare[n-1], u.spare[:n-1]
	} else {
		f = new(flight)
		f.timeout.Owner = f
	}
	u.serial = max(u.serial+1, 1)
	f.nonce, f.serial, f.ids, f.doubted = u.nextNonce(now), u.serial, f.ids[:0], !u.doubtUntil.IsZero()
	u.flights[f.nonce] = f
	return f
}

func (u *udpState) land(f *flight) {
	delete(u.flights, f.nonce)
	u.timeouts.Stop(&f.timeout)
	if len(u.spare) < maxSpareFlights {
		u.spare = append(u.spare, f)
	}
}

// expireFlights makes due again what has had no answer.
func (l *link) expireFlights(now time.Time) {
	for range expiriesPerTick {
		f, ok := l.udp.timeouts.Due(now)
		if !ok {
			return
		}
		for _, id := range f.ids {
			switch s := &l.slots[id]; {
			case s.flight != f.serial:
			case s.has(withdrawing) && s.tries == maxTries:
				l.session.inStep = false
				l.withdrawn(id)
			case s.has(refused):
				s.flight = 0 // Once a period is enough.
			case s.has(withdrawing | fresh):
				l.schedule(id, &l.changes)
			default:
				l.schedule(id, &l.repeats)
			}
		}
		l.udp.land(f)
	}
}

// restartRetries makes due all that is in flight, and forgets the back-off.
func (l *link) restartRetries() {
	if len(l.udp.flights) > 0 {
		l.udp.flights, l.udp.timeouts = map[uint64]*flight{}, deadline.Queue[*flight]{}
	}
	for id := range l.slots {
		s := &l.slots[id]
		if s.tries = 0; s.flight != 0 {
			l.schedule(hostID(id), &l.repeats)
		}
	}
}

// acknowledged takes an authentic Map-Notify that bears one of our nonces.
func (l *link) acknowledged(now time.Time, m *wire.MapNotify) {
	f := l.udp.flights[m.Nonce]
	if f == nil {
		l.dropped.Unexpected++
		return
	}
	l.session.offered = m.Reliable && l.config.Reliable
	for i, id := range f.ids {
		if l.slots[id].flight == f.serial {
			l.settle(now, id, lists(m.Records, i, l.db.host(id).eid), f.doubted)
		}
	}
	l.udp.land(f)
	l.heard()
	l.considerDialing(now, m.Nonce)
}

// lists reports whether records has eid, which is likely to be at i.
func lists(records []wire.Record, i int, eid wire.EID) bool {
	return i < len(records) && records[i].EID == eid ||
		slices.ContainsFunc(records, func(r wire.Record) bool { return r.EID == eid })
}

// settle takes the answer to the latest UDP record of a prefix.
func (l *link) settle(now time.Time, id hostID, listed, doubted bool) {
	s := &l.slots[id]
	s.flight, s.tries = 0, 0
	switch {
	case s.has(withdrawing):
		if !doubted {
			l.withdrawn(id)
		}
	case s.withdrawsNext():
		if s.set(cleared); !doubted {
			s.clear(reclaim)
		}
		l.schedule(id, &l.changes)
	case listed:
		l.claimAnswered(now, s)
		l.accept(id)
	default:
		l.claimAnswered(now, s)
		if ls := &l.session; !ls.offered || ls.failures > 0 { // Else the session is about to say why.
			l.refuse(id, 0)
		}
	}
}
