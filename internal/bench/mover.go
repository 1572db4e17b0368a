package bench

import (
	"time"

	"github.com/lispms/lispms/wire"
)

// mover moves some hosts in turn, each to the next ETR. A move's number says which
// host goes where, so only those in flight take memory. fleet.mu guards it.
type mover struct {
	*audience
	movers       int
	window       []move // from oldest up to next, at their number modulo its length
	oldest, next int
	// Nil unless latency is timed.
	times *moveTimes
}

type moveTimes struct{ subscriber, lastSubscriber, oldETR, lateness histogram }

// move is over when the new ETR has its acknowledgement, every subscriber and the
// old ETR have been told, and the old ETR's withdrawal is acknowledged.
type move struct {
	due, sent    time.Duration
	acks, untold int // still to come
	noticed      bool
	told         []bool // by subscriber
}

func (mv *move) lacks() string {
	switch {
	case mv.untold > 0:
		return "publication"
	case !mv.noticed:
		return "word to the old ETR"
	}
	return "acknowledgement"
}

func newMover(a *audience, movers int) *mover {
	// No host moves again before its last move is over.
	m := &mover{audience: a, movers: movers, window: make([]move, min(a.Window, movers))}
	for i := range m.window {
		m.window[i].told = make([]bool, len(a.members))
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.onAck, a.onNotice, a.onRecord = m.takeAck, m.takeNotice, m.takePublication
	return m
}

// route says what move n does. Consecutive moves start at different ETRs.
func (m *mover) route(n int) (host, from, to int) {
	etrs, place := m.hosts.etrs, n%m.movers
	from = (place + n/m.movers) % etrs
	return place%etrs*m.hosts.perETR + place/etrs, from, (from + 1) % etrs
}

// latest returns a host's last move, which is nil if that is over or there was none.
func (m *mover) latest(host int) (_ *move, from, to int) {
	home := m.hosts.home(host)
	place := host%m.hosts.perETR*m.hosts.etrs + home
	if place >= min(m.movers, m.next) {
		return nil, home, home
	}
	n := place + (m.next-1-place)/m.movers*m.movers
	if _, from, to = m.route(n); n < m.oldest {
		return nil, from, to
	}
	return &m.window[n%len(m.window)], from, to
}

func (m *mover) takeAck(host int) {
	if mv, _, _ := m.latest(host); mv != nil {
		mv.acks--
	}
}

func (m *mover) takeNotice(e *etr, r *wire.Record, now time.Duration) {
	host, known := m.hosts.host(r.EID)
	if !known {
		m.wrong("ETR %d was told of %s, which is no host", e.number, describe(r))
		return
	}
	switch mv, from, to := m.latest(host); {
	case e.number != from || !isAt(r, to):
		m.wrong("ETR %d was told of %s, after a move from %s to %s", e.number, describe(r), rlocOf(from), rlocOf(to))
	case mv != nil && !mv.noticed:
		mv.noticed = true
		m.right(1)
		m.queue(update{e, host, 1, 0})
		if m.times != nil {
			m.times.oldETR.record(now - mv.due)
		}
	}
}

func (m *mover) takePublication(member int, r *wire.Record, now time.Duration) {
	host, known := m.hosts.host(r.EID)
	if !known {
		m.wrong("a subscriber was told of %s, which is no host", describe(r))
		return
	}
	mv, from, to := m.latest(host)
	switch awaited := mv != nil && !mv.told[member]; {
	case awaited && isAt(r, from): // A retransmission from before the move.
	case !isAt(r, to):
		m.wrong("a subscriber was told of %s, when the host is at %s", describe(r), rlocOf(to))
	case awaited:
		mv.told[member], mv.untold = true, mv.untold-1
		m.right(1)
		if m.times != nil {
			m.times.subscriber.record(now - mv.due)
			if mv.untold == 0 && len(mv.told) > 1 {
				m.times.lastSubscriber.record(now - mv.due)
			}
		}
	}
}

// measure moves hosts for the set duration, at a rate or with 0 flat out.
func (m *mover) measure(phase string, rate int) error {
	m.begin(phase)
	if err := m.profile(m.server); err != nil {
		return err
	}
	var times *moveTimes
	if rate > 0 {
		times = &moveTimes{newHistogram(), newHistogram(), newHistogram(), newHistogram()}
	}
	m.mu.Lock()
	m.times = times
	m.mu.Unlock()
	defer calmCollector()()
	before, first := m.usage(m.server.pid), m.next
	plan := schedule{m.now(), rate}
	for more := true; more; {
		more = m.step(plan, first)
		m.listen()
		m.pump()
		m.listen()
		if err := m.failed(); err != nil {
			return err
		}
		m.spinner.yield()
	}
	m.cost(m.usageSince(m.server.pid, before), m.next-first, "move")
	if times != nil {
		m.latency("subscriber", times.subscriber)
		m.latency("last_subscriber", times.lastSubscriber)
		m.latency("old_etr", times.oldETR)
		m.latency(latenessName, times.lateness)
	}
	return nil
}

// step retires the moves that are over and starts those that are due.
func (m *mover) step(plan schedule, first int) (more bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, end := m.now(), plan.start+m.Duration
	m.progress(now, float64(now-plan.start)/float64(m.Duration))
	for ; m.oldest < m.next; m.oldest++ {
		if mv := &m.window[m.oldest%len(m.window)]; mv.acks > 0 || mv.untold > 0 {
			if now-mv.sent > m.Timeout {
				host, _, _ := m.route(m.oldest)
				m.missing(mv.acks+mv.untold, "no %s of the move of %s within %s", mv.lacks(), m.hosts.eid(host), m.Timeout)
			}
			break
		}
	}
	for {
		due := plan.due(m.next - first)
		switch {
		case due >= end || plan.rate == 0 && now >= end && m.next > first:
			return m.oldest < m.next
		case due > now || m.next-m.oldest == len(m.window): // A move that blocks the window names its own fault.
			return true
		case plan.rate > 0 && now-due > m.Timeout:
			m.missing(plan.dueBy(min(now, end))-(m.next-first), "the server is over %s behind the schedule of %d moves a second", m.Timeout, plan.rate)
			return false
		}
		mv := &m.window[m.next%len(m.window)]
		clear(mv.told)
		*mv = move{due: due, sent: now, acks: 2, untold: len(mv.told), told: mv.told}
		host, _, to := m.route(m.next)
		m.queue(update{m.etrs[to], host, 1, mappingTTL})
		if m.next++; m.times != nil {
			m.times.lateness.record(now - due)
		}
	}
}
