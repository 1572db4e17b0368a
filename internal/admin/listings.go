package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
)

func (a *API) status(context.Context, *query) (s Status, _ error) {
	a.options.Guard.Read(func() {
		table := a.core.Table.Stats()
		s = Status{
			Time: time.Now(), Started: a.started, Prefixes: table.Prefixes, Sessions: len(a.core.Sessions()),
			Subscriptions: a.core.Publisher.Stats().Subscriptions, Accepted: table.Accepted,
			Moves: table.Changes[registration.Moved], Conflicts: table.Conflicts, Requests: a.core.Stats().Requests.Received,
		}
		for _, n := range table.Refused {
			s.Refused += n
		}
	})
	return s, nil
}

// The states of a session.
const (
	stateLive   = "live"
	stateClosed = "closed"
)

// sessionCopy holds one of live and closed.
type sessionCopy struct {
	id       uint64
	xtrID    [16]byte
	prefixes int
	live     *mapserver.Session
	closed   *mapserver.ClosedSession
}

// liveSessions copies those that q selects, by rising ID.
func (a *API) liveSessions(ctx context.Context, q *query) (all []sessionCopy, err error) {
	var next uint64
	part := make([]sessionCopy, 0, sliceSize)
	for more := true; more && ctx.Err() == nil; all = append(all, part...) {
		a.options.Guard.Read(func() {
			live := a.core.Sessions()
			start, _ := slices.BinarySearchFunc(live, next, func(s *mapserver.Session, id uint64) int { return cmp.Compare(s.ID, id) })
			end := min(start+sliceSize, len(live))
			part, more = part[:0], end < len(live)
			for _, s := range live[start:end] {
				if next = s.ID + 1; q.takesRouter(Router{s.Peer.Addr(), s.XTRID()}, nil) && (q.session == 0 || q.session == s.ID) {
					part = append(part, sessionCopy{id: s.ID, xtrID: s.XTRID(), prefixes: s.State.Prefixes(), live: s})
				}
			}
		})
	}
	return all, ctx.Err()
}

func (a *API) sessions(ctx context.Context, q *query, emit func(*Session)) (_ pageEnd, err error) {
	var all []sessionCopy
	if q.state != stateClosed {
		all, err = a.liveSessions(ctx, q)
	}
	if cmp.Or(q.state, stateLive) != stateLive {
		var closed []mapserver.ClosedSession
		a.options.Guard.Read(func() { closed = slices.Clone(a.core.ClosedSessions()) })
		var ended []sessionCopy
		for i, s := range closed {
			if q.takesRouter(Router{s.Peer.Addr(), s.XTRID}, nil) {
				ended = append(ended, sessionCopy{id: s.ID, xtrID: s.XTRID, prefixes: s.Prefixes, closed: &closed[i]})
			}
		}
		// One that has closed since it was copied counts as closed.
		all = append(ended, all...)
		slices.SortStableFunc(all, func(x, y sessionCopy) int { return cmp.Compare(x.id, y.id) })
		all = slices.CompactFunc(all, func(x, y sessionCopy) bool { return x.id == y.id })
	}
	return pageOf(q, all, func(i int) uint64 { return all[i].id }, (*sessionCopy).view, emit), err
}

// view asks the kernel for the round trip, and so runs outside the lock.
func (c *sessionCopy) view() Session {
	s := c.closed
	out := Session{ID: c.id, Prefixes: c.prefixes, State: stateClosed}
	if live := c.live; live != nil {
		s = &mapserver.ClosedSession{Peer: live.Peer, Transport: live.Transport, Opened: live.Opened, Stats: live.Stats()}
		out.State, out.RTTSeconds = stateLive, live.RTT().Seconds()
	}
	out.Router, out.Port, out.Transport, out.Since = Router{s.Peer.Addr(), c.xtrID}, s.Peer.Port(), s.Transport.String(), s.Opened
	out.MessagesIn, out.MessagesOut, out.BacklogBytes = s.Stats.In, s.Stats.Out, s.Stats.Backlog
	out.Closed, out.Reason, out.Explanation = s.Closed, s.Reason, s.Detail
	return out
}

// allSites copies the sites. Their configuration is replaced but never changed.
func (a *API) allSites(ctx context.Context) (all []registration.SiteStatus, _ error) {
	part := make([]registration.SiteStatus, 0, sliceSize)
	for more := true; more && ctx.Err() == nil; more = len(part) == sliceSize {
		a.options.Guard.Read(func() { part = a.core.Table.SitesFrom(part[:0], len(all), sliceSize) })
		all = append(all, part...)
	}
	return all, ctx.Err()
}

func (a *API) sites(ctx context.Context, q *query, emit func(*Site)) (pageEnd, error) {
	all, err := a.allSites(ctx)
	all = slices.DeleteFunc(all, func(s registration.SiteStatus) bool { return !q.takesSite(s.Name) })
	return pageOf(q, all, byIndex, func(s *registration.SiteStatus) Site {
		site := Site{
			Name: s.Name, Prefixes: []SitePrefix{}, AllowedLocators: append([]netip.Prefix{}, s.AllowedLocators...),
			Configured: len(s.Prefixes), Registered: s.Registered, Refused: map[string]uint64{},
		}
		for _, p := range s.Prefixes {
			site.Prefixes = append(site.Prefixes, SitePrefix{Prefix: p.Prefix, MoreSpecifics: p.MoreSpecifics})
		}
		for cause, n := range s.Refused {
			if n > 0 {
				site.Refused[registration.Cause(cause).String()] = n
			}
		}
		return site
	}, emit), err
}

func (a *API) subscriptions(ctx context.Context, q *query, emit func(*Subscription)) (pageEnd, error) {
	p, next := newPager(q, subscriptionOf, emit), pubsub.ID{XTRID: q.cursor.xtrID, Prefix: q.cursor.eid}
	one := q.etr.XTRID
	if !q.cursor.given {
		next.XTRID = one
	}
	err := a.inSlices(ctx, p.flush, func() bool {
		if !q.filters() {
			p.knows(a.core.Publisher.Stats().Subscriptions)
		}
		budget := sliceSize
		for s := range a.core.Publisher.From(time.Now(), next) {
			switch budget--; {
			case !one.IsZero() && s.XTRID != one:
				return false
			case budget < 0:
				next = s.ID
				return true
			case !q.takesEID(s.Prefix):
			case !q.takesRouter(Router{s.Endpoint.Addr(), s.XTRID}, nil) && !slices.Contains(s.RLOCs, q.etr.Peer):
			case !p.add(cursor{xtrID: s.XTRID, eid: s.Prefix}, func() pubsub.Status { return s }):
				return false
			}
		}
		return false
	})
	return p.end(), err
}

func subscriptionOf(s *pubsub.Status) Subscription {
	state := "current"
	switch {
	case s.Muted:
		state = "muted"
	case s.Feeding:
		state = "syncing"
	case s.Backlog > 0:
		state = "behind"
	}
	return Subscription{
		Router: Router{s.Endpoint.Addr(), s.XTRID}, EID: s.Prefix, Instance: s.Prefix.Instance(), RLOCs: append([]netip.Addr{}, s.RLOCs...),
		State: state, Configured: s.Configured, LISPSec: s.Secured, Backlog: s.Backlog,
		LagSeconds: s.Lag.Seconds(), RTTSeconds: s.RoundTrip.Seconds(), Since: s.Since, LastAck: s.LastAck,
	}
}

// allRefusals copies the recent refusals, the latest first.
func (a *API) allRefusals(ctx context.Context) (all []mapserver.Refusal, _ error) {
	// Copying one is cheap, but each slice must skip those before it.
	const refusalSlice = 8 * sliceSize
	part := make([]mapserver.Refusal, 0, refusalSlice)
	for more := true; more && ctx.Err() == nil; more = len(part) == refusalSlice {
		part = part[:0]
		a.options.Guard.Read(func() {
			skip := len(all)
			for r := range a.core.Refusals() {
				if skip--; skip < 0 {
					if part = append(part, *r); len(part) == refusalSlice {
						return
					}
				}
			}
		})
		all = append(all, part...)
	}
	slices.SortStableFunc(all, func(x, y mapserver.Refusal) int { return y.Last.Compare(x.Last) })
	return all, ctx.Err()
}

func (a *API) refusals(ctx context.Context, q *query, emit func(*Refusal)) (pageEnd, error) {
	all, err := a.allRefusals(ctx)
	all = slices.DeleteFunc(all, func(r mapserver.Refusal) bool {
		return !q.takesEID(r.EID) || !q.takesSite(r.Site) || !q.takesRouter(Router{r.Peer, r.XTRID}, nil)
	})
	q.limit = min(q.limit, defaultLimit) // They are large, and a slow client holds its page.
	return pageOf(q, all, byIndex, refusalOf, emit), err
}

func refusalOf(r *mapserver.Refusal) Refusal {
	text := r.Explanation
	switch r.Reason {
	case registration.UnknownKeyID.String(), registration.WrongKey.String():
		text += fmt.Sprintf(" (it used key ID %d)", r.Auth.KeyID)
	case registration.WrongAlgorithm.String():
		text += fmt.Sprintf(" (it used %s with %d bytes)", r.Auth.Algorithm, r.Auth.Length)
	}
	return Refusal{Router{r.Peer, r.XTRID}, r.EID, r.Site, r.Reason, text, r.Count, r.First, r.Last}
}
