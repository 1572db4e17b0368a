package pubsub

import (
	"time"

	"github.com/lispms/lispms/wire"
)

// mostInherited is how many removals an ending subscription can leave to the one
// around it within a call.
const mostInherited = 1024

// overlap is the state of a subscription that has had others of its xTR inside.
type overlap struct {
	// rival is the last nonce that the subscriber took inside. A subscriber that
	// has forgotten the inner subscription counts it to this one.
	rival uint64
	// handed left in flights that may yet arrive, up to nonce barrier, and belong
	// to an inner subscription by now.
	handed  []wire.EID
	barrier uint64
}

// owner returns the subscription that publishes eid to s's map-cache: the
// longest that covers it. One EID thus travels under one sequence of nonces,
// unless that subscription is deaf.
func (s *subscription) owner(eid wire.EID) *subscription {
	if eid == s.prefix || s.peer.subs.Len() == 1 {
		return s
	}
	for prefix, inner := s.peer.subs.Longest(eid); inner != nil && *inner != s; {
		if (*inner).muted || !(*inner).deaf && (*inner).meets(&s.route) {
			return *inner
		}
		prefix, inner = s.peer.subs.Longest(prefix.Truncate(prefix.Bits() - 1))
	}
	return s
}

// parent returns the subscription that would own s's prefix without s.
func (s *subscription) parent() *subscription {
	if s.peer.subs.Len() == 1 {
		return nil
	}
	for _, outer := range s.peer.subs.Covering(s.prefix) {
		if o := *outer; o != s && !o.muted && o.meets(&s.route) {
			return o
		}
	}
	return nil
}

func (s *subscription) rivalled(nonce uint64) {
	if s.overlap == nil {
		s.overlap = &overlap{}
	}
	s.overlap.rival = nonce
}

// lineOf returns the deaf subscription on whose behalf s sends eid, or nil. A
// subscriber that still has it counts the whole datagram to its nonces, so other
// records in there could be taken out of order.
func (p *Publisher) lineOf(s *subscription, eid wire.EID) *subscription {
	if eid == s.prefix || s.peer.subs.Len() == 1 || p.cfg.SingleNonce {
		return nil
	}
	if inner := s.peer.longest(eid); inner != nil && inner != s && inner.deaf {
		return inner
	}
	return nil
}

// handOver gives an EID to the subscription that has come to own it. A flight
// of s may still overwrite what the owner sends, so the owner sends it once more
// when s's nonce has moved on.
func (p *Publisher) handOver(s, owner *subscription, eid wire.EID) {
	p.remark(owner, eid)
	if o := s.overlap; o != nil && s.nonce != s.acked && len(o.handed) < mostWindow*wire.MaxRecords {
		o.handed, o.barrier = append(o.handed, eid), s.nonce
	}
}

// settleOverlap repeats, through their owners, the EIDs that s's flights may
// have overwritten.
func (p *Publisher) settleOverlap(s *subscription, f *flight) {
	if parent := s.parent(); parent != nil {
		parent.rivalled(f.nonce)
	}
	o := s.overlap
	if o == nil {
		return
	}
	for _, it := range f.items {
		if owner := it.sub.owner(it.eid); owner != it.sub && !it.sub.ended {
			p.remark(owner, it.eid)
		}
	}
	if len(o.handed) > 0 && !greater(o.barrier, f.nonce) {
		for _, eid := range o.handed {
			p.remark(s.owner(eid), eid)
		}
		o.handed = nil
	}
}

// deafTime is how long a silent subscription keeps its range to itself.
const deafTime = 10 * time.Second

// doubtInterest deals with a subscriber that has restarted without s, or has given
// up unsubscribing. Its wider subscriptions must not miss s's range until GiveUp.
func (p *Publisher) doubtInterest(now time.Time, s *subscription) {
	if s.deaf || now.Sub(s.silentSince) < deafTime || s.backlog.removals() > mostInherited {
		return
	}
	s.deaf = true
	for heir := s.parent(); heir != nil; heir = heir.parent() {
		if p.bequeath(s, heir); !heir.deaf {
			return
		}
	}
}

// bequeath leaves what s has not delivered to the subscription around it.
func (p *Publisher) bequeath(s, heir *subscription) {
	heir.rivalled(s.nonce)
	if s.overflowed || s.backlog.removals() > mostInherited {
		heir.overflowed = true
		p.resends.Set(&heir.timer, heir.created)
		return
	}
	for _, eid := range s.backlog.appendRemovals(nil) {
		p.remark(heir, eid)
	}
	if s.backlog.len() > 0 || s.feed.IsValid() {
		p.takeOver(heir, s.prefix)
	}
}

// takeOver makes s send what exists of a prefix inside it.
func (p *Publisher) takeOver(s *subscription, prefix wire.EID) {
	if prefix.IsHost() {
		p.remark(s, prefix)
	} else {
		p.startFeed(s)
	}
}
