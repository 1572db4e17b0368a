package session

import (
	"container/list"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

// Admissions remembers who has just authenticated over UDP, and so may open one
// connection (section 4). It does no I/O and is single-threaded.
//
// A connection shows only an address. Where several ETRs wait behind one, it
// borrows the oldest admission, and Confirm sets that right once its first
// Registration has named the ETR.
type Admissions struct {
	byETR  map[admissionKey]*admission
	byAddr map[netip.Addr]*waiting
	expiry deadline.Queue[*admission]
}

type admissionKey struct {
	addr  netip.Addr
	xtrID wire.XTRID
}

// waiting holds the admissions of one address, oldest first.
type waiting struct{ unused, borrowed list.List }

func (w *waiting) size() int { return w.unused.Len() + w.borrowed.Len() }

// admission is one ETR's right to connect.
type admission struct {
	identity wire.Identity
	addr     netip.Addr
	in       *list.List
	place    *list.Element
	timer    deadline.Timer[*admission]
}

// moveTo puts the admission at the end of a list, or with nil in none.
func (a *admission) moveTo(to *list.List) {
	if a.in != nil {
		a.in.Remove(a.place)
	}
	if a.in = to; to != nil {
		a.place = to.PushBack(a)
	}
}

// NewAdmissions returns an empty set.
func NewAdmissions() *Admissions {
	return &Admissions{byETR: map[admissionKey]*admission{}, byAddr: map[netip.Addr]*waiting{}}
}

// Len returns the number of admissions.
func (as *Admissions) Len() int { return len(as.byETR) }

// Grant admits an ETR until the given time, unless limit others already are.
func (as *Admissions) Grant(addr netip.Addr, identity wire.Identity, until time.Time, limit int) bool {
	key := admissionKey{addr, identity.XTRID}
	a := as.byETR[key]
	if a == nil {
		if as.Len() >= limit {
			return false
		}
		a = &admission{addr: addr}
		a.timer.Owner, as.byETR[key] = a, a
		if as.byAddr[addr] == nil {
			as.byAddr[addr] = new(waiting)
		}
	}
	a.identity = identity
	as.expiry.Set(&a.timer, until)
	if unused := &as.byAddr[addr].unused; a.in != unused {
		a.moveTo(unused)
	}
	return true
}

// Admits reports whether a connection from addr would find an admission.
func (as *Admissions) Admits(addr netip.Addr) bool {
	w := as.byAddr[addr]
	return w != nil && w.unused.Len() > 0
}

// Take spends an admission on a connection from an address that Admits. Unless
// it is certain who has connected, the caller owes a call to Confirm.
func (as *Admissions) Take(addr netip.Addr) (_ wire.Identity, certain bool) {
	w := as.byAddr[addr]
	a := w.unused.Front().Value.(*admission)
	if w.size() > 1 {
		a.moveTo(&w.borrowed)
		return wire.Identity{}, false
	}
	as.remove(a)
	return a.identity, true
}

// Confirm spends the admission of the ETR that a connection turned out to be.
// If no connection had borrowed that one, another is given back.
func (as *Admissions) Confirm(addr netip.Addr, xtrID wire.XTRID) {
	own := as.byETR[admissionKey{addr, xtrID}]
	if own == nil {
		return
	}
	if w := as.byAddr[addr]; own.in == &w.unused && w.borrowed.Len() > 0 {
		w.borrowed.Front().Value.(*admission).moveTo(&w.unused)
	}
	as.remove(own)
}

func (as *Admissions) remove(a *admission) {
	if a.moveTo(nil); as.byAddr[a.addr].size() == 0 {
		delete(as.byAddr, a.addr)
	}
	delete(as.byETR, admissionKey{a.addr, a.identity.XTRID})
	as.expiry.Stop(&a.timer)
}

// Advance drops some of the admissions that have run out, and returns when it is
// next needed.
func (as *Admissions) Advance(now time.Time) time.Time {
	for range 256 {
		a, due := as.expiry.Due(now)
		if !due {
			break
		}
		as.remove(a)
	}
	return as.expiry.Next()
}
