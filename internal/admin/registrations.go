package admin

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// Transports beside those of sessions.
const (
	overUDP     = "udp"
	overCluster = "cluster"
	overStatic  = "static"
	// overUnknown is for an ETR that has lost a session or was restored. The table
	// does not record which of its registrations have come over UDP.
	overUnknown = "unknown"
)

// prefixCopy is what is taken of a prefix under the lock. Claims never change,
// so their pointers may leave it.
type prefixCopy struct {
	eid     wire.EID
	mapping *registration.Claim
	proxied bool
	winner  registrantCopy
	others  []registrantCopy
}

type registrantCopy struct {
	Registrant
	claim *registration.Claim
}

func routerOf(etr *registration.ETR) Router {
	if etr == nil {
		return Router{}
	}
	if etr.ID.Addr.IsValid() {
		return Router{Peer: etr.ID.Addr}
	}
	return Router{etr.Addr.Addr(), etr.ID.XTRID}
}

func registrantOf(r *registration.Registration) Registrant {
	out := Registrant{
		Router: routerOf(r.ETR), Transport: overUDP, Since: time.Unix(0, int64(r.Stamp)),
		Merge: r.Claim.Flags&registration.Merge != 0, Expires: r.Expires, SessionLost: r.Lost, Node: r.Node,
	}
	switch s, live := r.Link.(*mapserver.Session); {
	case live:
		out.Peer, out.Transport = s.Peer.Addr(), s.Transport.String()
	case r.ETR.ID.IsStatic():
		return Registrant{Transport: overStatic}
	case r.Node != "":
		out.Transport = overCluster
	case r.Lost:
		out.Transport = overUnknown
	}
	return out
}

func copyPrefix(eid wire.EID, mapping *registration.Claim, all []registration.Registration) prefixCopy {
	c := prefixCopy{eid: eid, mapping: mapping, proxied: mapping.Proxied(), winner: registrantCopy{registrantOf(&all[0]), all[0].Claim}}
	for i := 1; i < len(all); i++ {
		c.others = append(c.others, registrantCopy{registrantOf(&all[i]), all[i].Claim})
	}
	return c
}

// view takes over the lists of spent, which may be zero.
func (c *prefixCopy) view(spent *Registration) Registration {
	r := Registration{
		EID: c.eid, Instance: c.eid.Instance(), Site: c.mapping.Site, Locators: appendLocators(spent.Locators[:0], c.mapping),
		TTL: c.mapping.TTL, ProxyReply: c.proxied, Router: c.winner.Router, Transport: c.winner.Transport, Since: c.winner.Since,
		Registrants: spent.Registrants[:0],
	}
	add := func(each registrantCopy) {
		if each.Locators = r.Locators; each.claim != c.mapping {
			each.Locators = locatorsOf(each.claim)
		}
		r.Registrants = append(r.Registrants, each.Registrant)
	}
	add(c.winner)
	for _, each := range c.others {
		add(each)
	}
	return r
}

func rawLocators(claim *registration.Claim) wire.Locators {
	if claim == nil {
		return nil
	}
	return claim.Locators
}

func locatorsOf(claim *registration.Claim) []Locator { return appendLocators(nil, claim) }

// appendLocators never returns nil, which JSON would show as null.
func appendLocators(list []Locator, claim *registration.Claim) []Locator {
	if list == nil {
		list = []Locator{}
	}
	for l := range rawLocators(claim).All() {
		list = append(list, Locator{l.Addr.String(), l.Priority, l.Weight, l.Reachable})
	}
	return list
}

func (q *query) takesRegistrant(r registration.Registration) bool {
	return q.takesRouter(registrantOf(&r).Router, r.Claim.Locators)
}

// tableWalk goes through the prefixes that a query selects, a slice at a time.
type tableWalk struct {
	table   *registration.Table
	query   *query
	next    wire.EID
	scratch []registration.Registration
}

// newTableWalk starts at the first prefix that can match. Those that do follow
// each other, since the table is ordered by instance, family and address.
func newTableWalk(table *registration.Table, q *query) *tableWalk {
	w := &tableWalk{table: table, query: q, next: q.cursor.eid}
	first := wire.IPEID(q.instance, netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	for _, bound := range []wire.EID{first, q.prefix, q.eid} {
		if bound.Compare(w.next) > 0 {
			w.next = bound
		}
	}
	return w
}

// registrants returns those of eid, which are valid until the next call.
func (w *tableWalk) registrants(eid wire.EID) []registration.Registration {
	w.scratch = w.table.Registrations(w.scratch[:0], eid)
	return w.scratch
}

// slice passes on the matches among about budget entries, until match returns false.
func (w *tableWalk) slice(budget int, match func(wire.EID, *registration.Claim) bool) (more bool) {
	q := w.query
	for eid, mapping := range w.table.From(w.next) {
		w.scratch = w.scratch[:0]
		switch {
		case !q.takesEID(eid):
			return false
		case budget <= 0:
			w.next = eid
			return true
		case !q.takesSite(mapping.Site):
		case q.etr != Router{} && !slices.ContainsFunc(w.registrants(eid), q.takesRegistrant):
		case !match(eid, mapping):
			return false
		}
		budget -= max(1, len(w.scratch))
	}
	return false
}

// registrations gives each item the lists of the one before, since a dump's garbage
// brings on collections that hold Map-Requests up.
func (a *API) registrations(ctx context.Context, q *query, emit func(*Registration)) (pageEnd, error) {
	var last Registration
	view := func(c *prefixCopy) Registration {
		last = c.view(&last)
		return last
	}
	p, walk := newPager(q, view, emit), newTableWalk(a.core.Table, q)
	err := a.inSlices(ctx, p.flush, func() bool {
		if !q.filters() {
			p.knows(a.core.Table.Stats().Prefixes)
		}
		return walk.slice(sliceSize, func(eid wire.EID, mapping *registration.Claim) bool {
			return p.add(cursor{eid: eid}, func() prefixCopy { return copyPrefix(eid, mapping, walk.registrants(eid)) })
		})
	})
	return p.end(), err
}
