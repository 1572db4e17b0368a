package pubsub

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

const (
	// A subscription's window is how many publications may await their
	// acknowledgement. Even the least is seldom lost whole, so a busy subscriber
	// learns of losses from later acknowledgements and not from the timer.
	leastWindow = 8
	mostWindow  = 64
	peerWindow  = 256 // for all of an xTR's subscriptions

	// The wait for an acknowledgement follows the round trip once there are
	// trustedSamples of it and something has been lost. Until then a late
	// acknowledgement more likely means a busy subscriber.
	trustedSamples = 8
	leastWait      = 50 * time.Millisecond
	slowestRetry   = 30 * time.Second

	// feedTurn is how often a feed goes before the changes.
	feedTurn = 4
	// mostLeap bounds the random step that makes a nonce unlike anybody else's.
	mostLeap = 1 << 20

	notifyHeaderLen = 48 // with the longest MAC
)

// sender is a subscription's flow control.
type sender struct {
	flights     []*flight // oldest first
	timer       deadline.Timer[*subscription]
	silentSince time.Time // of the first publication since the last acknowledgement
	roundTrip   time.Duration
	variation   time.Duration
	samples     uint8
	window      uint8
	timeouts    uint8 // in a row
	turn        uint8
	queued      bool // in peer.ready
	lossy       bool // a publication has gone unacknowledged
	blocked     bool // by the budget, until the timer
	leap        bool // the next nonce is to be a random step ahead
	overflowed  bool // it is about to be dropped
}

func (s *subscription) canSend() bool {
	window := int(s.window)
	if s.timeouts > 1 || !s.rlocs[s.current].proven && s.timeouts > 0 {
		window = 1
	}
	return !s.ended && !s.blocked && !s.overflowed && len(s.flights) < window && (s.backlog.len() > 0 || s.feed.IsValid())
}

func (p *Publisher) wake(s *subscription) {
	if !s.queued && s.canSend() {
		s.queued = true
		s.peer.ready.push(s)
	}
	p.wakePeer(s.peer)
}

func (p *Publisher) wakePeer(x *peer) {
	if !x.queued && x.ready.len() > 0 && len(x.flights) < peerWindow && x.pause.At().IsZero() {
		x.queued = true
		p.ready.push(x)
	}
}

// serve gives an xTR its turn, and returns the work done.
func (p *Publisher) serve(now time.Time, x *peer) (work int) {
	if x.queued = false; x.ready.len() == 0 {
		return 1
	}
	if next := x.lastSent.Add(p.cfg.Pace); p.cfg.Pace > 0 && now.Before(next) && x.subs.Len() > 0 {
		p.paced.Set(&x.pause, next)
		return 1
	}
	s := x.ready.pop()
	if s.queued = false; s.canSend() && (!p.review.running || p.permits(x.id, s.key)) {
		work = p.publish(now, s)
	}
	p.wake(s)
	return work + 1
}

// packing is a publication being filled. Its records are in Publisher.notify.
type packing struct {
	flight *flight
	line   *subscription // of its first record
	room   int
	small  bool // one record, and only if it fits
	full   bool
	work   int
}

func (p *Publisher) publish(now time.Time, s *subscription) (work int) {
	to := p.pickRLOC(s)
	k := packing{flight: p.newFlight(), room: wire.MaxPayload(p.cfg.MTU, to.addr.Is6()), small: !to.proven}
	if k.small {
		k.room = p.budget.room(to.addr, retryBudget)
	}
	k.room -= notifyHeaderLen
	p.notify.Records = p.notify.Records[:0]
	p.fill(&k, s)
	if p.cfg.SingleNonce {
		p.combine(&k, s)
	}
	f := k.flight
	if len(f.items) == 0 {
		p.spare = append(p.spare, f)
		if k.full {
			p.stats.Withheld++
			s.blocked = true
			p.expectAck(now, s)
		}
		return k.work
	}

	step := uint64(1)
	if s.leap || k.small && p.budget.spent(to.addr) > challengeBudget {
		s.leap, step = false, p.leap()
	}
	f.sub, f.nonce, f.sent, f.to = s, p.nextNonce(s, step), now, netip.AddrPortFrom(to.addr, s.port)
	for _, it := range f.items {
		if it.sub != s {
			p.setNonce(it.sub, f.nonce)
		}
	}
	datagram := p.sign(s.key, f.nonce)
	if k.small {
		p.budget.charge(to.addr, len(datagram), retryBudget, now.Add(max(p.cfg.GiveUp, accountLife)))
	}
	p.send(now, s.peer, f.to, s.local, datagram)
	p.acks.add(f, f.items[0].eid, s.endpoint(f.to))
	s.flights = append(s.flights, f)
	f.slot, s.peer.flights = len(s.peer.flights), append(s.peer.flights, f)
	p.stats.InFlight++
	p.stats.Publications++
	p.stats.Records += uint64(len(f.items))
	p.expectAck(now, s)
	return k.work + datagramCost
}

// pickRLOC passes over ITR-RLOCs that have used up their budget.
func (p *Publisher) pickRLOC(s *subscription) *rloc {
	const smallest = notifyHeaderLen + 64
	for range s.rlocs {
		if r := &s.rlocs[s.current]; p.budget.trusts(r) || p.budget.room(r.addr, retryBudget) >= smallest {
			break
		}
		s.current = (s.current + 1) % len(s.rlocs)
	}
	return &s.rlocs[s.current]
}

func (p *Publisher) fill(k *packing, s *subscription) {
	if s.turn++; s.turn%feedTurn == 0 && s.feed.IsValid() {
		p.fillFromTable(k, s)
	}
	for !k.full && k.work < sendSlice {
		n, ok := s.backlog.peek()
		if !ok {
			break
		}
		if owner := s.owner(n.eid); owner != s {
			k.work++
			p.handOver(s, owner, n.eid)
		} else if !p.pack(k, s, p.table.Get(n.eid).Record(n.eid)) {
			break
		}
		s.backlog.pop()
	}
	if !k.full && s.feed.IsValid() {
		p.fillFromTable(k, s)
	}
}

func (p *Publisher) fillFromTable(k *packing, s *subscription) {
	for eid, claim := range p.table.From(s.feed) {
		if !s.prefix.Contains(eid) {
			break
		}
		if eid == s.prefix {
			continue
		}
		s.feed = eid
		if k.work >= sendSlice {
			return
		}
		if owner := s.owner(eid); owner != s {
			k.work++
			p.mark(owner, eid, false)
		} else if !p.pack(k, s, claim.Record(eid)) {
			return
		}
	}
	s.feed = wire.EID{}
	if s.refeed {
		s.feed, s.refeed = s.prefix, false
	}
}

// combine adds the news of other subscriptions that share s's nonce, key and route.
func (p *Publisher) combine(k *packing, s *subscription) {
	for ready := &s.peer.ready; !k.full && k.work < sendSlice && ready.len() > 0; k.work++ {
		other := ready.front()
		if other.canSend() {
			if other.key.key != s.key.key || !other.equal(&s.route) {
				return
			}
			if p.fill(k, other); other.canSend() {
				return
			}
		}
		ready.pop().queued = false
	}
}

// pack reports whether the record had room. A large one goes alone.
func (p *Publisher) pack(k *packing, s *subscription, record wire.Record) bool {
	record.Form = s.form
	count, line := len(p.notify.Records), p.lineOf(s, record.EID)
	if count == 0 {
		k.line = line
	}
	if k.room -= record.Len(); line != k.line || k.room < 0 && (count > 0 || k.small) || count == wire.MaxRecords || count > 0 && k.small {
		k.full = true
		return false
	}
	k.work++
	p.notify.Records = append(p.notify.Records, record)
	k.flight.items = append(k.flight.items, item{news{record.EID, record.TTL == 0}, s})
	return true
}

func (p *Publisher) leap() uint64 { return 2 + p.random.Uint64N(mostLeap) }

func (p *Publisher) nextNonce(s *subscription, step uint64) uint64 {
	last := s.nonce
	if p.cfg.SingleNonce && s.peer.hasNonce {
		last = s.peer.nonce
	}
	p.setNonce(s, last+step)
	return s.nonce
}

func (p *Publisher) setNonce(s *subscription, nonce uint64) {
	s.nonce = nonce
	if x := s.peer; !x.hasNonce || greater(nonce, x.nonce) {
		x.nonce, x.hasNonce = nonce, true
	}
	if s.saved.reserved-nonce-reservation/2 > reservation/2 {
		p.save(s)
	}
}

// sign returns the Map-Notify of p.notify.Records, valid until the next call.
func (p *Publisher) sign(key *signer, nonce uint64) []byte {
	p.notify.Nonce, p.notify.Auth = nonce, key.auth()
	p.buffer = p.notify.Append(p.buffer[:0], key.mac)
	return p.buffer
}

func (p *Publisher) send(now time.Time, x *peer, to netip.AddrPort, from netip.Addr, datagram []byte) {
	if p.cfg.Pace > 0 {
		x.lastSent = now
	}
	p.network.Send(to, from, datagram)
}

// sayGoodbye sends the last Map-Notify of a subscription: no locators, ACT 5.
func (p *Publisher) sayGoodbye(now time.Time, x *peer, key *signer, r *route, first int, nonce uint64, prefixes ...wire.Prefix) {
	p.notify.Records = p.notify.Records[:0]
	for _, prefix := range prefixes {
		p.notify.Records = append(p.notify.Records, wire.Record{Prefix: prefix, Action: wire.DropAuthFailure})
	}
	datagram := p.sign(key, nonce)
	for i := range r.rlocs {
		to := r.rlocs[(first+i)%len(r.rlocs)].addr
		if p.budget.charge(to, len(datagram), retryBudget, now.Add(accountLife)) {
			p.send(now, x, netip.AddrPortFrom(to, r.port), r.local, datagram)
		}
	}
}
