package pubsub

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

const (
	// reservation is how far ahead of its nonce a subscription is saved. It is
	// saved again when half of that is used.
	reservation = 1 << 24
	// fewRemovals are cheaper to save whole than to add to.
	fewRemovals = 256
)

// Saved is what must outlive the process of one subscription. It holds secrets.
type Saved struct {
	ID
	// Ended means that all that is stored under ID is to be deleted. No other
	// field is set then.
	Ended bool

	SiteID     uint64
	Form       wire.Form
	Asked      []wire.EID
	RLOCs      []netip.Addr
	Proven     []netip.Addr // those of RLOCs that have acknowledged
	Port       uint16
	Local      netip.Addr
	Key        Key
	Secured    bool // Key was derived from a one-time key that came under Wrapping
	Wrapping   Key
	Configured bool
	Negative   bool
	Muted      bool
	Acked      uint64 // a nonce that the subscriber has acknowledged
	Reserved   uint64 // no greater nonce has been sent

	// Removals holds the removed EIDs that the subscriber may not know of. They
	// replace the stored ones or, with MoreRemovals, are added to them.
	Removals     []wire.EID
	MoreRemovals bool
}

// saving is what the next Collect returns.
type saving struct {
	on      bool
	changed []*subscription
	ended   []ID
}

type savedState struct {
	reserved uint64
	slot     int        // in saving.changed, from 1
	stored   int        // removals that the store holds
	unsaved  []wire.EID // removals since the last Collect
	rewrite  bool       // unsaved is not complete
	known    bool       // to the store
}

func (p *Publisher) save(s *subscription) {
	if p.saving.on && s.saved.slot == 0 && !s.ended {
		p.saving.changed = append(p.saving.changed, s)
		s.saved.slot = len(p.saving.changed)
	}
}

func (p *Publisher) saveRemoval(s *subscription, eid wire.EID) {
	if !p.saving.on {
		return
	}
	if state := &s.saved; state.rewrite || state.stored+len(state.unsaved) > 2*p.cfg.Limits.Removals {
		state.rewrite, state.unsaved = true, nil
	} else {
		state.unsaved = append(state.unsaved, eid)
	}
	p.save(s)
}

func (p *Publisher) saveDelivery(s *subscription) {
	if s.saved.stored > 0 {
		p.save(s)
	}
}

func (p *Publisher) saveEnd(s *subscription) {
	p.unlist(s)
	if s.saved.known {
		p.saving.ended = append(p.saving.ended, s.id())
	}
}

func (p *Publisher) unlist(s *subscription) {
	if slot, list := s.saved.slot, p.saving.changed; slot > 0 {
		last := len(list) - 1
		list[slot-1], list[last].saved.slot = list[last], slot
		p.saving.changed, s.saved.slot = slices.Delete(list, last, last+1), 0
	}
}

// Collect appends up to limit subscriptions that have changed since they were
// last collected, to be stored in order, and reports whether there are more. The
// first call starts the bookkeeping and is followed by all subscriptions. To lose
// no removal in a crash, store a change of the table no earlier than all that
// Collect returns once CaughtUp has covered that change.
func (p *Publisher) Collect(into []Saved, limit int) (_ []Saved, more bool) {
	if !p.saving.on {
		p.saving.on = true
		for s := range p.from(ID{}) {
			p.save(s)
		}
	}
	for ; limit > 0 && len(p.saving.ended) > 0; limit-- {
		last := len(p.saving.ended) - 1
		into, p.saving.ended = append(into, Saved{ID: p.saving.ended[last], Ended: true}), p.saving.ended[:last]
	}
	for ; limit > 0 && len(p.saving.changed) > 0; limit-- {
		s := p.saving.changed[len(p.saving.changed)-1]
		p.unlist(s)
		into = append(into, p.snapshot(s))
	}
	return into, len(p.saving.ended)+len(p.saving.changed) > 0
}

// SaveAll makes Collect return every subscription again, as Advance gets to
// them: for a store that has lost what it was given.
func (p *Publisher) SaveAll() { p.review.running, p.review.next, p.review.resave = true, ID{}, true }

func (p *Publisher) snapshot(s *subscription) Saved {
	state := &s.saved
	state.reserved = s.nonce + reservation
	saved := Saved{
		ID: s.id(), SiteID: s.peer.siteID, Form: s.form, Asked: slices.Clone(s.asked), Port: s.port, Local: s.local,
		Key: s.key.key, Secured: s.key.derived, Wrapping: s.key.wrapping,
		Configured: s.configured, Negative: s.negative, Muted: s.muted, Acked: s.acked, Reserved: state.reserved,
	}
	for _, r := range s.rlocs {
		if saved.RLOCs = append(saved.RLOCs, r.addr); r.proven {
			saved.Proven = append(saved.Proven, r.addr)
		}
	}
	if state.known && !state.rewrite && s.backlog.removals() > fewRemovals {
		saved.Removals, saved.MoreRemovals = state.unsaved, true
		state.stored += len(state.unsaved)
	} else {
		saved.Removals = s.appendRemovalsInFlight(s.backlog.appendRemovals(nil))
		state.stored = len(saved.Removals)
	}
	state.known, state.rewrite, state.unsaved = true, false, nil
	return saved
}

func (s *subscription) appendRemovalsInFlight(eids []wire.EID) []wire.EID {
	for _, f := range s.peer.flights {
		for _, it := range f.items {
			if it.gone && it.sub == s {
				eids = append(eids, it.eid)
			}
		}
	}
	return eids
}

// Restore brings back one subscription, with all its stored removals, once the
// table is loaded. The subscriber is then sent those removals and everything
// that exists. Restoring uses up the reserved nonces, so store what Collect
// returns before the first Advance. A subscription that the policy no longer
// permits ends in Advance.
func (p *Publisher) Restore(now time.Time, saved Saved) {
	if saved.Ended || !saved.Prefix.IsValid() || len(saved.RLOCs) == 0 || saved.Key.Secret == "" {
		return
	}
	p.Collect(nil, 0)
	x := p.peer(saved.XTRID)
	s := x.get(saved.Prefix)
	if s == nil {
		s = p.add(now, x, saved.Prefix)
		if s.muted = saved.Muted; s.muted {
			x.muted = append(x.muted, s)
		}
	}
	if key := p.restoreKey(&saved); !s.configured || len(saved.Asked) > 0 && p.permits(x.id, key) {
		s.key, s.form, s.asked = key, saved.Form, saved.Asked
		to := route{port: saved.Port, local: saved.Local}
		for _, addr := range saved.RLOCs {
			to.rlocs = append(to.rlocs, rloc{addr: addr})
		}
		p.reroute(s, to)
		for i := range s.rlocs {
			if slices.Contains(saved.Proven, s.rlocs[i].addr) {
				p.budget.prove(&s.rlocs[i])
			}
		}
	}
	if !x.restored {
		x.restored, x.hasNonce = true, false // A configured subscription's random nonce is void.
	}
	x.siteID, s.acked, s.base = saved.SiteID, saved.Acked, saved.Reserved
	p.setNonce(s, saved.Reserved)
	s.saved.known, s.saved.rewrite = true, true
	p.save(s)

	if _, covering := p.table.Longest(s.prefix); saved.Negative && covering == nil {
		s.negative = true
		p.negatives.Insert(s.prefix)
	} else if s.prefix.IsHost() || saved.Negative {
		p.remark(s, s.prefix)
	}
	for _, eid := range saved.Removals {
		if s.prefix.Contains(eid) {
			p.remark(s, eid)
		}
	}
	p.resync(s)
	p.review.running, p.review.next = true, ID{}
}

func (p *Publisher) restoreKey(saved *Saved) *signer {
	if key := p.keyFor(saved.XTRID); key != nil && key.key == saved.Key && !saved.Secured {
		return key
	}
	key := newSigner(saved.Key)
	key.derived, key.wrapping = saved.Secured, saved.Wrapping
	return key
}
