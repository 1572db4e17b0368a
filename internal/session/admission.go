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
	byETR  map[admissionKey]*Admission
	byAddr map[netip.Addr]*waiting
	expiry deadline.Queue[*Admission]
}

type admissionKey struct {
	addr  netip.Addr
	xtrID wire.XTRID
}

type waiting struct {
	all    int
	unused list.List // of *Admission, oldest first
}

// Admission is one ETR's right to connect.
type Admission struct {
	Identity wire.Identity
	addr     netip.Addr
	unused   *list.Element // nil once a connection has taken it
	timer    deadline.Timer[*Admission]
}

// NewAdmissions returns an empty set.
func NewAdmissions() *Admissions {
	return &Admissions{byETR: map[admissionKey]*Admission{}, byAddr: map[netip.Addr]*waiting{}}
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
		a = &Admission{addr: addr}
		a.timer.Owner, as.byETR[key] = a, a
		if as.byAddr[addr] == nil {
			as.byAddr[addr] = new(waiting)
		}
		as.byAddr[addr].all++
	}
	a.Identity = identity
	as.expiry.Set(&a.timer, until)
	as.renew(a)
	return true
}

func (as *Admissions) renew(a *Admission) {
	if a.unused == nil {
		a.unused = as.byAddr[a.addr].unused.PushBack(a)
	}
}

// Admits reports whether a connection from addr would find an admission.
func (as *Admissions) Admits(addr netip.Addr) bool {
	w := as.byAddr[addr]
	return w != nil && w.unused.Len() > 0
}

// Take spends an admission on a connection, or returns nil. Unless it is certain
// to be that ETR's own, the caller later passes it to Confirm.
func (as *Admissions) Take(addr netip.Addr) (a *Admission, certain bool) {
	if !as.Admits(addr) {
		return nil, false
	}
	w := as.byAddr[addr]
	a = w.unused.Remove(w.unused.Front()).(*Admission)
	a.unused = nil
	if certain = w.all == 1; certain {
		as.remove(a)
	}
	return a, certain
}

// Confirm spends the admission of the ETR that a connection turned out to be,
// and gives back the one that it borrowed.
func (as *Admissions) Confirm(borrowed *Admission, xtrID wire.XTRID) {
	own := as.byETR[admissionKey{borrowed.addr, xtrID}]
	if own == nil {
		return
	}
	if own != borrowed && own.unused != nil && !borrowed.timer.At().IsZero() {
		as.renew(borrowed)
	}
	as.remove(own)
}

func (as *Admissions) remove(a *Admission) {
	w := as.byAddr[a.addr]
	if a.unused != nil {
		w.unused.Remove(a.unused)
	}
	if w.all--; w.all == 0 {
		delete(as.byAddr, a.addr)
	}
	delete(as.byETR, admissionKey{a.addr, a.Identity.XTRID})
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
