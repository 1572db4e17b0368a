package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

const (
	// mostAsked is how many requests a subscription tells apart. With more it
	// ends only when its own prefix is unsubscribed.
	mostAsked = 64
	mostMuted = 1024
)

// convinces reports whether the acknowledgement of a confirmation may overwrite
// or end the subscriptions that exist. One that was seen before may do so only
// from the subscriber that they have, and one that a publication can have caused
// never.
func (p *Publisher) convinces(f *flight, from netip.AddrPort, fresh bool) bool {
	o := f.offer
	for i := range o.parts {
		s := o.parts[i].existing(o.peer)
		if s == nil {
			continue
		}
		sameKey := s.key.key == o.key.key
		if sameKey && !o.unsubscribe && s.equal(&o.route) {
			continue
		}
		if sameKey && s.hasUsed(f.nonce) || !fresh && (!sameKey || from != s.endpoint(s.at(s.current))) {
			return false
		}
	}
	return true
}

// accept does what an acknowledged offer asked for.
func (p *Publisher) accept(now time.Time, f *flight, from netip.AddrPort, fresh bool) {
	o := f.offer
	if p.permits(o.peer.id, o.key) && !p.superseded(now, o) {
		p.serial++
		o.peer.siteID = o.siteID
		for i := range o.parts {
			if o.unsubscribe {
				p.release(now, o, &o.parts[i])
			} else {
				p.establish(now, f, &o.parts[i], from, fresh)
			}
		}
	}
	o.settled = true
	p.withdraw(o)
}

func (p *Publisher) isFull(x *peer) Refusal {
	switch {
	case x.subs.Len() >= p.cfg.Limits.PerXTR:
		return TooManyForXTR
	case p.stats.Subscriptions >= p.cfg.Limits.Subscriptions:
		return TooManySubscriptions
	}
	return NotRefused
}

func (p *Publisher) establish(now time.Time, f *flight, pt *part, from netip.AddrPort, fresh bool) {
	o, x := f.offer, f.offer.peer
	s, former := x.get(pt.first.EID), x.holder(pt.asked)
	if s != nil && s.muted {
		p.end(s, Replaced)
		s = nil
	}
	if reason := p.isFull(x); s == nil && former == nil && reason != NotRefused {
		p.stats.Refused[reason]++
		p.sayGoodbye(now, x, o.key, &o.route, 0, o.last+1, pt.first.Prefix)
		return
	}
	isNew := s == nil
	if isNew {
		s = p.add(now, x, pt.first.EID)
	}
	if isNew || !s.supersedes(o) {
		p.overwrite(s, o)
		s.form, s.negative = pt.first.Form, pt.negative
		s.current = s.find(f.to.Addr())
		s.heardFrom(now, from, f)
		if fresh {
			p.budget.prove(&s.rlocs[s.current])
		}
		s.acked = f.nonce
	}
	if s.negative {
		p.negatives.Insert(s.prefix)
	}
	if s.serial = p.serial; former != s {
		if s.asked = append(s.asked, pt.asked); len(s.asked) > mostAsked {
			s.asked = []wire.EID{s.prefix}
		}
	}
	if former != nil && former != s {
		p.letGo(former, pt.asked, Replaced)
	}
	p.unmute(x, s.prefix)

	current := p.describe(pt)
	changed := pt.varied || !sameMapping(&pt.first, &current)
	if parent := s.parent(); parent != nil {
		// What the parent has sent must not be able to overwrite what s sends.
		parent.rivalled(s.nonce)
		changed = parent.nonce != parent.acked && follows(parent.nonce, s.nonce) && p.catchUp(s, parent.nonce) || changed
	} else if isNew && former == nil && s.prefix.IsHost() {
		s.since = p.table.Journal().Head()
	}
	if changed {
		p.remark(s, s.prefix)
	}
	p.startFeed(s)
	p.save(s)
}

// overwrite gives s the ITR-RLOCs, key and nonce of an offer.
func (p *Publisher) overwrite(s *subscription, o *offer) {
	nonce := o.last
	if s.key != nil {
		if len(s.asked) > 0 && s.key.key == o.key.key && follows(s.nonce, nonce) {
			nonce = s.nonce
		}
		p.recall(s)
		if parent := s.parent(); parent != nil && !parent.meets(&o.route) {
			p.bequeath(s, parent)
		}
	}
	if x := s.peer; !follows(x.nonce, o.last) {
		x.hasNonce = false // The subscriber has begun another sequence.
	}
	s.key, s.base = o.key, nonce
	p.reroute(s, o.route)
	p.setNonce(s, nonce)
}

// letGo takes one request from the reasons that s has to exist.
func (p *Publisher) letGo(s *subscription, asked wire.EID, why Ending) {
	s.asked = slices.DeleteFunc(s.asked, func(e wire.EID) bool { return e == asked })
	switch {
	case len(s.asked) > 0:
		p.save(s)
	case s.configured:
		p.routeAsConfigured(s)
	default:
		p.end(s, why)
	}
}

// release unsubscribes. A prefix that has no subscription of its own, but lies
// inside one, is muted.
func (p *Publisher) release(now time.Time, o *offer, pt *part) {
	x, id := o.peer, ID{o.peer.id, pt.asked}
	_, isRepeat := p.departed.get(now, id)
	p.departed.add(id, departure{o.last, p.serial, o.key, now.Add(p.cfg.GiveUp)}, p.cfg.Limits.Pending)
	s, outer := pt.existing(x), x.longest(pt.asked)
	switch {
	case s != nil && s.muted:
	case s != nil:
		if s.prefix == pt.asked {
			s.asked = nil
		}
		if greater(o.last, s.nonce) && s.key.key == o.key.key {
			p.setNonce(s, o.last)
		}
		p.letGo(s, pt.asked, Unsubscribed)
	case outer != nil && !outer.muted && !isRepeat && p.isFull(x) == NotRefused && len(x.muted) < mostMuted:
		s = p.add(now, x, pt.asked)
		s.key, s.muted, x.muted = outer.key, true, append(x.muted, s)
		p.reroute(s, outer.route)
		outer.rivalled(o.last)
		p.save(s)
	}
}
