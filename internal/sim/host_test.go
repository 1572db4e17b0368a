package sim

import (
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// latestNotice is the longest that a router takes to miss a host.
const latestNotice = 4 * time.Minute

// host is the truth about one EID, which may be a whole subnet.
type host struct {
	*fabric
	eid   wire.EID
	home  *router // nil while it is nowhere
	stays []stay  // by router
	// misplaced says that since it came home, the server may have been led to
	// prefer another ETR through no fault of the cores.
	misplaced bool
}

// stay is one router's belief about one host. It plays the ETR's user.
type stay struct {
	*host
	router *router
	listed bool // in the ETR's database
	told   bool // that it has moved
	serial int  // changes with every Add, Remove and crash, which cancels what was planned

	// For the referee.
	answeredAt    time.Duration      // when the last Add was acknowledged, or 0
	silentFrom    time.Duration      // since when the ETR has no cause to register it, or 0
	stamp         registration.Stamp // of its registration in the table, or 0
	restlessUntil time.Duration      // before then it may register unasked
	unsure        bool               // the ETR may repeat the last Add, as a half-open session may have hidden it
	pressing      bool               // the ETR has withdrawn it over UDP in order to register it anew
	undecided     bool               // the Add came before the ETR's first session, which has yet to say that it won
	nonce         uint64             // of the latest Map-Register of it that has arrived
	restored      bool               // the registration is still the one that the store brought back
	ranked        bool               // the server must know it for older than the host's present home
}

func (f *fabric) host(eid wire.EID) *host {
	for _, h := range f.hosts {
		if h.eid == eid {
			return h
		}
	}
	return nil
}

// move takes the host to a router, or away if that is nil.
func (h *host) move(to *router) {
	from := h.home
	h.home, h.misplaced = to, false
	if to == nil {
		h.logf("HOST %v departs", h.eid)
	} else {
		h.logf("HOST %v is now at %s", h.eid, to.name)
	}
	if from != nil && from != to {
		h.stays[from.index].left()
	}
	if to != nil {
		h.stays[to.index].see()
	}
}

func (s *stay) here() bool { return s.home == s.router }

// plan runs f after d, unless the stay has changed by then.
func (s *stay) plan(d time.Duration, f func()) {
	serial := s.serial
	s.after(d, func() {
		if s.serial == serial && s.router.core != nil {
			f()
		}
	})
}

func (s *stay) see() {
	if r := s.router; r.core != nil {
		s.logf("%s adds %v", r.name, s.eid)
		if r.failing && !s.listed && s.stamp != 0 {
			s.misplace("its ETR has forgotten a registration that stands, and gets no session")
		}
		s.listed, s.told, s.ranked, s.answeredAt, s.silentFrom = true, false, false, 0, 0
		s.unsure = s.elapsed < r.halfOpenUntil && !r.core.Status()[0].Session
		s.undecided = r.transport != 0 && !r.hadSession
		s.serial++
		r.core.Add(s.eid, nil)
		r.tick()
	} else {
		s.listed = false
	}
}

func (s *stay) remove() {
	s.logf("%s removes %v", s.router.name, s.eid)
	s.serial++
	if s.listed, s.told = false, false; s.silentFrom == 0 {
		s.silentFrom = s.elapsed
	}
	s.router.core.Remove(s.eid)
	s.router.tick()
}

func (s *stay) left() {
	s.ranked = s.isRanked()
	if s.listed && s.router.core != nil && s.chance(0.25) {
		s.remove() // before the host shows up elsewhere
	} else {
		s.missLater()
	}
}

// missLater has the router notice that the host is gone, or never if it is told so first.
func (s *stay) missLater() {
	trusting := s.chance(0.5)
	s.plan(s.spread(100*time.Millisecond, latestNotice), func() {
		if s.listed && !s.here() && (!trusting || !s.told) {
			s.remove()
		}
	})
}

// seeAgain is a host's next packet, at a router that believes it gone.
func (s *stay) seeAgain() {
	s.plan(s.spread(10*time.Millisecond, 30*time.Second), func() {
		if s.here() && s.told && s.misplaced {
			s.tally.seenAgain++
			s.see()
		}
	})
}

func (h *host) misplace(why string) {
	if h.home != nil && !h.misplaced {
		h.logf("the order of %v is lost: %s", h.eid, why)
		h.misplaced = true
		h.stays[h.home.index].seeAgain()
	}
}

func (s *stay) hear(kind etr.EventKind) {
	switch kind {
	case etr.Registered:
		if s.answeredAt == 0 {
			s.answeredAt = s.elapsed
		}
	case etr.Moved:
		s.logf("%s is told that %v has moved", s.router.name, s.eid)
		if s.told, s.silentFrom = true, s.elapsed; s.here() {
			s.seeAgain()
			if s.restored && s.router.transport == 0 {
				s.misplace("after a warm restart, a plain UDP ETR counts as catching up")
			} else if s.undecided && s.answeredAt != 0 && s.elapsed-s.answeredAt > time.Second {
				s.misplace("the word that its Add has lost is so late that it could be news of a move")
			}
		}
		s.undecided = false
	case etr.Returned:
		s.logf("%s is told that %v has returned", s.router.name, s.eid)
		if s.told, s.silentFrom = false, 0; !s.here() {
			s.missLater()
		}
	}
}

func (s *stay) crashed(remembers bool) {
	s.serial++
	s.listed, s.told = s.listed && remembers, false
	if s.listed && s.here() && !s.isRanked() {
		s.misplace("its ETR crashed before its claim was settled")
	}
}

func (s *stay) restarted() {
	if s.listed {
		s.silentFrom = 0
	}
	switch {
	case s.here() && !s.listed:
		s.see()
	case s.listed && !s.here():
		s.missLater()
	}
}
