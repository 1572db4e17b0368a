package registration

import (
	"time"

	"github.com/lispms/lispms/wire"
)

// offer is an authentic record on its way into the table, over UDP or a session.
type offer struct {
	message *wire.MapRegister
	record  *wire.Record
	match   *sitePrefix
	key     *siteKey
	etr     *ETR
}

// placement is what the transport decides about an offer.
type placement struct {
	lease *lease
	// catchingUp keeps the rank of an unchanged repeat.
	catchingUp bool
	// periodic marks a repeat that is no news if it would change no mapping.
	periodic bool
}

// outcome is the result of an accepted offer.
type outcome struct {
	slot *slot // valid until the table changes
	id   entryID
	// differs says that the mapping's locators are not the ETR's, and that this
	// may be news to it.
	differs bool
	// remapped says that the offer changed the mapping.
	remapped bool
}

// draft checks an offer against the policy, and fills in its claim.
func (t *Table) draft(o *offer, claim *Claim) Cause {
	r := o.record
	if cause := o.match.permits(r.EID, r.Locators); cause != 0 {
		return cause
	}
	locators, count := t.sorter.sort(r.Locators)
	if !t.locatorsFit(locators, count) {
		return TooManyLocators
	}
	*claim = Claim{
		TTL: r.TTL, Version: r.Version, Action: r.Action, Form: r.Form, Locators: locators,
		Flags: flagsOf(o.message), Auth: o.message.Auth, Site: o.match.site.Name, key: o.key.print,
	}
	return 0
}

// register stores an offer. place is given the lease of the ETR's standing
// registration, or nil, and is called only if the offer is accepted.
func (t *Table) register(now time.Time, o *offer, place func(standing *lease) placement) (outcome, Cause) {
	var draft Claim
	if cause := t.draft(o, &draft); cause != 0 {
		return outcome{}, cause
	}
	eid := o.record.EID
	s, added := t.prefixes.Insert(eid)
	id, rivals := t.entryOf(s, o.etr)
	if cause := t.checkLimits(o, s, id, rivals, &draft); cause != 0 {
		if added {
			t.prefixes.Delete(eid)
		}
		return outcome{}, cause
	}
	t.counts.Accepted++
	claim := t.intern(&draft)
	if id == 0 {
		change := t.put(now, eid, s, 0, t.hear(now, place(nil).lease), claim, t.nextStamp(now))
		return outcome{s, s.first, !sameLocators(claim, change.After), change.Remapped}, 0
	}

	e := t.entries.at(id)
	standing, old, stamp := t.leaseOf(e), t.claim(e.claim), e.stamp
	p := place(standing)
	t.hear(now, p.lease)
	if !sameLocators(old, claim) || !p.catchingUp && (!p.periodic || !t.leads(s, id, claim)) {
		stamp = t.nextStamp(now)
	}
	result := outcome{slot: s, id: id}
	if stamp == e.stamp && claim == old && standing.node == "" {
		t.attach(id, p.lease)
		t.release(claim)
	} else {
		result.remapped = t.put(now, eid, s, id, p.lease, claim, stamp).Remapped
	}
	result.differs = (result.remapped || p.catchingUp) && !sameLocators(claim, t.mappingOf(s))
	return result, 0
}

// leads reports whether making an entry the latest could change no mapping, now
// or after a withdrawal. A periodic repeat then need not reach the journal.
func (t *Table) leads(s *slot, own entryID, claim *Claim) bool {
	for id, e := range t.rivals(s) {
		if id == own {
			break
		}
		other := t.claim(e.claim)
		if other.Flags&Merge != claim.Flags&Merge || !sameMapping(other, claim) {
			return false
		}
	}
	return true
}

func (t *Table) checkLimits(o *offer, s *slot, id entryID, rivals int, draft *Claim) Cause {
	limits := &t.config.Limits
	switch {
	case id != 0:
	case s.first == 0 && o.match.site.tally.prefixes >= limits.PrefixesPerSite:
		return SiteFull
	case o.etr.prefixes >= limits.PrefixesPerETR:
		return ETRFull
	case rivals >= limits.RegistrantsPerPrefix:
		return PrefixFull
	}
	if draft.Flags&Merge != 0 {
		if _, whole := t.merge(s, id, draft); !whole {
			return TooManyLocators
		}
	}
	return 0
}

// withdraw removes an ETR's registration of eid, if it has one.
func (t *Table) withdraw(now time.Time, eid wire.EID, etr *ETR, kind Kind) {
	if id, _ := t.entryOf(t.prefixes.Get(eid), etr); id != 0 {
		t.remove(now, id, kind)
	}
}
