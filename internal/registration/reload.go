package registration

import (
	"reflect"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Reconfigure replaces the policy (section 6.3). It holds at once for what
// arrives, and Advance goes on to check what is stored against it.
func (t *Table) Reconfigure(now time.Time, config Config) {
	old, oldPolicy := t.config, t.policy
	t.adopt(now, config)
	if !reflect.DeepEqual(old.Sites, config.Sites) {
		t.audit.start(now)
	}
	if old.Limits != config.Limits || t.policy.allowsMoreThan(oldPolicy) {
		for _, s := range t.sessions.objects {
			if s != nil && s.rejected {
				t.Refresh(now, s, wire.Refresh{RejectedOnly: true})
			}
		}
	}
}

func (t *Table) adopt(now time.Time, config Config) {
	old := t.config.Static
	t.config, t.policy = config, t.compile(config.Sites)
	t.replaceStatic(now, old, config.Static)
}

// allowsMoreThan reports whether p may accept a registration that old refused.
func (p *policy) allowsMoreThan(old *policy) bool {
	for prefix, now := range p.prefixes.From(wire.EID{}) {
		was := old.prefixes.Get(prefix)
		if was == nil || now.MoreSpecifics && !was.MoreSpecifics || now.site.allowsMoreThan(was.site) {
			return true
		}
	}
	// A removed prefix hands its range to the one around it.
	for prefix := range old.prefixes.From(wire.EID{}) {
		if p.prefixes.Get(prefix) == nil && p.match(prefix) != nil {
			return true
		}
	}
	return false
}

func (s *site) allowsMoreThan(old *site) bool {
	return slices.ContainsFunc(s.Keys, func(k Key) bool { return !slices.Contains(old.Keys, k) }) ||
		!slices.Equal(s.AllowedLocators, old.AllowedLocators) || s.UnsignedXTRID && !old.UnsignedXTRID
}

// staticStamp ranks a static mapping below any registration of its prefix.
const staticStamp Stamp = 0

func (t *Table) replaceStatic(now time.Time, old, static []wire.Record) {
	kept := make(map[wire.EID]bool, len(static))
	for _, r := range static {
		kept[r.EID] = true
		draft := Claim{TTL: r.TTL, Action: r.Action, Flags: Proxy}
		draft.Locators, _ = t.sorter.sort(r.Locators)
		etr, claim := t.etr(ETRID{}), t.intern(&draft)
		s, _ := t.prefixes.Insert(r.EID)
		if id, _ := t.entryOf(s, etr); id != 0 && t.entries.at(id).claim == claim.id {
			t.release(claim)
		} else {
			t.put(now, r.EID, s, id, t.newLease(etr), claim, staticStamp)
		}
	}
	for _, r := range old {
		if !kept[r.EID] {
			t.withdraw(now, r.EID, t.etrs[ETRID{}], Revoked)
		}
	}
}
