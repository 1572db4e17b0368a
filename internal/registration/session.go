package registration

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Link is the way to an ETR with a session. Neither method may block or call
// the Table, and Send copies.
type Link interface {
	Send(t wire.FrameType, data []byte)
	Close(cause error)
}

// ErrReplaced closes the session of an ETR that has opened another.
var ErrReplaced = errors.New("replaced by a new session of the same ETR")

// Session is the table's side of one reliable session.
type Session struct {
	id   sessionID // 0 once closed
	link Link
	peer netip.Addr
	etr  *ETR // nil until known
	// confirmed says that an authentic Registration has named the ETR.
	confirmed bool
	leases    []*lease // oldest first
	heldAtEnd int

	refreshes refreshLog
	// rejected says that the ETR may hold prefixes that a reload could let in.
	rejected bool
	// audited is the last audit for which it was sent a Refresh.
	audited int
	// ceded says that another node has taken over some of its registrations, and
	// doubts are those that have since ended without a word on this session.
	ceded  bool
	doubts map[wire.EID]struct{}

	// withdrawals are remembered until lateUntil, after which no Map-Register
	// from before the session can still be on its way.
	withdrawals map[wire.EID]struct{}
	lateUntil   time.Time
}

type sessionID uint32

// maxWithdrawals bounds Session.withdrawals. Past it, every UDP record is late.
const maxWithdrawals = 1024

// Open starts a session with an admitted peer, and sends the first Refresh
// (section 6.3). opens says that the peer's first Registration will have been
// sent before it could read that.
func (t *Table) Open(now time.Time, link Link, peer netip.Addr, opens bool) *Session {
	s := &Session{link: link, peer: peer, lateUntil: now.Add(t.config.Lifetime)}
	s.id = t.sessions.add(s)
	s.refreshes.opening = opens
	t.Refresh(now, s, wire.Refresh{})
	return s
}

// ETR returns the session's registrant, or nil while that is not known.
func (s *Session) ETR() *ETR { return s.etr }

// Confirmed reports whether an authentic Registration has named the ETR.
func (s *Session) Confirmed() bool { return s.confirmed }

// Prefixes returns how many registrations the session keeps alive, or did when it ended.
func (s *Session) Prefixes() int {
	n := s.heldAtEnd
	for _, l := range s.leases {
		n += l.size
	}
	return n
}

// Identify says whose session s is, and closes that ETR's older session from
// the same address. One from elsewhere stays: either could be a replay.
func (t *Table) Identify(now time.Time, s *Session, identity wire.Identity) {
	etr := t.etr(IDOf(identity.XTRID, s.peer))
	etr.SiteID = identity.SiteID
	if etr == s.etr {
		return
	}
	t.leave(now, s)
	s.etr, etr.sessions = etr, append(etr.sessions, s)
	t.keepSession(etr)
	if old := etr.sessions[slices.IndexFunc(etr.sessions, func(o *Session) bool { return o.peer == s.peer })]; old != s {
		t.end(now, old)
		old.link.Close(ErrReplaced)
	}
	if len(etr.sessions) == 1 && etr.Addr.Addr() != s.peer {
		etr.Addr, etr.local = netip.AddrPortFrom(s.peer, 0), netip.Addr{}
	}
}

// Close ends a session, whose registrations then live like UDP ones (section 6).
// It may be called again.
func (t *Table) Close(now time.Time, s *Session) {
	if s.id == 0 {
		return
	}
	if t.end(now, s); s.heldAtEnd > 0 {
		// Its twin at another address takes some of these for its own.
		for _, twin := range s.etr.sessions {
			t.Refresh(now, twin, wire.Refresh{})
		}
	}
}

func (t *Table) end(now time.Time, s *Session) {
	s.heldAtEnd = s.Prefixes()
	t.sessions.remove(s.id)
	for _, l := range s.leases {
		l.session = nil
		t.expiry.Set(&l.timer, now.Add(t.config.Lifetime))
	}
	s.id, s.leases, s.withdrawals = 0, nil, nil
	t.leave(now, s)
}

func (t *Table) leave(now time.Time, s *Session) {
	if etr := s.etr; etr != nil {
		etr.sessions = slices.DeleteFunc(etr.sessions, func(o *Session) bool { return o == s })
		etr.lostAt, etr.restored = now, false
		t.keepSession(etr)
		t.dropIfIdle(etr)
	}
}

// currentLease returns the lease for what has been registered since the last Refresh.
func (t *Table) currentLease(s *Session) *lease {
	if n := len(s.leases); n > 0 && s.leases[n-1].refreshes == s.refreshes.sent {
		return s.leases[n-1]
	}
	l := t.newLease(s.etr)
	l.session, l.refreshes = s, s.refreshes.sent
	s.leases = append(s.leases, l)
	return l
}

func (s *Session) forget(l *lease) {
	s.leases = slices.DeleteFunc(s.leases, func(o *lease) bool { return o == l })
}

func (s *Session) noteWithdrawal(now time.Time, eid wire.EID) {
	delete(s.doubts, eid)
	switch {
	case now.After(s.lateUntil):
		s.withdrawals = nil
	case s.withdrawals == nil:
		s.withdrawals = map[wire.EID]struct{}{eid: {}}
	case len(s.withdrawals) < maxWithdrawals:
		s.withdrawals[eid] = struct{}{}
	}
}

func (s *Session) withdrew(now time.Time, eid wire.EID) bool {
	_, found := s.withdrawals[eid]
	return (found || len(s.withdrawals) == maxWithdrawals) && !now.After(s.lateUntil)
}
