package pubsub

import (
	"net/netip"
	"slices"
	"time"
)

// endpoint returns where the acknowledgement of a datagram should come from.
func (s *subscription) endpoint(to netip.AddrPort) netip.AddrPort {
	if s.ackFrom.IsValid() {
		return s.ackFrom
	}
	return to
}

func (s *subscription) heardFrom(now time.Time, from netip.AddrPort, f *flight) {
	s.lastAck, s.silentSince, s.timeouts, s.blocked = now, time.Time{}, 0, false
	s.deaf = false
	if s.ackFrom = from; from == f.to {
		s.ackFrom = netip.AddrPort{}
	}
}

// measure smooths the round trip as RFC 6298 does. No nonce of a publication is
// sent twice, so every sample counts.
func (s *sender) measure(sample time.Duration) {
	if s.samples == 0 {
		s.roundTrip, s.variation = sample, sample/2
	}
	s.variation += ((s.roundTrip - sample).Abs() - s.variation) / 4
	s.roundTrip += (sample - s.roundTrip) / 8
	s.samples = min(s.samples+1, trustedSamples)
}

func (p *Publisher) patience(s *subscription) time.Duration {
	least := p.cfg.Retransmit
	if s.lossy && s.samples >= trustedSamples {
		least = min(least, leastWait)
	}
	wait := max(least, s.roundTrip+max(4*s.variation, s.roundTrip/2))
	slowest := max(wait, min(8*p.cfg.Retransmit, slowestRetry), p.cfg.Retransmit)
	for i := uint8(0); i < s.timeouts && wait < slowest; i++ {
		wait *= 2
	}
	return min(wait, slowest)
}

// expectAck starts the timer, unless it runs.
func (p *Publisher) expectAck(now time.Time, s *subscription) {
	if !s.timer.At().IsZero() {
		return
	}
	if s.silentSince.IsZero() {
		s.silentSince = now
	}
	wait := p.patience(s)
	if left := p.cfg.GiveUp - now.Sub(s.silentSince); left > 0 {
		wait = min(wait, left)
	}
	p.resends.Set(&s.timer, now.Add(wait))
}

// delivered takes the acknowledgement of a publication. The subscriber will now
// drop the earlier ones, so they count as lost.
func (p *Publisher) delivered(now time.Time, f *flight, from netip.AddrPort, fresh bool) {
	s := f.sub
	s.heardFrom(now, from, f)
	s.measure(now.Sub(f.sent))
	s.acked = f.nonce
	if i := s.find(f.to.Addr()); i >= 0 && fresh {
		p.budget.prove(&s.rlocs[i])
	}
	if !s.overflowed {
		p.resends.Stop(&s.timer)
	}
	position := slices.Index(s.flights, f)
	if s.window = min(s.window+1, mostWindow); position > 0 {
		s.window, s.lossy = max(s.window-s.window/4, leastWindow), true
	}
	for _, earlier := range s.flights[:position] {
		p.lose(earlier, f.items)
	}
	s.flights = slices.Delete(s.flights, 0, position+1)
	for _, it := range f.items {
		if it.gone {
			p.saveDelivery(it.sub)
		}
	}
	if s.overlap != nil || s.peer.subs.Len() > 1 {
		p.settleOverlap(s, f)
	}
	p.land(f)
	if len(s.flights) > 0 {
		p.expectAck(now, s)
	}
	p.wake(s)
}

// lose puts a flight's EIDs back, but for those of which a later one has told.
func (p *Publisher) lose(f *flight, told []item) {
	p.stats.Lost++
	for _, it := range f.items {
		if slices.ContainsFunc(told, func(t item) bool { return t.eid == it.eid }) {
			continue
		}
		if !it.sub.ended {
			p.remark(it.sub, it.eid)
		} else if heir := f.sub.peer.longest(it.eid); heir != nil {
			p.remark(heir, it.eid)
		}
	}
	if p.acks.abandon(f) && f.sub.timeouts > 1 {
		f.sub.leap = true
	}
	p.land(f)
}

func (p *Publisher) land(f *flight) {
	x := f.sub.peer
	last := len(x.flights) - 1
	x.flights[f.slot], x.flights[last].slot = x.flights[last], f.slot
	x.flights = slices.Delete(x.flights, last, last+1)
	p.stats.InFlight--
	p.wakePeer(x)
	p.retire(f)
}

// recall gives up on all of s's flights.
func (p *Publisher) recall(s *subscription) {
	if !s.overflowed {
		p.resends.Stop(&s.timer)
	}
	for _, f := range s.flights {
		p.lose(f, nil)
	}
	s.flights = slices.Delete(s.flights, 0, len(s.flights))
}

func (p *Publisher) timeOut(now time.Time, s *subscription) {
	p.resends.Stop(&s.timer)
	switch {
	case s.overflowed:
		p.drop(now, s, TooManyRemovals)
		return
	case !s.configured && now.Sub(s.silentSince) >= p.cfg.GiveUp:
		p.drop(now, s, Silent)
		return
	}
	s.timeouts = min(s.timeouts, 254) + 1
	s.window, s.blocked, s.lossy = leastWindow, false, true
	s.current = (s.current + 1) % len(s.rlocs)
	p.recall(s)
	if s.timeouts > 1 {
		p.doubtNonce(now, s)
		p.doubtInterest(now, s)
	}
	p.wake(s)
}

// doubtNonce deals with a subscriber that may be alive, but has seen a greater
// nonce than s's: in a confirmation whose acknowledgements were lost, or in a
// subscription that overlaps.
func (p *Publisher) doubtNonce(now time.Time, s *subscription) {
	p.revive(now, s, s.lapsed)
	p.revive(now, s, s.peer.lapsed)
	if parent := s.parent(); parent != nil {
		p.catchUp(s, parent.nonce)
	}
	if s.overlap != nil {
		p.catchUp(s, s.overlap.rival)
	}
}

// catchUp moves s's nonce ahead to another, if that is safe.
func (p *Publisher) catchUp(s *subscription, nonce uint64) bool {
	ahead := greater(nonce, s.nonce) && greater(nonce, s.acked)
	if ahead {
		p.setNonce(s, nonce)
	}
	return ahead
}
