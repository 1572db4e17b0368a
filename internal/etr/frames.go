package etr

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/wire"
)

const (
	prefixesPerTick = 256
	// A withdrawal that a live session has not answered in so many periods has arrived.
	withdrawalPeriods = 3
)

func (l *link) tickSession(now time.Time) time.Time {
	s := &l.session
	if s.phase == awaitingRefresh {
		if due(s.refreshBy, now) {
			l.network.Close(s.id)
			l.disconnected(now, ErrNoRefresh)
		} else if s.mustOpen {
			l.open()
		}
		return s.refreshBy
	}
	if due(s.ageAt, now) {
		l.ageWithdrawals(now)
	}
	room := l.network.Room(s.id)
	for range prefixesPerTick {
		id, ok := l.nextDue()
		if !ok || room <= 0 {
			return s.ageAt
		}
		room -= l.sendPrefix(now, id)
	}
	return now
}

// open sends the one Registration that makes a QUIC stream visible.
func (l *link) open() {
	id, ok := l.sample()
	if !ok {
		id, ok = l.nextDue() // A withdrawal serves too.
	}
	if ok {
		l.session.mustOpen = false
		l.sendRegistration(id, l.slots[id].has(withdrawing))
	}
}

// sendPrefix returns the bytes that it sent.
func (l *link) sendPrefix(now time.Time, id hostID) (n int) {
	s := &l.slots[id]
	s.clear(isDue | cleared)
	if s.has(withdrawing) {
		if l.session.ageAt.IsZero() {
			l.session.ageAt = now.Add(l.config.Period)
		}
		return l.sendRegistration(id, true)
	}
	if s.has(reclaim) {
		s.clear(reclaim | unconfirmed)
		s.set(again | fresh)
		n = l.sendRegistration(id, true)
	}
	return n + l.sendRegistration(id, false)
}

func (l *link) sendRegistration(id hostID, withdrawal bool) int {
	m := l.beginMessage()
	m.Records = append(m.Records, l.record(id, withdrawal))
	m.Nonce, m.Reliable = l.udp.nonce, false
	l.buffer = m.Append(l.buffer[:0], l.key)
	l.network.SendFrame(l.session.id, wire.FrameRegistration, l.buffer)
	if s := &l.slots[id]; s.owed < math.MaxUint16 {
		s.owed++
		l.session.owed++
	}
	return len(l.buffer)
}

// ageWithdrawals bounds what a server that never answers withdrawals costs.
func (l *link) ageWithdrawals(now time.Time) {
	l.session.ageAt = time.Time{}
	for id := range l.slots {
		if s := &l.slots[id]; s.has(withdrawing) && !s.has(isDue) {
			if s.tries++; s.tries > withdrawalPeriods {
				l.withdrawn(hostID(id))
			} else {
				l.session.ageAt = now.Add(l.config.Period)
			}
		}
	}
}

// Frame takes a frame from a session. An error is one to answer with an Error
// Notification, as session.Handler has it.
func (e *ETR) Frame(now time.Time, id SessionID, frame *wire.Frame) (err error) {
	l := e.linkFor(id)
	if l == nil || !l.session.up() {
		return nil
	}
	switch frame.Type {
	case wire.FrameAck:
		var m wire.Prefix
		if err = m.Parse(frame.Data); err == nil {
			l.answered(now, m.EID, recvAck, 0)
		}
	case wire.FrameRejection:
		var m wire.Rejection
		if err = m.Parse(frame.Data); err == nil {
			l.answered(now, m.Prefix.EID, recvRejection, cmp.Or(m.Reason, wire.OtherReason))
		}
	case wire.FrameRefresh:
		var m wire.Refresh
		if err = m.Parse(frame.Data); err == nil {
			l.refresh(now, &m)
		}
	case wire.FrameMappingNotification:
		var m wire.MappingNotification
		if err = m.Parse(frame.Data); err == nil {
			l.mappingNotification(now, &m)
		}
	case wire.FrameError:
		var m wire.ErrorNotification
		if err = m.Parse(frame.Data); err == nil {
			l.errorNotification(&m)
		}
	default:
		err = session.ErrUnknownType
	}
	return err
}

// answered takes an Ack or a Rejection. Only the answer to a prefix's latest
// Registration is reported.
func (l *link) answered(now time.Time, eid wire.EID, answer input, reason wire.Reason) {
	l.session.owed = max(l.session.owed-1, 0)
	l.noteCatchingUp()
	id, ok := l.db.find(eid)
	if !ok {
		return
	}
	s := &l.slots[id]
	if answer == recvAck {
		s.set(granted)
	} else if s.owed == 0 {
		s.clear(granted)
	}
	s.owed -= min(s.owed, 1)
	if answer == recvAck && s.state == ackWait && s.has(isDue) {
		return // The Registration that it waits on has yet to leave.
	}
	l.apply(id, answer, &l.changes)
	switch {
	case s.owed > 0 || s.has(isDue):
	case s.has(withdrawing):
		l.withdrawn(id)
	case s.state == stable:
		s.set(held)
		l.claimAnswered(now, s)
		l.accept(id)
	case s.state == rejected:
		s.clear(held)
		l.claimAnswered(now, s)
		l.refuse(id, reason)
	}
}

func (l *link) refresh(now time.Time, m *wire.Refresh) {
	if s := &l.session; s.phase == awaitingRefresh {
		s.phase, s.liveSince, s.caughtUp, s.lastFailure = live, now, false, ""
		l.udp.doubtUntil = time.Time{}
		l.emit(Event{Kind: SessionUp})
	}
	on := recvRefresh
	if m.RejectedOnly {
		on = recvRefreshRejected
	}
	start := m.EID
	switch m.Scope {
	case wire.ScopeAll:
		l.applyToAll(on)
		return
	case wire.ScopeInstance:
		start = wire.EID{}.WithInstance(start.Instance())
	case wire.ScopeFamily:
		start = start.Truncate(0)
	}
	for eid, id := range l.db.index.From(start) {
		if !m.Covers(eid) {
			break
		}
		l.apply(*id, on, &l.repeats)
	}
}

// errorNotification reports the first of a session.
func (l *link) errorNotification(m *wire.ErrorNotification) {
	if !l.session.complained {
		l.session.complained = true
		l.emit(Event{Kind: ServerError, Cause: fmt.Errorf("error code %d for a message of type %d", m.Code, m.Type)})
	}
}
