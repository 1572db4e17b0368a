package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Subscribe takes the records of r that have the N bit. It returns those that
// are to be answered as ordinary requests, and the first reason for which any
// record made no subscription.
func (p *Publisher) Subscribe(now time.Time, r *Request) (refused []wire.Query, why Refusal) {
	m := r.Message
	x := p.peer(m.Identity.XTRID)
	defer p.forgetIfIdle(x)
	draft := offer{peer: x, siteID: m.Identity.SiteID, nonce: m.Nonce}
	draft.unsubscribe = len(m.ITRRLOCs) == 1 && m.ITRRLOCs[0].IsNone()
	draft.route, draft.key = p.routeOf(r, draft.unsubscribe), p.keyFor(x.id)
	if r.Secured {
		draft.key = derivedSigner(r.OTK, r.Wrapping)
	}
	if p.repeat(now, &draft, m) {
		return nil, NotRefused
	}

	whole := p.admit(now, &draft, m)
	var parts []part
	for _, q := range m.Queries {
		if !q.Subscribe {
			continue
		}
		reason := whole
		if reason == NotRefused {
			parts, reason = p.consider(now, &draft, parts, q.Prefix)
		}
		if reason == NotRefused {
			continue
		}
		p.stats.Refused[reason]++
		if why == NotRefused {
			why = reason
		}
		if reason < StaleNonce && !draft.unsubscribe {
			refused = append(refused, q)
		}
	}
	if why == StaleNonce {
		p.log.Warn().Stringer("xtr_id", x.id).Stringer("source", r.Source).
			Msg("dropped a subscription request whose nonce is not greater than the last: a replay?")
	}
	p.open(now, &draft, parts, firstSubscribed(m))
	return refused, why
}

func firstSubscribed(m *wire.MapRequest) wire.EID {
	if i := slices.IndexFunc(m.Queries, func(q wire.Query) bool { return q.Subscribe }); i >= 0 {
		return m.Queries[i].EID
	}
	return wire.EID{}
}

// admit applies the rules that hold for a request as a whole.
func (p *Publisher) admit(now time.Time, o *offer, m *wire.MapRequest) Refusal {
	x := o.peer
	if s := x.longest(firstSubscribed(m)); o.unsubscribe && s != nil && (o.key == nil || !o.key.derived) {
		o.key = s.key
	}
	switch {
	case !m.HasIdentity || x.id.IsZero():
		return NoXTRID
	case !p.allows(x.id):
		return Denied
	case o.key == nil:
		return NoKey
	case len(o.rlocs) == 0:
		return Unreachable
	case p.cfg.Pace > 0 && !o.unsubscribe && now.Before(x.lastConfirm.Add(p.cfg.Pace)):
		return RateLimited
	}
	if x.requests.Before(now) {
		x.requests = now
	}
	cost := time.Second / time.Duration(p.cfg.Limits.Rate)
	if x.requests.Add(cost).Sub(now) > time.Second {
		return RateLimited
	}
	x.requests = x.requests.Add(cost)
	return NotRefused
}

// consider adds a part for one record to those that a request has so far.
func (p *Publisher) consider(now time.Time, o *offer, parts []part, asked wire.Prefix) ([]part, Refusal) {
	if !asked.EID.IsValid() {
		return parts, UnsupportedEID
	}
	if !o.unsubscribe && p.table.Forwards(asked.EID) {
		return parts, NoProxy
	}
	pt := p.partFor(o, asked, len(parts) == 0)
	s, limits := pt.existing(o.peer), &p.cfg.Limits
	grows := s == nil && !o.unsubscribe
	switch {
	case p.stale(now, o, &pt, s):
		return parts, StaleNonce
	case grows && o.peer.subs.Len()+len(parts) >= limits.PerXTR:
		return parts, TooManyForXTR
	case grows && p.stats.Subscriptions+len(parts) >= limits.Subscriptions:
		return parts, TooManySubscriptions
	// A flood of requests must leave each subscriber room to renew.
	case p.stats.Pending+len(parts) >= p.pendingLimit(o.rlocs[0].addr) && (s == nil || o.peer.offers > 0 || len(parts) > 0):
		return parts, TooManyPending
	}
	return append(parts, pt), NotRefused
}

// pendingLimit keeps half of the room from addresses that have used up their
// budget without acknowledging, so that a few of those cannot lock out the rest.
func (p *Publisher) pendingLimit(addr netip.Addr) int {
	if p.budget.proven[addr] == 0 && p.budget.room(addr, retryBudget) <= 0 {
		return (p.cfg.Limits.Pending + 1) / 2
	}
	return p.cfg.Limits.Pending
}

// stale compares with the last nonce acknowledged and not the last one sent,
// which a subscriber cannot know.
func (p *Publisher) stale(now time.Time, o *offer, pt *part, s *subscription) bool {
	if s == nil || len(s.asked) == 0 {
		last, ok := p.departed.get(now, ID{o.peer.id, pt.asked})
		return ok && !greater(o.nonce, last.nonce) && (!o.key.derived || o.key.key == last.key.key)
	}
	return !greater(o.nonce, s.acked) && (!o.key.derived || o.key.key == s.key.key)
}

// partFor decides what the confirmation of a record names, and so what the
// subscription covers.
func (p *Publisher) partFor(o *offer, asked wire.Prefix, first bool) part {
	pt := part{asked: asked.EID, first: wire.Record{Prefix: asked}}
	match, claim := p.table.Longest(asked.EID)
	switch {
	case o.unsubscribe:
		if s := o.peer.holder(asked.EID); s != nil && o.peer.get(asked.EID) == nil {
			pt.first.EID = s.prefix
		}
	case claim != nil:
		pt.first.EID = match
	case asked.EID.IsHost():
		if negative, ok := p.table.Negative(asked.EID); ok {
			pt.negative, pt.first.TTL, pt.first.Action = true, negative.TTL, negative.Action
			if first && o.peer.isAlone(asked.EID, negative.EID) {
				pt.first.EID = negative.EID
			}
		}
	}
	pt.first = p.describe(&pt)
	return pt
}

// isAlone reports whether a request for asked may be widened to a negative
// prefix without running into x's other subscriptions, each with its own nonce.
func (x *peer) isAlone(asked, wide wire.EID) bool {
	if x.offers > 0 {
		return false
	}
	for _, s := range x.subs.Within(wide) {
		if !slices.Equal((*s).asked, []wire.EID{asked}) {
			return false
		}
	}
	outer := x.longest(wide)
	return outer == nil || slices.Equal(outer.asked, []wire.EID{asked})
}

// describe returns what a confirmation would say of a part now.
func (p *Publisher) describe(pt *part) wire.Record {
	prefix := pt.first.Prefix
	match, claim := p.table.Longest(prefix.EID)
	switch {
	case claim != nil && match == prefix.EID:
		record := claim.Record(match)
		record.Form = prefix.Form
		return record
	case claim == nil && pt.negative:
		return wire.Record{Prefix: prefix, TTL: pt.first.TTL, Action: pt.first.Action}
	}
	return placeholder(prefix)
}

// placeholder names a prefix and leaves nothing in a map-cache.
func placeholder(prefix wire.Prefix) wire.Record {
	return wire.Record{Prefix: prefix, Action: wire.SendMapRequest}
}
