package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

// peer is one xTR-ID. It exists while it has a subscription or an offer.
type peer struct {
	id     wire.XTRID
	siteID uint64
	subs   prefixmap.Map[*subscription]
	muted  []*subscription
	offers int

	nonce    uint64 // the greatest of its subscriptions', under SingleNonce
	hasNonce bool
	restored bool
	lapsed   *offer    // like a subscription's, under SingleNonce
	requests time.Time // when its allowance of requests is whole again

	ready   fifo[*subscription]
	queued  bool // in Publisher.ready
	flights []*flight

	pause                 deadline.Timer[*peer]
	lastSent, lastConfirm time.Time // kept only under Config.Pace
}

// peerKey lets a prefix map keep xTR-IDs in order.
func peerKey(id wire.XTRID) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom16(id), 128))
}

func (p *Publisher) peer(id wire.XTRID) *peer {
	slot, added := p.peers.Insert(peerKey(id))
	if added {
		x := &peer{id: id}
		x.pause.Owner, *slot = x, x
	}
	return *slot
}

func (p *Publisher) forgetIfIdle(x *peer) {
	if x.subs.Len() == 0 && x.offers == 0 {
		p.paced.Stop(&x.pause)
		p.peers.Delete(peerKey(x.id))
	}
}

func (x *peer) get(prefix wire.EID) *subscription {
	if s := x.subs.Get(prefix); s != nil {
		return *s
	}
	return nil
}

// holder returns the subscription that a request for asked has made.
func (x *peer) holder(asked wire.EID) *subscription {
	for _, s := range x.subs.Covering(asked) {
		if slices.Contains((*s).asked, asked) {
			return *s
		}
	}
	return nil
}

func (x *peer) longest(eid wire.EID) *subscription {
	if _, s := x.subs.Longest(eid); s != nil {
		return *s
	}
	return nil
}
