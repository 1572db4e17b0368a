package registration

import (
	"time"

	"github.com/lispms/lispms/internal/deadline"
)

// A lease is a group of one ETR's entries that live and expire together. So no
// prefix has a timer, and losing a session costs the same for any number of them.
type lease struct {
	id    leaseID
	etr   *ETR
	first entryID
	size  int
	timer deadline.Timer[*lease]
	// session holds the lease while it is up, and no timer runs.
	session *Session
	// refreshes is how many the session had been sent when the lease began.
	refreshes int
	// node is the cluster node that the ETR registered with, or "" for this one.
	node string
	// heard is when the ETR last registered something into it, or 0.
	heard Stamp
}

type leaseID uint32

func (t *Table) newLease(etr *ETR) *lease {
	l := &lease{etr: etr}
	l.id, l.timer.Owner = t.leases.add(l), l
	return l
}

func (t *Table) leaseOf(e *entry) *lease { return t.leases.get(e.lease) }

// timedLease returns a lease that ends no sooner than life from now, and at
// most a 64th of that later, so that a burst of Map-Registers shares one.
func (t *Table) timedLease(now time.Time, etr *ETR, life time.Duration) *lease {
	soonest := now.Add(life)
	latest := soonest.Add(min(life/64, time.Second))
	if l := etr.timed; l != nil && !l.timer.At().Before(soonest) && !l.timer.At().After(latest) {
		return l
	}
	etr.timed = t.newLease(etr)
	t.expiry.Set(&etr.timed.timer, latest)
	return etr.timed
}

// attach moves an entry into l.
func (t *Table) attach(id entryID, l *lease) {
	e := t.entries.at(id)
	if e.lease == l.id {
		return
	}
	l.etr.prefixes++
	if e.lease != 0 {
		t.detach(id)
	}
	e.lease, e.previous, e.next = l.id, 0, l.first
	if l.first != 0 {
		t.entries.at(l.first).previous = id
	}
	l.first = id
	l.size++
}

func (t *Table) detach(id entryID) {
	e := t.entries.at(id)
	l := t.leaseOf(e)
	if e.previous != 0 {
		t.entries.at(e.previous).next = e.next
	} else {
		l.first = e.next
	}
	if e.next != 0 {
		t.entries.at(e.next).previous = e.previous
	}
	l.size--
	l.etr.prefixes--
	t.dropIfEmpty(l)
}

// dropIfEmpty frees a lease without entries, and then an ETR without anything.
func (t *Table) dropIfEmpty(l *lease) {
	if l.size > 0 || l.id == 0 {
		return
	}
	t.expiry.Stop(&l.timer)
	t.leases.remove(l.id)
	l.id = 0
	if l.session != nil {
		l.session.forget(l)
	}
	if l.etr.timed == l {
		l.etr.timed = nil
	}
	t.dropIfIdle(l.etr)
}

// expire removes up to budget entries whose time has come.
func (t *Table) expire(now time.Time, budget int) {
	for range budget {
		l, due := t.expiry.Due(now)
		if !due {
			return
		}
		t.remove(now, l.first, Expired)
	}
}
