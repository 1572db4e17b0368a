package registration

import (
	"cmp"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/lispms/lispms/wire"
)

// coveringRate bounds the Map-Notifies a second that one UDP ETR is sent about
// more-specifics, since it has no way to slow us down.
const coveringRate = 2000

// announce counts a change and, if the mapping changed, tells the prefix's other
// registrants and those of covering prefixes with the M bit (section 6.3), each
// once. The ETR that made the change gets its answer from the caller, which says
// nothing of who takes over from a registration that has ended.
func (t *Table) announce(now time.Time, s *slot, change *Change) {
	t.counts.Changes[change.Kind]++
	if !change.Remapped {
		return
	}
	eid, registrant := change.EID, cmp.Or(change.To, change.ETR)
	// Without a session the end may be a late datagram or an outage, and an ETR that
	// was told of a move would not register its host again.
	if change.Claim != nil || change.After == nil || len(change.ETR.sessions) == 0 {
		change.ETR.toldOf = t.journal.head
	}
	for _, e := range t.rivals(s) {
		if t.firstToHear(e) {
			t.tell(now, e, eid, change.After, registrant)
		}
	}
	if eid.Bits() == 0 {
		return
	}
	for _, covering := range t.prefixes.Covering(eid.Truncate(eid.Bits() - 1)) {
		for _, e := range t.rivals(covering) {
			if t.claim(e.claim).Flags&Notify != 0 && t.firstToHear(e) && t.withinCoveringRate(now, t.leaseOf(e).etr) {
				t.tell(now, e, eid, change.After, registrant)
			}
		}
	}
}

// firstToHear reports whether e's ETR is ours to tell, and has not been told of
// the latest change.
func (t *Table) firstToHear(e *entry) bool {
	l := t.leaseOf(e)
	if l.node != "" || l.etr.toldOf == t.journal.head || l.etr.ID.IsStatic() {
		return false
	}
	l.etr.toldOf = t.journal.head
	return true
}

func (t *Table) withinCoveringRate(now time.Time, etr *ETR) bool {
	if slices.ContainsFunc(etr.sessions, etr.listensOn) {
		return true
	}
	if etr.covering == nil {
		etr.covering = rate.NewLimiter(coveringRate, coveringRate)
	}
	allowed := etr.covering.AllowN(now, 1)
	if !allowed {
		t.counts.Unsent++
	}
	return allowed
}

// tell sends the mapping of eid to the ETR of e, in the form that it used. Of
// two sessions either could be dead or a replay, so both get it.
func (t *Table) tell(now time.Time, e *entry, eid wire.EID, mapping *Claim, registrant *ETR) {
	t.counts.Notified++
	etr, own, told := t.leaseOf(e).etr, t.claim(e.claim), false
	for _, s := range etr.sessions {
		if etr.listensOn(s) {
			t.notifyOn(s, wire.Prefix{EID: eid, Form: own.Form}, mapping, registrant)
			told = true
		}
	}
	if !told {
		t.startNotice(now, &notice{noticeKey: noticeKey{etr, eid}, own: own, mapping: mapping})
	}
}
