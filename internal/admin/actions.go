package admin

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// changeSlice is sliceSize for work that changes an entry or sends a message.
const changeSlice = 32

func (a *API) reload(ctx context.Context, _ *query) (Reloaded, error) {
	if a.options.Reload == nil {
		return Reloaded{}, &Error{http.StatusConflict, "this server has no configuration to read again"}
	}
	if err := a.options.Reload(); err != nil {
		return Reloaded{}, &Error{http.StatusUnprocessableEntity, err.Error()}
	}
	sites, err := a.allSites(ctx)
	return Reloaded{len(sites)}, err
}

// scope returns the Refresh of section 6.1.4 that the query asks for.
func (q *query) scope() (wire.Refresh, error) {
	var scopes []wire.Refresh
	for scope, eid := range map[wire.Scope]wire.EID{wire.ScopeFamily: q.family, wire.ScopeCovered: q.prefix, wire.ScopePrefix: q.eid} {
		if eid.IsValid() {
			scopes = append(scopes, wire.Refresh{Scope: scope, EID: eid})
		}
	}
	if q.hasInstance && scopes == nil {
		scopes = append(scopes, wire.Refresh{Scope: wire.ScopeInstance, EID: wire.EID{}.WithInstance(q.instance)})
	}
	switch {
	case scopes == nil:
		return wire.Refresh{RejectedOnly: q.rejected}, nil
	case len(scopes) > 1:
		return wire.Refresh{}, badRequest("a Refresh has one scope: give only one of family, prefix and eid")
	case q.rejected:
		return wire.Refresh{}, badRequest("a Refresh of the rejected prefixes carries no instance, family or prefix")
	}
	return scopes[0], nil
}

// eachSession acts on the live sessions that q selects, and counts them. To name
// one that does not exist is an error.
func (a *API) eachSession(ctx context.Context, q *query, act func(time.Time, *mapserver.Session)) (int, error) {
	all, err := a.liveSessions(ctx, q)
	switch {
	case err != nil:
		return 0, err
	case len(all) == 0 && (q.session != 0 || q.etr != Router{}):
		return 0, &Error{http.StatusNotFound, "no live session matches"}
	}
	for part := range slices.Chunk(all, changeSlice) {
		a.options.Guard.Update(func(now time.Time) {
			for _, s := range part {
				act(now, s.live)
			}
		})
		a.makeRoom()
	}
	return len(all), nil
}

// makeRoom lets Map-Requests in between two Updates, as every Read does.
func (a *API) makeRoom() { a.options.Guard.Read(func() {}) }

func (a *API) refresh(ctx context.Context, q *query) (Refreshed, error) {
	scope, err := q.scope()
	if err != nil {
		return Refreshed{}, err
	}
	n, err := a.eachSession(ctx, q, func(now time.Time, s *mapserver.Session) { a.core.Table.Refresh(now, s.State, scope) })
	return Refreshed{n}, err
}

func (a *API) clearSessions(ctx context.Context, q *query) (Cleared, error) {
	if q.all == (q.filters() || q.session != 0) {
		return Cleared{}, badRequest("name either a router or a session, or else all of them")
	}
	n, err := a.eachSession(ctx, q, func(_ time.Time, s *mapserver.Session) { s.Close(mapserver.ErrCleared) })
	return Cleared{n}, err
}

// clearRegistrations removes what the same filters would list; of a prefix with
// several registrants, only those that match.
func (a *API) clearRegistrations(ctx context.Context, q *query) (result Cleared, _ error) {
	if q.all == q.filters() {
		return result, badRequest("name either an EID, prefix, instance, site or ETR, or else all registrations")
	}
	walk := newTableWalk(a.core.Table, q)
	eids := make([]wire.EID, 0, sliceSize)
	for more := true; more && ctx.Err() == nil; eids = eids[:0] {
		a.options.Guard.Read(func() {
			more = walk.slice(sliceSize, func(eid wire.EID, _ *registration.Claim) bool {
				eids = append(eids, eid)
				return true
			})
		})
		for part := range slices.Chunk(eids, changeSlice) {
			a.options.Guard.Update(func(now time.Time) {
				for _, eid := range part {
					standing := walk.registrants(eid)
					result.Cleared += a.core.Table.Clear(now, eid, func(etr *registration.ETR) bool {
						return slices.ContainsFunc(standing, func(r registration.Registration) bool { return r.ETR == etr && q.takesRegistrant(r) })
					})
				}
			})
			a.makeRoom()
		}
	}
	if result.Cleared == 0 && !q.all && ctx.Err() == nil {
		return result, &Error{http.StatusNotFound, "no registration made with this server matches"}
	}
	return result, ctx.Err()
}
