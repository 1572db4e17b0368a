package mapserver

import (
	"net/netip"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/time/rate"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// logbook writes what peers cause, at a bounded rate for each kind of line, so
// that a flood of one kind neither fills the disk nor hides the others. The
// counters miss nothing.
type logbook struct {
	zerolog.Logger
	drops     [Drops]*rate.Limiter
	refusals  [registration.Causes]*rate.Limiter
	conflicts *rate.Limiter
	sessions  *rate.Limiter
}

func newLogbook(logger zerolog.Logger) *logbook {
	few := func() *rate.Limiter { return rate.NewLimiter(rate.Every(10*time.Second), 3) }
	l := &logbook{Logger: logger, conflicts: few(), sessions: rate.NewLimiter(2, 100)}
	for i := range l.drops {
		l.drops[i] = few()
	}
	for i := range l.refusals {
		l.refusals[i] = few()
	}
	return l
}

func (l *logbook) drop(now time.Time, why Drop, peer netip.Addr, err error, total uint64) {
	if !l.drops[why].AllowN(now, 1) {
		return
	}
	line := l.Warn()
	if why == UnexpectedAck {
		line = l.Debug() // Any loss brings these about.
	}
	if peer.IsValid() {
		line.Str("peer", peer.String())
	}
	line.Str("reason", why.String()).Uint64("total", total).Err(err).Msg(why.Explain())
}

// session returns nil, which logs nothing, when over the rate.
func (l *logbook) session(now time.Time, s *Session) *zerolog.Event {
	if !l.sessions.AllowN(now, 1) {
		return nil
	}
	return withXTRID(l.Info(), s.XTRID()).Str("peer", s.Peer.String()).Str("transport", s.Transport.String())
}

func withXTRID(line *zerolog.Event, id wire.XTRID) *zerolog.Event {
	if id.IsZero() {
		return line
	}
	return line.Str("xtr_id", id.String())
}

// observer hears from the table.
type observer struct{ *Core }

func (o observer) Refused(r registration.Refusal) {
	o.refusals.add(Refusal{
		Last: r.Time, Peer: r.Peer, XTRID: r.XTRID, EID: r.EID, Site: r.Site, Auth: r.Auth,
		Reason: r.Cause.String(), Explanation: r.Explain(),
	})
	if o.log.refusals[r.Cause].AllowN(r.Time, 1) {
		withXTRID(o.log.Warn(), r.XTRID).Str("peer", r.Peer.String()).Str("eid", r.EID.String()).Str("site", r.Site).
			Str("reason", r.Cause.String()).Msg("refused a registration: " + r.Explain())
	}
}

func (o observer) Conflict(now time.Time, eid wire.EID, winner, loser *registration.ETR) {
	if o.log.conflicts.AllowN(now, 1) {
		o.log.Warn().Str("eid", eid.String()).Str("etr", winner.String()).Str("other", loser.String()).
			Msg("conflict: two ETRs keep claiming one host")
	}
}
