package etr

import (
	"errors"
	"io"
	"time"
)

const (
	// refreshTime is how long a new session may go without its first Refresh.
	refreshTime = 10 * time.Second
	// lifePeriods is how long a server keeps a registration that is not repeated.
	lifePeriods = 3
)

// ErrNoRefresh is why the ETR ends a session that the server never begins.
var ErrNoRefresh = errors.New("the server sent no Refresh within 10s")

type phase uint8

const (
	down phase = iota
	dialing
	awaitingRefresh
	live
)

// sessionState is the life of a link's sessions (section 4).
type sessionState struct {
	id      SessionID
	phase   phase
	offered bool // the server's last Map-Notify had the r bit
	// inStep says that the server holds no copy that the ETR has forgotten: a session
	// has outlasted those from before the start, and any whose withdrawal was given up.
	inStep bool

	mustOpen   bool // the stream is invisible to the server until we send
	refreshBy  time.Time
	liveSince  time.Time
	owed       int       // answers, over all prefixes
	caughtUp   bool      // the server has at some time answered everything
	complained bool      // it has sent an Error Notification
	ageAt      time.Time // when withdrawals that it has not answered grow older

	failures    int       // attempts since a session last worked
	retryAt     time.Time // when to authenticate for the next
	spentNonce  uint64    // an attempt needs the answer to a later Map-Register
	sweepsOwed  int       // 2: the database must go over UDP before the next attempt; 1: it is going
	lastFailure string
}

func (s *sessionState) up() bool { return s.phase >= awaitingRefresh }

// linkFor returns nil for a session that has been given up.
func (e *ETR) linkFor(id SessionID) *link {
	if l := e.links[id.Server]; l.session.id == id && l.session.phase != down {
		return l
	}
	return nil
}

// considerDialing follows the acknowledgement of the Map-Register with that nonce.
func (l *link) considerDialing(now time.Time, nonce uint64) {
	s := &l.session
	switch {
	case !s.offered:
		l.udp.holding = false
	case s.phase == down && nonce > s.spentNonce && s.retryAt.IsZero() && s.sweepsOwed == 0:
		if s.failures == 0 {
			if !l.udp.holding {
				l.expectSession()
			}
			l.udp.holdUntil = now.Add(holdTime)
		}
		s.phase = dialing
		s.id.Serial++
		l.network.Dial(s.id, l.server())
	}
}

// authenticateAgain repeats one prefix, for a Map-Notify that allows the next attempt.
func (l *link) authenticateAgain() {
	l.session.retryAt = time.Time{}
	if id, ok := l.sample(); ok && l.session.offered && l.slots[id].flight == 0 {
		l.schedule(id, &l.changes)
	}
}

// Connected tells that a Dial has succeeded. With speakFirst, the server cannot
// send until the ETR has.
func (e *ETR) Connected(now time.Time, id SessionID, speakFirst bool) {
	l := e.linkFor(id)
	if l == nil {
		return
	}
	s, u := &l.session, &l.udp
	s.phase, s.mustOpen, s.refreshBy = awaitingRefresh, speakFirst, now.Add(refreshTime)
	s.complained = false
	u.repeatAt, u.silentAt = time.Time{}, time.Time{}
	l.restartRetries()
	l.applyToAll(sessionUp)
	l.repeatWithdrawals()
}

// Disconnected tells that a Dial has failed, or that a session has ended. The
// cause is io.EOF if the server closed it.
func (e *ETR) Disconnected(now time.Time, id SessionID, cause error) {
	if l := e.linkFor(id); l != nil {
		l.disconnected(now, cause)
	}
}

func (l *link) disconnected(now time.Time, cause error) {
	s, u := &l.session, &l.udp
	was := s.phase
	s.phase, s.spentNonce, u.holding = down, u.nonce, false
	l.noteCatchingUp()
	worked := was == live && (s.caughtUp || now.Sub(s.liveSince) > 2*l.config.DeadPeer)
	s.inStep = s.inStep || was == live && now.Sub(s.liveSince) > lifePeriods*l.config.Period
	soon := now.Add(l.between(200*time.Millisecond, 800*time.Millisecond))
	if worked {
		s.failures = 0
		l.expectSession()
	} else {
		if s.retryAt = soon; s.failures > 0 {
			s.retryAt = now.Add(l.jitter(backOff(s.failures)))
		}
		s.failures++
	}
	if was == dialing && s.failures == 1 {
		l.repeatUnanswered()
	}
	if was != dialing {
		u.repeatAt = soon
		if !worked {
			s.sweepsOwed = 2 // Or sessions that come up and carry nothing would starve UDP.
		}
		l.fallBack(now)
	}
	switch {
	case was == live:
		if !errors.Is(cause, io.EOF) {
			u.doubtUntil = now.Add(2 * l.config.DeadPeer)
		}
		l.emit(Event{Kind: SessionDown, Cause: cause})
	case cause.Error() != s.lastFailure:
		s.lastFailure = cause.Error()
		l.emit(Event{Kind: SessionFailed, Cause: cause})
	}
}

func (l *link) noteCatchingUp() {
	if s := &l.session; !s.caughtUp && s.owed == 0 {
		_, more := l.nextDue()
		s.caughtUp = !more
	}
}

// fallBack returns every prefix to UDP. What the session left unanswered goes at once.
func (l *link) fallBack(now time.Time) {
	l.session.owed, l.session.ageAt = 0, time.Time{}
	for i := range l.slots {
		id, s := hostID(i), &l.slots[i]
		l.apply(id, sessionDown, &l.repeats)
		if s.has(again) {
			s.set(reclaim)
		}
		s.clear(isDue | held | granted | again | cleared)
		s.owed, s.tries = 0, 0
		switch {
		case s.has(withdrawing | fresh | reclaim):
			l.schedule(id, &l.changes)
		case s.has(moved):
			l.doubtMove(now, s)
		}
	}
}

// forgetNode drops what the last node of a cluster taught about sessions.
func (l *link) forgetNode() {
	s := &l.session
	if s.phase == dialing {
		l.network.Close(s.id)
	}
	*s = sessionState{id: s.id, offered: s.offered, inStep: s.inStep, spentNonce: l.udp.nonce}
}
