package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// leastResync is the shortest backlog that is worth replacing by a feed.
const leastResync = 1024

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

func (s *subscription) id() ID { return ID{s.peer.id, s.prefix} }

func (p *Publisher) add(now time.Time, x *peer, prefix wire.EID) *subscription {
	s := &subscription{peer: x, prefix: prefix, created: now}
	s.timer.Owner, s.window = s, leastWindow
	x.subs.Set(prefix, s)
	list, _ := p.index.Insert(prefix)
	s.slot, *list = len(*list), append(*list, s)
	p.stats.Subscriptions++
	return s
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
	p.log.Warn().Stringer("xtr_id", s.peer.id).Stringer("prefix", s.prefix).Stringer("reason", why).Msg("dropped a subscription")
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

// unmute ends x's mutes inside prefix.
func (p *Publisher) unmute(x *peer, prefix wire.EID) {
	for i := len(x.muted) - 1; i >= 0; i-- {
		if m := x.muted[i]; prefix.Contains(m.prefix) {
			p.end(m, Unsubscribed)
		}
	}
}
