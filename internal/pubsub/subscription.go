package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

const (
	// leastResync is the shortest backlog that is worth replacing by a feed.
	leastResync = 1024
	// mostInherited is how many removals an ending subscription can leave to the
	// one around it within a call.
	mostInherited = 1024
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

// route is where a subscriber listens.
type route struct {
	rlocs []rloc
	port  uint16
	local netip.Addr
}

type rloc struct {
	addr   netip.Addr
	proven bool // and counted in budget.proven
}

func (r *route) equal(other *route) bool {
	return r.port == other.port && slices.EqualFunc(r.rlocs, other.rlocs, func(a, b rloc) bool { return a.addr == b.addr })
}

// meets reports whether two routes lead to one map-cache.
func (r *route) meets(other *route) bool {
	return r.port == other.port && slices.ContainsFunc(r.rlocs, func(a rloc) bool { return other.find(a.addr) >= 0 })
}

func (r *route) find(addr netip.Addr) int {
	return slices.IndexFunc(r.rlocs, func(a rloc) bool { return a.addr == addr })
}

// subscription is an xTR's acknowledged interest in a prefix.
type subscription struct {
	peer   *peer
	prefix wire.EID
	form   wire.Form
	asked  []wire.EID // the requests that this prefix has answered
	key    *signer
	route
	current int            // in rlocs
	ackFrom netip.AddrPort // if acknowledgements come from elsewhere than we send to

	configured bool
	negative   bool // its confirmation was
	muted      bool // it only keeps its prefix out of the subscription around it
	deaf       bool // the subscriber may have forgotten it, so the one around it speaks too
	ended      bool

	base   uint64 // the nonce before its first publication
	nonce  uint64 // the last one sent
	acked  uint64 // the last one acknowledged
	serial uint64 // when it was last confirmed
	since  uint64 // its confirmation told of the changes before this one
	slot   int    // in Publisher.index

	backlog backlog
	feed    wire.EID // where the walk through the table goes on; not valid if none does
	refeed  bool     // another walk follows this one
	sender
	overlap *overlap
	lapsed  *offer // a confirmation that the subscriber may have taken, unknown to us
	saved   savedState

	created, lastAck time.Time
}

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

func (s *subscription) id() ID { return ID{s.peer.id, s.prefix} }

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

func (p *Publisher) add(now time.Time, x *peer, prefix wire.EID) *subscription {
	s := &subscription{peer: x, prefix: prefix, created: now}
	s.timer.Owner, s.window = s, leastWindow
	x.subs.Set(prefix, s)
	list, _ := p.index.Insert(prefix)
	s.slot, *list = len(*list), append(*list, s)
	p.stats.Subscriptions++
	return s
}

// reroute gives s a copy of a route.
func (p *Publisher) reroute(s *subscription, to route) {
	old := s.rlocs
	s.route, s.current, s.ackFrom = to, 0, netip.AddrPort{}
	s.rlocs = slices.Clone(to.rlocs)
	for i := range s.rlocs {
		s.rlocs[i].proven = false
		p.budget.trusts(&s.rlocs[i])
	}
	p.budget.release(old)
}

// mark puts eid in s's backlog.
func (p *Publisher) mark(s *subscription, eid wire.EID, gone bool) {
	if s.muted || s.ended || s.overflowed {
		return
	}
	s.backlog.add(news{eid, gone})
	if gone {
		p.saveRemoval(s, eid)
		removals := s.backlog.removals()
		if p.strained = p.strained || removals > p.cfg.Limits.Removals/2; removals > p.cfg.Limits.Removals {
			// Callers are walking the index, so the timer does the ending.
			s.overflowed = true
			p.resends.Set(&s.timer, s.created)
			return
		}
	} else if s.backlog.shed(max(p.cfg.Limits.Removals, leastResync)) {
		p.stats.Resyncs++
		p.resync(s)
	}
	p.wake(s)
}

// remark is mark for an EID whose state the caller does not know.
func (p *Publisher) remark(s *subscription, eid wire.EID) { p.mark(s, eid, p.table.Get(eid) == nil) }

// startFeed sends the more-specifics of s's prefix. A walk that is under way
// ends first, so that frequent restarts cannot starve the end of the table.
func (p *Publisher) startFeed(s *subscription) {
	switch {
	case s.prefix.IsHost() || s.muted:
	case s.feed.IsValid():
		s.refeed = s.feed != s.prefix
	default:
		s.feed = s.prefix
	}
	p.wake(s)
}

// resync sends all that exists of s's prefix.
func (p *Publisher) resync(s *subscription) {
	if p.table.Get(s.prefix) != nil {
		p.mark(s, s.prefix, false)
	}
	p.startFeed(s)
}

// drop ends a subscription against the subscriber's will, and tells it. A
// configured one starts again.
func (p *Publisher) drop(now time.Time, s *subscription, why Ending) {
	p.log.Warn().Stringer("xtr-id", s.peer.id).Stringer("prefix", s.prefix).Stringer("reason", why).Msg("dropped a subscription")
	if !s.muted {
		p.sayGoodbye(now, s.peer, s.key, &s.route, s.current, p.nextNonce(s, 1), wire.Prefix{EID: s.prefix, Form: s.form})
	}
	if !s.configured {
		p.end(s, why)
		return
	}
	p.stats.Ended[why]++
	p.recall(s)
	p.resends.Stop(&s.timer)
	s.backlog, s.overflowed = backlog{}, false
	p.resync(s)
}

func (p *Publisher) end(s *subscription, why Ending) {
	p.recall(s)
	p.resends.Stop(&s.timer)
	heir := s.parent()
	x := s.peer
	s.ended = true
	x.subs.Delete(s.prefix)
	p.unindex(s)
	p.budget.release(s.rlocs)
	p.saveEnd(s)
	p.stats.Subscriptions--
	if s.muted {
		x.muted = slices.DeleteFunc(x.muted, func(m *subscription) bool { return m == s })
		return
	}
	p.stats.Ended[why]++
	if heir != nil {
		p.bequeath(s, heir)
	}
	s.backlog = backlog{}
	p.unmute(x, s.prefix)
	p.forgetIfIdle(x)
}

func (p *Publisher) unindex(s *subscription) {
	list := p.index.Get(s.prefix)
	last := len(*list) - 1
	(*list)[s.slot], (*list)[last].slot = (*list)[last], s.slot
	if *list = slices.Delete(*list, last, last+1); last == 0 {
		p.index.Delete(s.prefix)
		p.negatives.Delete(s.prefix)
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

// unmute ends x's mutes inside prefix.
func (p *Publisher) unmute(x *peer, prefix wire.EID) {
	for i := len(x.muted) - 1; i >= 0; i-- {
		if m := x.muted[i]; prefix.Contains(m.prefix) {
			p.end(m, Unsubscribed)
		}
	}
}
