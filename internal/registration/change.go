package registration

import (
	"bytes"
	"time"

	"github.com/lispms/lispms/wire"
)

// This file holds the two ways in which the table changes, put and remove.
// Both end in settle, which is the only writer of mappings and of the journal.

// put makes claim the registration of l's ETR in s, at the rank of stamp. id is
// that ETR's entry there, or 0. The caller's reference to claim passes to it.
func (t *Table) put(now time.Time, eid wire.EID, s *slot, id entryID, l *lease, claim *Claim, stamp Stamp) *Change {
	change := t.begin(now, eid, s, l)
	change.Claim, change.Stamp, change.Kind = claim, stamp, Updated
	standing := id != 0
	if standing {
		old := t.entries.at(id)
		if sameMapping(t.claim(old.claim), claim) {
			change.Kind = Repeated
		}
		change.Ceded = change.Remote && t.leaseOf(old).node == ""
	}
	t.place(s, id, l, change)

	switch {
	case change.Before == nil:
		change.Kind = Registered
	case change.From != change.To && change.Remapped && !shareLocator(change.Before, change.After):
		change.Kind = Moved
		change.Conflict = t.contested(now, change, standing)
	case change.Remapped:
		change.Kind = Updated
	}
	t.announce(now, s, change)
	return change
}

// remove ends a registration. Any other that still stands takes over.
func (t *Table) remove(now time.Time, id entryID, kind Kind) {
	e := *t.entries.at(id)
	s := t.prefixes.Get(e.eid)
	if s.first == id && e.rival != 0 && !t.audit.due.IsZero() {
		t.auditHeirs(now, s)
	}
	change := t.begin(now, e.eid, s, t.leaseOf(&e))
	change.Stamp, change.Kind = e.stamp, kind
	t.displace(s, id, change)
	delete(t.contests, e.eid)
	t.announce(now, s, change)
	if s.first == 0 {
		t.prefixes.Delete(e.eid)
	}
}

// place is put without the news. It reads the EID, Claim, Stamp and Before of change.
func (t *Table) place(s *slot, id entryID, l *lease, change *Change) {
	if id != 0 {
		t.release(t.claim(t.entries.at(id).claim))
		t.unrank(s, id)
	} else {
		id = t.entries.add(change.EID)
	}
	e := t.entries.at(id)
	e.claim, e.stamp = change.Claim.id, change.Stamp
	t.attach(id, l)
	t.rank(s, id)
	t.settle(s, change)
}

// displace is remove without the news. It leaves an empty s in the index.
func (t *Table) displace(s *slot, id entryID, change *Change) {
	claim := t.claim(t.entries.at(id).claim)
	t.unrank(s, id)
	t.detach(id)
	t.entries.remove(id)
	t.release(claim)
	t.settle(s, change)
}

func (t *Table) begin(now time.Time, eid wire.EID, s *slot, l *lease) *Change {
	change := t.journal.add()
	*change = Change{Time: now.UnixNano(), EID: eid, ETR: l.etr, Before: t.mappingOf(s), From: t.winner(s), Remote: l.node != ""}
	return change
}

func (t *Table) rank(s *slot, id entryID) {
	e, link := t.entries.at(id), &s.first
	for *link != 0 && t.outranks(t.entries.at(*link), e) {
		link = &t.entries.at(*link).rival
	}
	e.rival, *link = *link, id
}

// outranks breaks the tie between equal stamps, which only different cluster
// nodes can issue, in the same way on every node.
func (t *Table) outranks(a, b *entry) bool {
	if a.stamp != b.stamp {
		return a.stamp > b.stamp
	}
	x, y := t.leaseOf(a).etr.ID, t.leaseOf(b).etr.ID
	if order := bytes.Compare(x.XTRID[:], y.XTRID[:]); order != 0 {
		return order > 0
	}
	return y.Addr.Less(x.Addr)
}

func (t *Table) unrank(s *slot, id entryID) {
	link := &s.first
	for *link != id {
		link = &t.entries.at(*link).rival
	}
	*link = t.entries.at(id).rival
}

// settle derives the prefix's mapping from its registrations.
func (t *Table) settle(s *slot, change *Change) {
	s.mapping = 0
	if s.first != 0 {
		change.After, change.To = t.combine(s), t.winner(s)
		change.After.tally.prefixes++
		s.mapping = change.After.id
	}
	if change.Before != nil {
		change.Before.tally.prefixes--
		t.release(change.Before)
	}
	change.Remapped = !sameMapping(change.Before, change.After)
}

// combine returns the latest claim, with proxy replies if any registrant asks
// for them, and with the merged locators if it has the merge bit.
func (t *Table) combine(s *slot) *Claim {
	first := t.entries.at(s.first)
	latest := t.claim(first.claim)
	if first.rival == 0 {
		return latest.retain()
	}
	mapping := *latest
	for _, e := range t.rivals(s) {
		if e.stamp != staticStamp {
			mapping.Flags |= t.claim(e.claim).Flags & Proxy
		}
	}
	if latest.Flags&Merge != 0 {
		union, _ := t.merge(s, s.first, latest)
		mapping.Locators, _ = t.sorter.sort(union)
	}
	return t.intern(&mapping)
}

// merge returns the locators of latest, followed by those that the other
// merging registrants add, as far as the limits allow. latest replaces the
// entry own. The result is valid until the next call.
func (t *Table) merge(s *slot, own entryID, latest *Claim) (union wire.Locators, whole bool) {
	t.union = append(t.union[:0], latest.Locators...)
	count := latest.Locators.Count()
	for id, e := range t.rivals(s) {
		other := t.claim(e.claim)
		if id == own || other.Flags&Merge == 0 {
			continue
		}
		for l := range other.Locators.All() {
			if hasLocator(t.union, l.Addr) {
				continue
			}
			grown := t.union.Append(l)
			if count++; !t.locatorsFit(grown, count) {
				return t.union, false
			}
			t.union = grown
		}
	}
	return t.union, true
}

func (t *Table) locatorsFit(locators wire.Locators, count int) bool {
	return count <= t.config.Limits.Locators && len(locators) <= MaxLocatorBytes
}
