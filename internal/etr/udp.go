package etr

import (
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

const (
	// A burst of datagrams leaves every burstGap: 5,000 a second, which fit a
	// default socket buffer and repeat a million hosts well within a minute.
	// A silent server gets a tenth of that.
	burstSize = 20
	burstGap  = 4 * time.Millisecond

	// While a session is expected, only a few datagrams leave, for up to holdTime.
	holdDatagrams = 4
	holdTime      = time.Second

	// silenceTime covers three tries.
	silenceTime = 4 * time.Second
)

// udpState is a link's periodic registration.
type udpState struct {
	repeatAt time.Time // the periodic timer
	nonce    uint64    // the last one sent

	burstAt time.Time // when the next burst may begin
	burst   int       // datagrams left in this one

	holding   bool
	allowance int // datagrams that may leave while holding
	holdUntil time.Time

	flights  map[uint64]*flight // by nonce
	timeouts deadline.Queue[*flight]
	spare    []*flight
	serial   uint32

	silentAt    time.Time // when the node counts as silent, unless it answers
	silentNodes int       // since the last answer
	answered    bool      // by the node in use, since it was last silent

	// Until doubtUntil the server may believe in a session that has ended, and
	// then it acknowledges datagrams without acting on them.
	doubtUntil time.Time
}

// A Map-Register's nonce is the time, so that it increases across restarts. Its
// top bit and its low bits are fixed, which tells a late or repeated
// acknowledgement from an unsolicited Map-Notify without remembering it.
const (
	nonceStep = 1 << 16
	nonceMask = 1<<63 | (nonceStep - 1)
	nonceMark = 1<<63 | 0xe7a5
)

func isOwnNonce(nonce uint64) bool { return nonce&nonceMask == nonceMark }

func (u *udpState) nextNonce(now time.Time) uint64 {
	u.nonce = max(u.nonce+nonceStep, uint64(now.UnixNano())&^nonceMask|nonceMark)
	return u.nonce
}

// expectSession holds back a large database, which a session is about to carry.
func (l *link) expectSession() {
	l.udp.holding, l.udp.allowance, l.udp.holdUntil = l.config.Reliable, holdDatagrams, time.Time{}
}

func (l *link) tickUDP(now time.Time) time.Time {
	u := &l.udp
	if due(u.silentAt, now) {
		l.fallSilent()
	}
	if due(u.doubtUntil, now) {
		u.doubtUntil = time.Time{}
		l.repeatWithdrawals()
	}
	if due(u.repeatAt, now) {
		u.repeatAt = time.Time{}
		l.repeat()
	}
	if due(l.session.retryAt, now) {
		l.authenticateAgain()
	}
	if due(u.holdUntil, now) {
		u.holding, u.holdUntil = false, time.Time{}
	}
	l.expireFlights(now)
	next := l.sendDatagrams(now)
	if u.repeatAt.IsZero() && l.db.index.Len() > 0 {
		u.repeatAt = now.Add(l.jitter(l.config.Period))
	}
	for _, at := range [...]time.Time{u.repeatAt, u.silentAt, u.doubtUntil, u.holdUntil, u.timeouts.Next(), l.session.retryAt} {
		next = deadline.Earlier(next, at)
	}
	return next
}

// repeat fires the periodic timer. A prefix in flight has a timer of its own.
func (l *link) repeat() {
	l.session.sweepsOwed = max(l.session.sweepsOwed-1, 0)
	for id := range l.slots {
		if s := &l.slots[id]; s.flight == 0 && !s.has(isDue) {
			s.clear(unconfirmed)
			l.apply(hostID(id), timer, &l.repeats)
		}
	}
}

// repeatUnanswered makes due the omissions that were left for a session to explain.
func (l *link) repeatUnanswered() {
	for id := range l.slots {
		if s := &l.slots[id]; s.flight == 0 && !s.has(accepted|refused) {
			l.apply(hostID(id), timer, &l.repeats)
		}
	}
}

// repeatWithdrawals makes due all that a server is not known to have acted on.
func (l *link) repeatWithdrawals() {
	for id := range l.slots {
		if s := &l.slots[id]; s.has(withdrawing | reclaim) {
			s.clear(cleared)
			s.tries = 0
			l.schedule(hostID(id), &l.changes)
		}
	}
}

// fallSilent gives up on the node in use, and turns to the next if there is one.
func (l *link) fallSilent() {
	u := &l.udp
	u.silentAt, u.answered = time.Time{}, false
	if u.silentNodes < len(l.nodes) {
		u.silentNodes++
		l.emit(Event{Kind: ServerSilent})
	}
	if len(l.nodes) == 1 {
		return
	}
	l.node = (l.node + 1) % len(l.nodes)
	l.forgetNode()
	if !l.silent() {
		l.restartRetries()
		l.applyToAll(timer)
		l.expectSession()
	}
}

// silent reports whether every node has stopped answering.
func (l *link) silent() bool { return l.udp.silentNodes == len(l.nodes) }

// heard notes that the server has answered.
func (l *link) heard() {
	if l.udp.silentNodes > 0 {
		l.emit(Event{Kind: ServerAnswers})
	}
	if l.silent() {
		l.restartRetries() // It may have restarted, and know nothing.
		l.applyToAll(timer)
	}
	l.udp.silentAt, l.udp.silentNodes, l.udp.answered = time.Time{}, 0, true
}

// pace reports whether one more datagram may leave now, and counts it.
func (l *link) pace(now time.Time) bool {
	u := &l.udp
	if !now.Before(u.burstAt) {
		u.burst, u.burstAt = burstSize, now.Add(burstGap)
		if l.silent() {
			u.burstAt = now.Add(10 * burstGap)
		}
	}
	u.burst--
	return u.burst >= 0
}

// sendDatagrams returns when more may leave, if pacing is what holds them back.
func (l *link) sendDatagrams(now time.Time) time.Time {
	for u := &l.udp; !u.holding || u.allowance > 0; u.allowance-- {
		if _, ok := l.nextDue(); !ok {
			if l.session.sweepsOwed == 1 {
				l.session.sweepsOwed = 0
			}
			break
		}
		if !l.pace(now) {
			return u.burstAt
		}
		if u.holding && u.holdUntil.IsZero() {
			u.holdUntil = now.Add(holdTime)
		}
		l.sendMapRegister(now)
	}
	return time.Time{}
}

// sendMapRegister packs one datagram with what is due.
func (l *link) sendMapRegister(now time.Time) {
	m, f := l.beginMessage(), l.newFlight(now)
	room := wire.MaxPayload(l.config.MTU, l.server().Addr().Is6()) - m.Len()
	// A server ignores a message in which it accepts nothing. Beside a witness,
	// it shows what it refuses by leaving it out of the Map-Notify.
	if id, _ := l.nextDue(); l.slots[id].tries >= 2 && l.udp.silentNodes == 0 {
		if w := &l.slots[l.witness]; w.has(accepted) && !w.has(moved|reclaim|isDue) && w.flight == 0 {
			m.Records = append(m.Records, l.record(l.witness, false))
			room -= m.Records[0].Len()
		}
	}
	tries, wanted := uint8(maxTries), false
	for id, ok := l.nextDue(); ok && len(m.Records) < wire.MaxRecords; id, ok = l.nextDue() {
		s := &l.slots[id]
		record := l.record(id, s.withdrawsNext())
		if room -= record.Len(); room < 0 && len(f.ids) > 0 {
			break
		}
		m.Records, f.ids = append(m.Records, record), append(f.ids, id)
		tries, wanted = min(tries, s.tries), wanted || !s.has(refused)
		if s.clear(isDue); s.has(reclaim) {
			s.set(fresh) // Our own withdrawal may bring news of another ETR.
		}
		s.flight, s.tries = f.serial, min(s.tries+1, maxTries)
	}
	m.Nonce, m.Reliable = f.nonce, l.config.Reliable
	l.buffer = m.Append(l.buffer[:0], l.key)
	l.network.SendDatagram(l.server(), l.buffer)

	wait := min(backOff(int(tries)), time.Minute/time.Duration(len(l.nodes)), max(l.config.Period, time.Second))
	l.udp.timeouts.Set(&f.timeout, now.Add(l.jitter(wait)))
	if wanted && l.udp.silentAt.IsZero() {
		l.udp.silentAt = now.Add(silenceTime)
	}
}

// withdrawsNext tells whether the prefix's next UDP record is a withdrawal. A
// registration follows only after the acknowledgement, so it cannot be overtaken.
func (s *slot) withdrawsNext() bool { return s.has(withdrawing) || s.has(reclaim) && !s.has(cleared) }
