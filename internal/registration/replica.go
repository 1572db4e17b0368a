package registration

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// This file is the table's side of a cluster. Another node's registrations rank
// like ours, but have no timer here: they end when the cluster says so.

// ReplicaID names one ETR's registration of one prefix.
type ReplicaID struct {
	EID wire.EID
	ETR ETRID
}

// Replica is a registration as the nodes of a cluster exchange it.
type Replica struct {
	ReplicaID
	Node  string // that the ETR registered with, or "" for this one
	Claim *Claim
	Stamp Stamp
	// Heard is when that node last heard from the ETR, and at least Stamp. It
	// decides which of two nodes the ETR is with. The table keeps only its own.
	Heard  Stamp
	Addr   netip.AddrPort
	SiteID uint64

	// Live says that a session of this node keeps it alive, and Lost that its
	// session has ended or that it dates from before the start.
	Live, Lost bool
}

// Now returns a stamp above all that the table has issued or observed.
func (t *Table) Now(now time.Time) Stamp { return t.nextStamp(now) }

// Observe makes every later stamp exceed one from elsewhere.
func (t *Table) Observe(stamp Stamp) { t.clock = max(t.clock, stamp) }

// Config returns the policy in force, which the caller must not change.
func (t *Table) Config() Config { return t.config }

// Equal reports whether two claims have the same binary form. Either may belong
// to no table.
func (c *Claim) Equal(other *Claim) bool {
	return sameMapping(c, other) && c.Form == other.Form && c.Flags == other.Flags &&
		c.Auth == other.Auth && c.Site == other.Site && c.key == other.key
}

// hear notes that l's ETR has just registered something.
func (t *Table) hear(now time.Time, l *lease) *lease {
	l.heard = max(t.clock+1, Stamp(now.UnixNano()))
	return l
}

func (t *Table) replicaOf(e *entry) Replica {
	l := t.leaseOf(e)
	return Replica{
		ReplicaID: ReplicaID{e.eid, l.etr.ID}, Node: l.node, Claim: t.claim(e.claim),
		Stamp: e.stamp, Heard: max(e.stamp, l.heard), Addr: l.etr.Addr, SiteID: l.etr.SiteID,
		Live: l.session != nil, Lost: l.session == nil && (l.refreshes > 0 || l.heard == 0),
	}
}

func (t *Table) entryNamed(id ReplicaID) entryID {
	found, _ := t.entryOf(t.prefixes.Get(id.EID), t.etrs[id.ETR])
	return found
}

// Replica returns a registration, with a nil Claim if there is none.
func (t *Table) Replica(id ReplicaID) Replica {
	if found := t.entryNamed(id); found != 0 {
		return t.replicaOf(t.entries.at(found))
	}
	return Replica{ReplicaID: id}
}

// Replicas yields the registrations of the prefixes from start on, in the order
// of EID.Compare, and the static mappings among them.
func (t *Table) Replicas(start wire.EID) iter.Seq[Replica] {
	return func(yield func(Replica) bool) {
		for _, s := range t.prefixes.From(start) {
			for _, e := range t.rivals(s) {
				if !yield(t.replicaOf(e)) {
					return
				}
			}
		}
	}
}

// HeldBy appends up to limit of another node's registrations.
func (t *Table) HeldBy(ids []ReplicaID, node string, limit int) []ReplicaID {
	for _, l := range t.leases.objects {
		if l == nil || l.node != node {
			continue
		}
		for id := l.first; id != 0; id = t.entries.at(id).next {
			if limit--; limit < 0 {
				return ids
			}
			ids = append(ids, ReplicaID{t.entries.at(id).eid, l.etr.ID})
		}
	}
	return ids
}

// Holdings counts the registrations of each node, with "" for this one.
func (t *Table) Holdings() map[string]int {
	counts := map[string]int{}
	for _, l := range t.leases.objects {
		if l != nil && !l.etr.ID.IsStatic() {
			counts[l.node] += l.size
		}
	}
	return counts
}

// Replicate stores r in place of whatever its ETR has for the prefix. No limit
// applies, or the nodes would disagree. One without a Node is from this node's
// earlier life: it counts as a lost session's, and is refused if the policy now
// forbids it.
func (t *Table) Replicate(now time.Time, r *Replica) bool {
	t.Observe(r.Heard)
	draft := *r.Claim
	if r.Node == "" {
		site, cause := t.judge(r.EID, &draft)
		if cause != 0 {
			return false
		}
		draft.Site = site.Name
	}
	etr := t.etr(r.ETR)
	if len(etr.sessions) == 0 && etr.timed == nil {
		etr.Addr, etr.SiteID = r.Addr, r.SiteID
	}
	s, _ := t.prefixes.Insert(r.EID)
	id, _ := t.entryOf(s, etr)
	if id != 0 {
		if session := t.leaseOf(t.entries.at(id)).session; session != nil {
			session.ceded = true
		}
	}
	t.put(now, r.EID, s, id, t.replicaLease(now, etr, r.Node), t.intern(&draft), r.Stamp)
	return true
}

// Promote gives one of this node's registrations a greater stamp, which it has
// earned on another node.
func (t *Table) Promote(now time.Time, id ReplicaID, stamp Stamp) {
	found, s := t.entryNamed(id), t.prefixes.Get(id.EID)
	e := t.entries.at(found)
	if change := t.put(now, id.EID, s, found, t.leaseOf(e), t.claim(e.claim).retain(), stamp); change.Remapped {
		t.tell(now, e, id.EID, change.After, change.To)
	}
}

func (t *Table) replicaLease(now time.Time, etr *ETR, node string) *lease {
	etr.replicas = slices.DeleteFunc(etr.replicas, func(l *lease) bool { return l.id == 0 })
	for _, l := range etr.replicas {
		if l.node == node {
			return l
		}
	}
	l := t.newLease(etr)
	l.node, etr.replicas = node, append(etr.replicas, l)
	if node == "" {
		t.expiry.Set(&l.timer, now.Add(t.config.Lifetime))
		etr.lostAt = now
	}
	return l
}

// Retract removes a registration that has ended on another node. If its ETR
// also has a session here, it may still want it, and AskAgain will find out.
func (t *Table) Retract(now time.Time, id ReplicaID, kind Kind) {
	found := t.entryNamed(id)
	if found == 0 {
		return
	}
	l := t.leaseOf(t.entries.at(found))
	for _, s := range l.etr.sessions {
		if !s.ceded && s != l.session {
			continue
		}
		if s.doubts == nil {
			s.doubts = map[wire.EID]struct{}{}
			t.doubted = append(t.doubted, doubted{s, now})
		}
		s.doubts[id.EID] = struct{}{}
	}
	t.remove(now, found, kind)
}

// doubted is a session that has had doubts since some time.
type doubted struct {
	session *Session
	since   time.Time
}

// doubtGrace lets a withdrawal that an ETR sent to two nodes reach the second.
const doubtGrace = time.Second

// AskAgain sends a Refresh to the sessions whose registrations were retracted
// though they did not withdraw them.
func (t *Table) AskAgain(now time.Time) {
	for len(t.doubted) > 0 && now.Sub(t.doubted[0].since) >= doubtGrace {
		s := t.doubted[0].session
		if len(s.doubts) > 0 {
			t.reclaim(now, s)
		}
		s.doubts, t.doubted = nil, slices.Delete(t.doubted, 0, 1)
	}
}

// Reclaim sends a Refresh to the sessions that have ceded registrations to
// other nodes. Call it when a node has died.
func (t *Table) Reclaim(now time.Time) {
	for _, s := range t.sessions.objects {
		if s != nil && s.ceded {
			t.reclaim(now, s)
		}
	}
}

func (t *Table) reclaim(now time.Time, s *Session) {
	s.ceded = false
	t.Refresh(now, s, wire.Refresh{})
}
