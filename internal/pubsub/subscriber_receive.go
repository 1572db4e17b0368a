package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Receive takes a datagram, which it does not keep.
func (s *Subscriber) Receive(now time.Time, datagram []byte, from netip.AddrPort) {
	former := from != s.cfg.Servers[s.server].Addr && slices.ContainsFunc(s.cfg.Servers, func(other Server) bool { return other.Addr == from })
	switch kind := wire.TypeOf(datagram); {
	case !former && kind == wire.TypeMapNotify && s.notify.Parse(datagram) == nil && len(s.notify.Records) > 0:
		if m := &s.notify; !s.takeConfirmation(now, m) {
			s.takePublication(now, m)
		}
	case !former && kind == wire.TypeMapReply && s.reply.Parse(datagram) == nil:
		if !s.takeRefusal(now, &s.reply) && !s.takeAnswer(now, &s.reply) {
			s.stats.Stray++
		}
	default:
		s.stats.Stray++
	}
}

// isGoodbye reports whether a record is a server's word that it has dropped a
// subscription, and not a mapping that an ETR has registered with that action.
func isGoodbye(record *wire.Record) bool {
	return record.Action == wire.DropAuthFailure && len(record.Locators) == 0 && record.TTL <= 1
}

// acknowledge answers the server that we know, whoever has sent m.
func (s *Subscriber) acknowledge(now time.Time, m *wire.MapNotify, key *signer) {
	s.lastHeard, m.Ack = now, true
	s.buffer = m.Append(s.buffer[:0], key.mac)
	s.host.Send(s.cfg.Servers[s.server].Addr, s.buffer)
}

// takeConfirmation reports whether m has the nonce of an outstanding request.
func (s *Subscriber) takeConfirmation(now time.Time, m *wire.MapNotify) bool {
	i := slices.IndexFunc(s.outstanding, func(w *want) bool { return m.Nonce-w.question.Nonce < confirmRange })
	if i < 0 {
		return false
	}
	w := s.outstanding[i]
	named := slices.IndexFunc(m.Records, func(r wire.Record) bool { return r.EID.Contains(w.eid) })
	switch {
	case named < 0:
		return false
	case !w.askedKey.verifies(m):
		s.stats.Unauthentic++
		s.report(w, WrongKey)
	case w.leaving:
		s.acknowledge(now, m, w.askedKey)
		s.forget(now, w)
	case isGoodbye(&m.Records[named]):
		s.refused(now, w)
	default:
		s.confirmed(now, w, m, &m.Records[named])
	}
	return true
}

func (s *Subscriber) confirmed(now time.Time, w *want, m *wire.MapNotify, named *wire.Record) {
	s.acknowledge(now, m, w.askedKey)
	s.settle(w)
	w.key, w.flipped, w.tries, w.triesHere = w.askedKey, w.askedFlipped, 0, 0
	sp := s.attach(now, w, named.EID)
	s.generation++
	if !sp.isPast(m.Nonce) {
		s.take(now, named)
	}
	sp.confirm(m.Nonce)
	s.single.confirm(m.Nonce)
	s.startSweep(now, sp)

	period := max(s.cfg.Renew, time.Duration(s.cache.Len()+s.wants.Len())*renewPerEntry)
	s.renewals.Set(&w.timer, now.Add(period-time.Duration(s.random.Int64N(int64(period/8)+1))))
	s.report(w, Confirmed)
	for _, inner := range m.Records { // A server may add more-specifics, as in a Map-Reply.
		if inner.EID != sp.prefix && sp.prefix.Contains(inner.EID) {
			s.store(&inner)
		}
	}
}

func (s *Subscriber) takeRefusal(now time.Time, reply *wire.MapReply) bool {
	i := slices.IndexFunc(s.outstanding, func(w *want) bool { return w.question.Nonce == reply.Nonce })
	if i < 0 {
		return false
	}
	switch w := s.outstanding[i]; {
	case w.question.Verify(reply) != nil:
		s.stats.Unauthentic++
		s.report(w, WrongKey)
	case w.leaving:
		s.forget(now, w)
	default:
		s.refused(now, w)
	}
	return true
}

// refused asks again later: another server, if this one has granted nothing.
func (s *Subscriber) refused(now time.Time, w *want) {
	if w.cover {
		s.giveUp(now, w, w.eid) // Its mapping cannot be kept current.
		return
	}
	s.report(w, Refused)
	if s.spans.Len() == 0 || len(s.cfg.Servers) > 1 && now.Sub(s.lastHeard) > 2*s.cfg.Renew {
		s.failOver(now)
	}
	s.settle(w)
	w.triesHere = 0
	wait := refusedWait
	if w.tries < len(s.cfg.Servers) {
		wait = 0
	}
	s.renewals.Set(&w.timer, now.Add(wait))
}

// takePublication counts m to the longest subscription that covers its first
// record and whose key has signed it.
func (s *Subscriber) takePublication(now time.Time, m *wire.MapNotify) {
	first := &m.Records[0]
	sp, key, covered := s.sender(m)
	if sp == nil {
		if covered {
			s.stats.Unauthentic++
			s.host.Noticed(Notice{Forged, first.EID, s.cfg.Servers[s.server].Addr})
		} else {
			s.stats.Stray++
		}
		return
	}
	l := &sp.line
	if s.cfg.SingleNonce {
		l = &s.single
	}
	goodbye := first.EID == sp.prefix && isGoodbye(first)
	// Another server's goodbye may repeat the last nonce.
	if !s.accepts(l, m.Nonce) && (!goodbye || m.Nonce != l.last) {
		s.stats.Replays++
		s.host.Noticed(Notice{Replayed, first.EID, s.cfg.Servers[s.server].Addr})
		return
	}
	l.last, sp.last = m.Nonce, m.Nonce
	if goodbye {
		s.renewSpan(now, sp, Dropped)
		return
	}
	s.stats.Publications++
	s.acknowledge(now, m, key)
	for i := range m.Records {
		record := &m.Records[i]
		if !record.EID.IsValid() || !sp.prefix.Contains(record.EID) && s.spanOf(record.EID) == nil {
			continue
		}
		before := s.take(now, record)
		if before.exists() && before.olderThan(sp.generation) {
			sp.fed = now
		}
		// The retraction of a negative answer means that a wider mapping has come.
		if record.EID == sp.prefix && record.TTL == 0 && before.exists() && before.mapping.isNegative() {
			s.renewSpan(now, sp, Confirmed)
		}
	}
}

func (s *Subscriber) sender(m *wire.MapNotify) (_ *span, key *signer, covered bool) {
	for _, sp := range s.spans.Covering(m.Records[0].EID) {
		for _, w := range (*sp).wants {
			if w.key == nil { // A cover that is yet to be confirmed.
				continue
			}
			if covered = true; w.key.verifies(m) {
				return *sp, w.key, true
			}
			if !s.cfg.Secured {
				return nil, nil, true
			}
		}
	}
	return nil, nil, covered
}

func (s *Subscriber) renewSpan(now time.Time, sp *span, condition Condition) {
	for _, w := range sp.wants {
		if !w.asking && !w.leaving {
			s.report(w, condition)
			s.renew(now, w)
		}
	}
}
