package registration

import (
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"github.com/lispms/lispms/wire"
)

// ETRID names a registrant: by xTR-ID, or else by address. The zero ETRID is
// the configuration, which registers the static mappings.
type ETRID struct {
	XTRID wire.XTRID
	Addr  netip.Addr
}

// IDOf returns the name of the registrant that has this xTR-ID and address.
func IDOf(xtrID wire.XTRID, addr netip.Addr) ETRID {
	if xtrID.IsZero() {
		return ETRID{Addr: addr}
	}
	return ETRID{XTRID: xtrID}
}

// IsStatic reports whether the registrant is the configuration.
func (id ETRID) IsStatic() bool { return id == ETRID{} }

// ETR is a registrant. It exists while it has a registration or a session.
type ETR struct {
	ID     ETRID
	SiteID uint64
	// Addr is where it last registered from over UDP, or else its session's address.
	Addr netip.AddrPort

	local    netip.Addr // the address of ours that it used
	prefixes int
	sessions []*Session // more than one only from different addresses
	lostAt   time.Time  // when its last session ended
	restored bool       // lostAt is only when a store brought it back
	timed    *lease     // its newest lease with a timer
	replicas []*lease   // that Replicate made, one for each node
	toldOf   uint64     // the last change that it was told of, plus one
	covering *rate.Limiter
}

// String names the ETR for people.
func (e *ETR) String() string {
	switch {
	case e.ID.IsStatic():
		return "static"
	case e.ID.XTRID.IsZero():
		return e.ID.Addr.String()
	}
	return e.ID.XTRID.String() + "@" + e.Addr.Addr().String()
}

// Prefixes returns how many registrations the ETR has.
func (e *ETR) Prefixes() int { return e.prefixes }

func (e *ETR) identity() wire.Identity { return wire.Identity{XTRID: e.ID.XTRID, SiteID: e.SiteID} }

// listensOn reports whether one of the ETR's sessions counts as a way to it. One
// from elsewhere that has registered nothing may come of a replayed Map-Register.
func (e *ETR) listensOn(s *Session) bool { return s.confirmed || s.peer == e.Addr.Addr() }

// etr returns a registrant. The caller gives a new one something to hold, or
// calls dropIfIdle.
func (t *Table) etr(id ETRID) *ETR {
	e := t.etrs[id]
	if e == nil {
		e = &ETR{ID: id}
		t.etrs[id] = e
	}
	return e
}

func (t *Table) dropIfIdle(e *ETR) {
	if e.prefixes == 0 && len(e.sessions) == 0 && t.etrs[e.ID] == e {
		delete(t.etrs, e.ID)
	}
}

// catchesUpOverUDP reports whether the ETR's Map-Registers stand in for a
// session. One that has gone without the r bit for a whole lifetime since it
// lost its session has become a plain UDP ETR.
func (t *Table) catchesUpOverUDP(now time.Time, e *ETR, reliable bool) bool {
	if e.restored && now.Sub(e.lostAt) >= t.config.Lifetime {
		e.restored, e.lostAt = false, time.Time{}
	}
	return len(e.sessions) > 0 || !e.lostAt.IsZero() && (reliable || now.Sub(e.lostAt) < t.config.Lifetime)
}
