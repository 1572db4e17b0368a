package registration

import (
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// audit is a walk over the table that holds it against a new policy.
type audit struct {
	number int
	due    time.Time // zero if there is none
	next   wire.EID
	// A session whose key is gone is first asked to sign again with another, so
	// that its hosts stay reachable. A final walk revokes what it has not.
	waiting, final bool
	batch          []entryID
}

// keyGrace is how long a session has to sign again.
const keyGrace = 5 * time.Second

func (a *audit) start(now time.Time) { *a = audit{number: a.number + 1, due: now} }

func (t *Table) continueAudit(now time.Time, budget int) {
	a := &t.audit
	if a.due.IsZero() || a.due.After(now) {
		return
	}
	start := a.next
	a.batch, a.next = a.batch[:0], wire.EID{}
	for eid, s := range t.prefixes.From(start) {
		if len(a.batch) >= budget {
			a.next = eid
			break
		}
		a.batch = t.losersFirst(a.batch, s)
	}
	for _, id := range a.batch {
		t.auditEntry(now, id)
	}
	switch {
	case a.next.IsValid():
	case a.waiting && !a.final:
		a.due, a.final = now.Add(min(keyGrace, t.config.Lifetime)), true
	default:
		a.due = time.Time{}
	}
}

// judge returns the site that a stored registration belongs to now, or why it
// is no longer allowed.
func (t *Table) judge(eid wire.EID, claim *Claim) (*site, Cause) {
	match, cause := t.policy.locate(eid)
	if cause == 0 {
		cause = match.permits(eid, claim.Locators)
	}
	switch {
	case cause != 0:
		return nil, cause
	case match.site.keyOf(claim) == nil:
		return nil, KeyRemoved
	}
	return match.site, 0
}

// auditEntry leaves another node's registration for that node to judge.
func (t *Table) auditEntry(now time.Time, id entryID) {
	e := t.entries.at(id)
	l, claim := t.leaseOf(e), t.claim(e.claim)
	if l.node != "" || l.etr.ID.IsStatic() {
		return
	}
	site, cause := t.judge(e.eid, claim)
	if cause == 0 {
		if site.Name != claim.Site {
			renamed := *claim
			renamed.Site = site.Name
			t.put(now, e.eid, t.prefixes.Get(e.eid), id, l, t.intern(&renamed), e.stamp)
		}
		return
	}
	if s := l.session; s != nil && s.audited != t.audit.number {
		s.audited = t.audit.number
		t.Refresh(now, s, wire.Refresh{})
	}
	if l.session != nil && cause == KeyRemoved && !t.audit.final {
		t.audit.waiting = true
		return
	}
	t.revoke(now, id, cause)
}

// auditHeirs goes before the end of a winning registration, while an audit is under
// way. One that is no longer allowed, and only waits for the audit, must not take
// over and so move the host.
func (t *Table) auditHeirs(now time.Time, s *slot) {
	heirs := t.losersFirst(nil, s)
	for _, id := range heirs[:len(heirs)-1] {
		e := t.entries.at(id)
		l, claim := t.leaseOf(e), t.claim(e.claim)
		if l.node != "" || l.etr.ID.IsStatic() || shareLocator(claim, t.mappingOf(s)) {
			continue
		}
		if _, cause := t.judge(e.eid, claim); cause != 0 {
			t.revoke(now, id, cause)
		}
	}
}

// revoke removes a registration that its ETR still wants, and tells a session.
func (t *Table) revoke(now time.Time, id entryID, cause Cause) {
	e := t.entries.at(id)
	l, claim := t.leaseOf(e), t.claim(e.claim)
	t.refuse(Refusal{Time: now, Cause: cause, EID: e.eid, Peer: l.etr.Addr.Addr(), XTRID: l.etr.ID.XTRID, Auth: claim.Auth, Stream: l.session != nil}, claim.Locators)
	if l.session != nil {
		t.reject(l.session, wire.Prefix{EID: e.eid, Form: claim.Form}, cause)
	}
	t.remove(now, id, Revoked)
}

// Clear revokes the registrations of exactly eid that chosen selects, and
// returns how many. It leaves static ones, and those of other cluster nodes.
func (t *Table) Clear(now time.Time, eid wire.EID, chosen func(*ETR) bool) int {
	cleared := 0
	for _, id := range t.losersFirst(nil, t.prefixes.Get(eid)) {
		if l := t.leaseOf(t.entries.at(id)); l.node == "" && !l.etr.ID.IsStatic() && chosen(l.etr) {
			t.revoke(now, id, Cleared)
			cleared++
		}
	}
	return cleared
}

// losersFirst appends a prefix's registrations in the order in which removing
// them publishes none on its way out.
func (t *Table) losersFirst(ids []entryID, s *slot) []entryID {
	start := len(ids)
	for id := range t.rivals(s) {
		ids = append(ids, id)
	}
	slices.Reverse(ids[start:])
	return ids
}
