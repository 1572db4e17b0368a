package sim

import (
	"time"

	"github.com/lispms/lispms/internal/registration"
)

const (
	// settleTime is how long after its acknowledgement an ETR may still insist on an Add.
	settleTime = 2 * time.Second
	// inFlight is the longest that anything which an ETR has sent can be on its way.
	inFlight = deadPeer + longestDelay
)

// referee reads the journal. Whenever an ETR takes a host that is not with it,
// either the server could not have known better or the run fails.
type referee struct {
	*fabric
	table  *registration.Table
	cursor uint64
}

// newReferee starts from what the server has restored.
func (s *server) newReferee() *referee {
	for _, h := range s.hosts {
		restored := make([]registration.Stamp, len(h.stays))
		for _, r := range s.core.Table.Registrations(nil, h.eid) {
			restored[s.routerOf(r.ETR).index] = r.Stamp
		}
		for i, stamp := range restored {
			stay := &h.stays[i]
			if stay.restored = stamp != 0; stay.stamp != stamp {
				if stay.stamp, stay.ranked = stamp, false; stamp != 0 || stay.here() {
					h.misplace("the server has lost a change to it")
				}
			}
		}
	}
	return &referee{fabric: s.fabric, table: s.core.Table, cursor: s.core.Table.Journal().Head()}
}

func (r *referee) Advance(time.Time) time.Time {
	for journal := r.table.Journal(); r.cursor < journal.Head(); r.cursor++ {
		c := journal.At(r.cursor)
		s := &r.host(c.EID).stays[r.routerOf(c.ETR).index]
		r.traceChange(c)
		if s.restored = s.restored && c.Claim != nil && c.Stamp == s.stamp; c.Claim == nil {
			s.stamp, s.ranked = 0, s.ranked && c.Kind == registration.Withdrawn && s.listed
			if c.Kind == registration.Revoked && s.here() {
				s.misplace("its registration is revoked")
			}
			continue
		}
		if c.Stamp != s.stamp && !s.here() {
			s.judgeClaim(c)
		}
		s.stamp, s.pressing = c.Stamp, s.pressing && c.Stamp == s.stamp
	}
	return time.Time{}
}

func (f *fabric) routerOf(registrant *registration.ETR) *router {
	for _, r := range f.routers {
		if registration.IDOf(r.identity.XTRID, r.addr.Addr()) == registrant.ID {
			return r
		}
	}
	failf("the table has an ETR that the fabric has not: %v", registrant)
	return nil
}

// judgeClaim follows a registration that the server has taken for new, from a
// router that the host has left.
func (s *stay) judgeClaim(c *registration.Change) {
	switch {
	case s.silentFrom != 0 && s.elapsed-s.silentFrom > inFlight:
		failf("%s registered %v, %v after it knew it gone", s.router.name, s.eid, s.elapsed-s.silentFrom)
	case s.ranked && c.From != nil && c.From != c.ETR:
		failf("%s stole %v back from %s while it was only catching up", s.router.name, s.eid, s.routerOf(c.From).name)
	}
	s.ranked = false
	s.misplace("a router that it has left has registered it anew")
}

// isRanked reports whether the server holds this claim, from an ETR that it knows
// to use sessions, with nothing more to come of the last Add.
func (s *stay) isRanked() bool {
	if !s.listed || s.unsure || s.undecided || s.pressing || s.server.core == nil || s.answeredAt == 0 || s.elapsed-s.answeredAt < settleTime || s.elapsed < s.restlessUntil {
		return false
	}
	for _, r := range s.server.core.Table.Registrations(nil, s.eid) {
		if s.routerOf(r.ETR) == s.router {
			return s.router.transport != 0 && (r.Link != nil || r.Lost)
		}
	}
	return false
}

// disturb follows a new key or a Rejection, after which an ETR registers unasked
// (section 6.2).
func (s *stay) disturb() { s.ranked, s.restlessUntil = false, s.elapsed+2*inFlight }

// arrives follows a record of a Map-Register to the server, which does not put
// datagrams in order.
func (s *stay) arrives(nonce uint64, withdrawal bool) {
	if withdrawal && nonce < s.nonce && s.here() {
		s.misplace("an old withdrawal has arrived after its registration")
	}
	s.nonce = max(s.nonce, nonce)
}
