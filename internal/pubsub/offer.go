package pubsub

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

const (
	mostTries      = 12
	mostChallenges = 3
	shortestOffer  = 10 * time.Second
	longestOffer   = time.Minute
	// budgetPoll is the first wait of a confirmation that the budget holds back,
	// for the acknowledgement of another to lift it.
	budgetPoll = 5 * time.Millisecond
)

// offer is one confirmation, and what its acknowledgement will bring about.
type offer struct {
	id     offerID
	peer   *peer
	siteID uint64
	parts  []part
	key    *signer
	route
	unsubscribe bool

	nonce      uint64 // the request's
	last       uint64 // the greatest sent
	serial     uint64
	flights    []*flight
	tries      int
	challenges int
	leap       bool // the next try is a challenge
	again      bool // the next try repeats the request's nonce
	withheld   bool // the first try waits for its address to be proven

	revived, settled bool
	pending          bool
	timer            deadline.Timer[*offer]
	created, expires time.Time
}

// offerID is the same for the copies of a request. Requests that differ stand
// side by side, so that a forged one cannot push out a real one.
type offerID struct {
	ID
	nonce       uint64
	to          netip.AddrPort
	secret      string
	unsubscribe bool
}

// part is one record of an offer.
type part struct {
	asked    wire.EID
	first    wire.Record // as first described; it names the prefix covered
	negative bool
	varied   bool // some try said otherwise
}

// existing returns the subscription that the part would overwrite or end.
func (pt *part) existing(x *peer) *subscription {
	if s := x.get(pt.first.EID); s != nil {
		return s
	}
	return x.holder(pt.asked)
}

func sameMapping(a, b *wire.Record) bool {
	return a.TTL == b.TTL && a.Action == b.Action && a.Version == b.Version && bytes.Equal(a.Locators, b.Locators)
}

func (o *offer) identify(first wire.EID) offerID {
	id := offerID{ID: ID{o.peer.id, first}, nonce: o.nonce, to: o.at(0), unsubscribe: o.unsubscribe}
	if o.key != nil && o.key.derived && !o.unsubscribe {
		id.secret = o.key.key.Secret
	}
	return id
}

// repeat answers the copy of a request whose offer still stands.
func (p *Publisher) repeat(now time.Time, draft *offer, m *wire.MapRequest) bool {
	if len(draft.rlocs) == 0 {
		return false
	}
	o := p.offers[draft.identify(firstSubscribed(m))]
	if o == nil || !o.equal(&draft.route) {
		return false
	}
	o.again = true
	p.pursue(now, o)
	return true
}

// open makes an offer of each datagram's worth of parts.
func (p *Publisher) open(now time.Time, draft *offer, parts []part, first wire.EID) {
	for len(parts) > 0 {
		count, room := 1, min(wire.MaxPayload(p.cfg.MTU, false), retryBudget/2)-notifyHeaderLen-parts[0].first.Len()
		for ; count < len(parts); count++ {
			if room -= parts[count].first.Len(); room < 0 {
				break
			}
		}
		o := new(offer)
		*o = *draft
		p.serial++
		o.id, o.parts, o.last, o.serial, o.created = o.identify(first), parts[:count], o.nonce, p.serial, now
		o.timer.Owner = o
		life := min(max(mostTries*p.cfg.Retransmit, shortestOffer), longestOffer)
		p.hold(o, now.Add(max(life, 2*p.cfg.Retransmit)))
		p.pursue(now, o)
		if parts = parts[count:]; len(parts) > 0 {
			first = parts[0].asked
		}
	}
}

func (p *Publisher) hold(o *offer, until time.Time) {
	o.pending, o.expires = true, until
	p.offers[o.id] = o
	o.peer.offers++
	p.stats.Pending += len(o.parts)
}

func (p *Publisher) withdraw(o *offer) {
	for _, f := range o.flights {
		p.acks.abandon(f)
		p.retire(f)
	}
	o.pending, o.flights = false, nil
	p.offerTimers.Stop(&o.timer)
	if p.offers[o.id] == o {
		delete(p.offers, o.id)
	}
	o.peer.offers--
	p.stats.Pending -= len(o.parts)
	p.forgetIfIdle(o.peer)
}

// pursue takes an offer's next step.
func (p *Publisher) pursue(now time.Time, o *offer) {
	x, wait := o.peer, p.cfg.Retransmit
	switch free := x.lastSent.Add(p.cfg.Pace); {
	case !p.permits(x.id, o.key) || p.superseded(now, o):
		o.settled = true
		p.withdraw(o)
		return
	case !now.Before(o.expires):
		p.expire(now, o)
		return
	case o.tries >= mostTries && !o.again && !o.leap:
		wait = o.expires.Sub(now)
	case p.cfg.Pace > 0 && now.Before(free):
		wait = free.Sub(now)
	case p.cfg.Pace > 0 && x.ready.len() > 0 && x.lastConfirm.Equal(x.lastSent):
		wait = p.cfg.Pace // It is the publications' turn.
	case o.withheld && !o.again && p.budget.proven[o.rlocs[0].addr] == 0, !p.confirm(now, o):
		p.stats.Withheld++
		o.withheld, o.again = o.tries == 0, false
		wait = min(wait, max(now.Sub(o.created), budgetPoll))
	}
	p.offerTimers.Set(&o.timer, deadline.Earlier(now.Add(wait), o.expires))
}

// confirm sends one try, if the budget allows. A subscriber that has the
// confirmation drops its nonce from then on, and one that lacks it may wait for
// exactly that nonce. So most retries take a fresh nonce, and some the request's.
func (p *Publisher) confirm(now time.Time, o *offer) bool {
	var repeated *flight
	nonce, to, limit := o.nonce, o.at(o.tries), retryBudget
	switch {
	case o.tries == 0:
		limit = firstBudget
	case !o.leap && len(o.flights) > 0 && (o.again || o.tries == 2 || o.tries == 5):
		repeated = o.flights[0]
		nonce, to = repeated.nonce, repeated.to
	case o.leap:
		nonce, to = p.beyond(o)+p.leap(), o.flights[len(o.flights)-1].to
	case len(o.flights) > 0 && p.acks.ambiguous.has(o.flights[0].content):
		nonce = p.beyond(o) + p.leap()
	default:
		nonce = p.beyond(o) + 1
	}
	datagram := p.confirmation(o, nonce, to.Addr(), limit)
	if !p.budget.charge(to.Addr(), len(datagram), limit, now.Add(accountLife)) {
		if o.tries > 0 {
			o.tries++ // On to the next ITR-RLOC.
		}
		return false
	}
	for i := range o.parts {
		o.parts[i].varied = o.parts[i].varied || !sameMapping(&o.parts[i].first, &p.notify.Records[i])
	}
	if repeated == nil {
		f := p.newFlight()
		f.offer, f.nonce, f.to = o, nonce, to
		p.acks.add(f, o.parts[0].first.EID, to)
		o.flights, o.last = append(o.flights, f), nonce
	}
	o.tries, o.again, o.leap, o.withheld = o.tries+1, false, false, false
	p.stats.Confirmations++
	if p.send(now, o.peer, to, o.local, datagram); p.cfg.Pace > 0 {
		o.peer.lastConfirm = now
	}
	return true
}

// beyond returns the nonce that a fresh try must exceed.
func (p *Publisher) beyond(o *offer) uint64 {
	last := o.last
	if p.cfg.SingleNonce && o.peer.hasNonce {
		last = greatest(last, o.peer.nonce)
	}
	for i := range o.parts {
		if s := o.parts[i].existing(o.peer); s != nil && s.hasUsed(last) {
			last = s.nonce
		}
	}
	return last
}

func (s *subscription) hasUsed(nonce uint64) bool {
	return greater(nonce, s.base) && !greater(nonce, s.nonce)
}

// confirmation only names the prefixes if their mappings exceed the budget. They
// follow as publications.
func (p *Publisher) confirmation(o *offer, nonce uint64, to netip.Addr, limit int) []byte {
	p.notify.Records = p.notify.Records[:0]
	for i := range o.parts {
		p.notify.Records = append(p.notify.Records, p.describe(&o.parts[i]))
	}
	if p.budget.proven[to] == 0 && p.notify.Len() > p.budget.room(to, limit) {
		for i := range o.parts {
			p.notify.Records[i] = placeholder(o.parts[i].first.Prefix)
		}
	}
	return p.sign(o.key, nonce)
}

// challenge follows an acknowledgement that may be a replay, or another xTR's,
// with a nonce that only the receiver can know.
func (p *Publisher) challenge(now time.Time, o *offer) {
	if o.challenges < mostChallenges {
		o.challenges, o.leap = o.challenges+1, true
		p.pursue(now, o)
	}
}

// superseded reports whether later requests have settled all that o asks for.
func (p *Publisher) superseded(now time.Time, o *offer) bool {
	return !slices.ContainsFunc(o.parts, func(pt part) bool {
		if s := o.peer.holder(pt.asked); s != nil {
			return !s.supersedes(o)
		}
		last, ok := p.departed.get(now, ID{o.peer.id, pt.asked})
		return !ok || last.serial < o.serial || greater(o.last, last.nonce)
	})
}

func (s *subscription) supersedes(o *offer) bool {
	return s.serial > o.serial && !greater(o.last, s.acked)
}

// expire ends an offer that was never acknowledged. The subscriber may have
// taken its nonce all the same, and would then drop the publications that it
// counts to that nonce. So the subscriptions that send those keep the offer.
func (p *Publisher) expire(now time.Time, o *offer) {
	x := o.peer
	var unconfirmed []wire.Prefix
	for i := range o.parts {
		pt := &o.parts[i]
		s := pt.existing(x)
		if s == nil && !o.unsubscribe {
			unconfirmed = append(unconfirmed, pt.first.Prefix)
		}
		for _, s := range [...]*subscription{s, x.longest(pt.first.EID)} {
			if s != nil && s.meets(&o.route) && !o.unsubscribe && o.tries > 0 {
				s.lapsed = o
			}
		}
	}
	if p.cfg.SingleNonce && o.tries > 0 {
		x.lapsed = o
	}
	if !o.revived {
		p.stats.Ended[Unconfirmed] += uint64(len(unconfirmed))
		if len(unconfirmed) > 0 && o.tries > 0 && !now.Before(x.lastSent.Add(p.cfg.Pace)) {
			o.last++
			p.sayGoodbye(now, x, o.key, &o.route, 0, o.last, unconfirmed...)
		}
	}
	p.withdraw(o)
}

// revive gives a lapsed offer, if there is one, another try on behalf of s.
func (p *Publisher) revive(now time.Time, s *subscription, o *offer) {
	if o != nil && !o.pending && !o.settled && s.meets(&o.route) {
		o.tries, o.challenges, o.leap, o.again, o.revived = mostTries-1, 0, false, false, true
		p.hold(o, now.Add(p.cfg.Retransmit+p.cfg.Pace))
		p.offerTimers.Set(&o.timer, now)
	}
}
