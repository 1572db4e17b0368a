package registration

import (
	"iter"
	"maps"
	"time"

	"github.com/lispms/lispms/wire"
)

// Registration is one ETR's registration of a prefix, for display.
type Registration struct {
	ETR   *ETR
	Claim *Claim
	Stamp Stamp
	// Link is that of the session that keeps it alive, or nil.
	Link Link
	// Expires is zero while no timer runs.
	Expires time.Time
	// Lost says that a timer runs because the ETR has lost its session.
	Lost bool
	// Node is the cluster node that it was registered with, or "" for this one.
	Node string
}

// Registrations appends those of exactly eid, the winner first.
func (t *Table) Registrations(list []Registration, eid wire.EID) []Registration {
	for _, e := range t.rivals(t.prefixes.Get(eid)) {
		l := t.leaseOf(e)
		r := Registration{ETR: l.etr, Claim: t.claim(e.claim), Stamp: e.stamp, Expires: l.timer.At(), Node: l.node}
		if l.session != nil {
			r.Link = l.session.link
		} else {
			r.Lost = !l.etr.lostAt.IsZero()
		}
		list = append(list, r)
	}
	return list
}

// SiteStatus is a configured site and its counts.
type SiteStatus struct {
	*Site
	Registered int
	Refused    [Causes]uint64
}

// SitesFrom appends up to limit of the configured sites, from the index start on.
func (t *Table) SitesFrom(list []SiteStatus, start, limit int) []SiteStatus {
	for i := start; i < min(start+limit, len(t.config.Sites)); i++ {
		tally := t.tallies[t.config.Sites[i].Name]
		list = append(list, SiteStatus{&t.config.Sites[i], tally.prefixes, tally.refused})
	}
	return list
}

// ETRs yields the registrants in no order. The table may change between two of them.
func (t *Table) ETRs() iter.Seq[*ETR] { return maps.Values(t.etrs) }

// Claims yields the distinct claims in no order. The table may change between two of them.
func (t *Table) Claims() iter.Seq[*Claim] { return maps.Values(t.claims.byContent) }

// WouldRefuse returns why no ETR could register eid, whatever its key and
// locators, or 0.
func (t *Table) WouldRefuse(eid wire.EID) Cause {
	match, cause := t.policy.locate(eid)
	if cause == 0 {
		cause = match.permits(eid, nil)
	}
	if cause == 0 && t.Get(eid) == nil && match.site.tally.prefixes >= t.config.Limits.PrefixesPerSite {
		return SiteFull
	}
	return cause
}

// SiteOf returns the site prefix that decides about eid, and its site or nil.
func (t *Table) SiteOf(eid wire.EID) (SitePrefix, *Site) {
	if match := t.policy.match(eid); match != nil {
		return match.SitePrefix, &match.site.Site
	}
	return SitePrefix{}, nil
}

// Stats are the table's sizes and totals.
type Stats struct {
	Counts
	Prefixes, Registrations, ETRs int
	// Claims, Leases and Notices are internal objects, which must not leak.
	Claims, Leases, Notices int
}

// Stats returns the sizes and totals.
func (t *Table) Stats() Stats {
	return Stats{
		Counts: t.counts, Prefixes: t.prefixes.Len(), Registrations: t.entries.used, ETRs: len(t.etrs),
		Claims: len(t.claims.byContent), Leases: len(t.leases.objects) - len(t.leases.free), Notices: len(t.notices.byNonce),
	}
}
