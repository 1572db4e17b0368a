package registration

import (
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

// A notice is an unsolicited Map-Notify that waits for its Map-Notify-Ack.
// Notices do not wait for each other, as ETRs before RFC 9301 never acknowledge.
type notice struct {
	noticeKey
	own     *Claim // the ETR's registration, which says how to sign
	mapping *Claim
	nonce   uint64
	sent    int
	timer   deadline.Timer[*notice]
}

type noticeKey struct {
	etr *ETR
	eid wire.EID
}

type notices struct {
	byTarget map[noticeKey]*notice
	byNonce  map[uint64]*notice
	due      deadline.Queue[*notice]
}

// maxNotices bounds those that wait. Further ones are sent only once.
const maxNotices = 1 << 16

// noticeWaits follow each transmission (RFC 9301, section 5.7), in seconds.
var noticeWaits = [...]time.Duration{3, 3, 3, 6, 12, 24, 3}

// startNotice replaces any notice to that ETR about that prefix. Its nonce is a
// stamp, so that an ETR can tell which of two notices is the later. Advance sends
// it, and so after the answer to the Map-Register that may have caused it.
func (t *Table) startNotice(now time.Time, n *notice) {
	t.notices.cancel(n.etr, n.eid)
	n.nonce, n.timer.Owner = uint64(t.nextStamp(now)), n
	t.notices.byTarget[n.noticeKey], t.notices.byNonce[n.nonce] = n, n
	t.notices.due.Set(&n.timer, now)
	if len(t.notices.byNonce) > maxNotices {
		t.sendNotice(now, n)
		t.notices.cancel(n.etr, n.eid)
		t.counts.Unacknowledged++
	}
}

func (t *Table) sendNotice(now time.Time, n *notice) {
	key := n.own.tally.site.keyOf(n.own)
	if key == nil {
		t.notices.cancel(n.etr, n.eid)
		t.counts.Unsent++
		return
	}
	records := [1]wire.Record{n.mapping.Record(n.eid)}
	records[0].Form = n.own.Form
	m := wire.MapNotify{Signed: wire.Signed{
		Nonce: n.nonce, Auth: n.own.Auth, Records: records[:],
		HasIdentity: !n.etr.ID.XTRID.IsZero(), Identity: n.etr.identity(),
	}}
	t.buffer = m.Append(t.buffer[:0], key.mac)
	t.network.Send(t.notifyAddr(n.etr.Addr), n.etr.local, t.buffer)
	t.notices.due.Set(&n.timer, now.Add(noticeWaits[n.sent]*time.Second))
	n.sent++
}

func (t *Table) resendNotices(now time.Time, budget int) {
	for range budget {
		n, due := t.notices.due.Due(now)
		switch {
		case !due:
			return
		case n.sent == len(noticeWaits):
			t.notices.cancel(n.etr, n.eid)
			t.counts.Unacknowledged++
		case !sameMapping(t.Get(n.eid), n.mapping):
			t.notices.cancel(n.etr, n.eid) // No longer true, and the ETR no longer concerned.
		default:
			t.sendNotice(now, n)
		}
	}
}

// Acknowledged takes a Map-Notify-Ack, and reports whether it authentically
// answers a notice.
func (t *Table) Acknowledged(ack *wire.MapNotify) bool {
	n := t.notices.byNonce[ack.Nonce]
	if n == nil {
		return false
	}
	if key := n.own.tally.site.keyOf(n.own); key == nil || !key.accepts(ack.Auth) || !ack.Verify(key.mac) {
		return false
	}
	t.notices.cancel(n.etr, n.eid)
	return true
}

func (ns *notices) pending(etr *ETR, eid wire.EID) bool {
	return len(ns.byTarget) > 0 && ns.byTarget[noticeKey{etr, eid}] != nil
}

func (ns *notices) cancel(etr *ETR, eid wire.EID) {
	if ns.pending(etr, eid) {
		n := ns.byTarget[noticeKey{etr, eid}]
		delete(ns.byTarget, n.noticeKey)
		delete(ns.byNonce, n.nonce)
		ns.due.Stop(&n.timer)
	}
}
