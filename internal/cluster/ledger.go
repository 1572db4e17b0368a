package cluster

import (
	"bytes"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// ledger decides what the table takes from etcd and what etcd gets from the
// table. It does no I/O, and is used under the table's lock.
type ledger struct {
	self   string
	table  *registration.Table
	cursor uint64 // in the journal
	outbox outbox
	roster roster

	// mark is a time up to which all of this node's changes were offered to etcd.
	// So an older registration that etcd lacks has ended elsewhere.
	mark registration.Stamp
	// inheriting says that keys in our name are from an earlier life.
	inheriting bool
	// standby says that they are another process's.
	standby bool

	counts  Counts
	scratch []registration.Replica
}

func newLedger(self string, table *registration.Table, limit int) *ledger {
	return &ledger{
		self: self, table: table, cursor: table.Journal().Head(), inheriting: true,
		outbox: outbox{limit: limit, items: map[registration.ReplicaID]*item{}},
		roster: roster{},
	}
}

// follow moves the journal's news into the outbox, and reports whether there was
// any. It must have run before any other method that takes the time.
func (l *ledger) follow(now time.Time) (news bool) {
	journal := l.table.Journal()
	if l.cursor < journal.Oldest() {
		l.outbox.spill(wire.EID{})
		l.cursor, news = journal.Oldest(), true
	}
	for ; l.cursor < journal.Head(); l.cursor++ {
		change := journal.At(l.cursor)
		if change.ETR.ID.IsStatic() {
			continue
		}
		news = true
		if it := l.outbox.touch(now, registration.ReplicaID{EID: change.EID, ETR: change.ETR.ID}); it != nil {
			// Expiry here says nothing about the ETR's life on another node.
			if it.withdrawn = 0; change.Kind == registration.Withdrawn || change.Remote {
				it.withdrawn = l.table.Now(now)
			}
		}
	}
	return news
}

// apply takes the watch's next event.
func (l *ledger) apply(now time.Time, e *event) {
	switch e.subject {
	case aboutNode:
		if l.roster.update(now, e.node, e.card) && e.node != l.self {
			l.table.Reclaim(now)
		}
	case aboutRegistration:
		l.counts.Applied++
		own := l.table.Replica(e.replica.ReplicaID)
		l.settle(now, &own, e, !l.outbox.mayHaveSpilled(own.EID))
	}
}

// settle holds a registration against what etcd has for it. inOrder says that
// etcd's is the next in revision order after all that the table has, except for
// what is in the outbox.
func (l *ledger) settle(now time.Time, own *registration.Replica, e *event, inOrder bool) {
	theirs := e.replica
	switch {
	case theirs.Claim == nil:
		l.settleAbsence(now, own, inOrder, e.damaged)
	case theirs.Node == l.self && !l.standby:
		theirs.Node = ""
		l.settleOurs(now, own, &theirs)
	default:
		l.settleTheirs(now, own, &theirs, inOrder)
	}
	l.cursor = l.table.Journal().Head() // What came from etcd need not go back.
}

func isLocal(r *registration.Replica) bool { return r.Claim != nil && r.Node == "" }

func same(own, theirs *registration.Replica) bool {
	return own.Claim != nil && own.Node == theirs.Node && own.Stamp == theirs.Stamp && own.Claim.Equal(theirs.Claim)
}

// ranksHigher reports whether a is b with a greater stamp. An ETR that repeats
// itself to another node gets the rank which that node knows, and it may be old.
func ranksHigher(a, b *registration.Replica) bool {
	return a.Claim != nil && b.Claim != nil && a.Stamp > b.Stamp && bytes.Equal(a.Claim.Locators, b.Claim.Locators)
}

// promote gives a registration of ours the rank that etcd has for it, if higher.
func (l *ledger) promote(now time.Time, own, theirs *registration.Replica) {
	if isLocal(own) && ranksHigher(theirs, own) {
		l.table.Promote(now, own.ReplicaID, theirs.Stamp)
	}
}

// settleTheirs lets another node's write stand, unless it crossed a change of
// ours and the ETR spoke to us later. Either way the higher rank of the two stays.
func (l *ledger) settleTheirs(now time.Time, own, theirs *registration.Replica, inOrder bool) {
	l.table.Observe(theirs.Heard)
	l.roster.mention(now, theirs.Node)
	it := l.outbox.pending(own.ReplicaID)
	crossed := it != nil || isLocal(own) && !inOrder
	switch {
	case crossed && isLocal(own) && own.Heard > theirs.Heard, it != nil && it.withdrawn > theirs.Heard && !isLocal(own):
		l.promote(now, own, theirs)
		l.outbox.touch(now, own.ReplicaID)
	case crossed && ranksHigher(own, theirs) && !l.standby:
		// We write it in that node's name, and that node promotes its own.
		theirs.Stamp = own.Stamp
		l.table.Replicate(now, theirs)
		l.outbox.touch(now, own.ReplicaID)
	default:
		if !same(own, theirs) {
			l.table.Replicate(now, theirs)
		}
		l.outbox.agree(own.ReplicaID)
	}
}

// settleOurs takes a key in our name: an echo, a write that arrived after we had
// given up on it, one from before a restart, or another node's correction of a rank.
func (l *ledger) settleOurs(now time.Time, own, theirs *registration.Replica) {
	l.table.Observe(theirs.Heard)
	inherit := l.inheriting && l.outbox.pending(own.ReplicaID) == nil &&
		(!isLocal(own) || own.Lost && own.Heard < theirs.Stamp)
	if same(own, theirs) || inherit && l.table.Replicate(now, theirs) {
		l.outbox.agree(own.ReplicaID)
		return
	}
	if own.Node != "" {
		l.table.Retract(now, own.ReplicaID, registration.Withdrawn)
	}
	l.promote(now, own, theirs)
	l.outbox.touch(now, own.ReplicaID)
}

func (l *ledger) settleAbsence(now time.Time, own *registration.Replica, inOrder, damaged bool) {
	keep, it := false, l.outbox.pending(own.ReplicaID)
	switch {
	case !isLocal(own):
	case damaged:
		keep = true
	case it != nil:
		// Either we deleted it ourselves, or the node that the ETR came from did.
		// If the ETR has left us too, it is likelier to have withdrawn it elsewhere.
		keep = it.erasing || !own.Lost || !inOrder
	case !inOrder || !l.roster.alive(l.self):
		// It was never written, or the others took us for dead.
		keep = own.Live || own.Heard > l.mark
	}
	if it := l.outbox.items[own.ReplicaID]; it != nil {
		it.erasing = false
	}
	if keep {
		l.outbox.touch(now, own.ReplicaID)
		return
	}
	if own.Claim != nil {
		kind := registration.Withdrawn
		if node := own.Node; node == "" && !l.roster.alive(l.self) || node != "" && !l.roster.alive(node) {
			kind = registration.Expired
		}
		l.table.Retract(now, own.ReplicaID, kind)
	}
	l.outbox.agree(own.ReplicaID)
}
