package pubsub

import (
	"iter"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// policy is a Config, indexed.
type policy struct {
	cfg         Config
	shared      *signer
	allow, deny map[wire.XTRID]bool
	own         map[wire.XTRID]*signer
	routes      map[wire.XTRID]route
	exempt      []rloc // the configured addresses
}

func (p *policy) allows(id wire.XTRID) bool {
	_, configured := p.routes[id]
	return !p.deny[id] && (len(p.allow) == 0 || p.allow[id] || configured)
}

// keyFor returns an xTR's pre-shared key, or nil.
func (p *policy) keyFor(id wire.XTRID) *signer {
	if key := p.own[id]; key != nil {
		return key
	}
	return p.shared
}

// permits reports whether an xTR may go on with a key.
func (p *policy) permits(id wire.XTRID, key *signer) bool {
	if key.derived {
		return p.allows(id) && (key.wrapping == Key{} || slices.Contains(p.cfg.Wrapping, key.wrapping))
	}
	current := p.keyFor(id)
	return p.allows(id) && current != nil && current.key == key.key
}

func setOf(ids []wire.XTRID) map[wire.XTRID]bool {
	set := make(map[wire.XTRID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}

// Reconfigure applies a new policy. Subscriptions that it no longer permits end
// with a last Map-Notify, and the others notice nothing. Lowered limits hold for
// new requests only.
func (p *Publisher) Reconfigure(now time.Time, cfg Config) {
	old := p.policy
	p.policy = policy{
		cfg: cfg, shared: newSigner(cfg.Key), allow: setOf(cfg.Allow), deny: setOf(cfg.Deny),
		own: map[wire.XTRID]*signer{}, routes: map[wire.XTRID]route{},
	}
	wanted := map[ID]bool{}
	for _, c := range cfg.Subscribers {
		to := route{port: wire.Port}
		for _, addr := range c.RLOCs {
			if addr = addr.Unmap(); p.network.Reaches(addr) {
				to.rlocs = append(to.rlocs, rloc{addr: addr})
			}
		}
		p.own[c.XTRID], p.routes[c.XTRID], p.exempt = newSigner(c.Key), to, append(p.exempt, to.rlocs...)
		if len(c.Prefixes) > 0 && len(to.rlocs) == 0 {
			p.log.Warn().Stringer("xtr_id", c.XTRID).Msg("no UDP listener can reach the RLOCs of a configured subscriber")
		}
		for _, prefix := range c.Prefixes {
			wanted[ID{c.XTRID, prefix}] = len(to.rlocs) > 0 && p.allows(c.XTRID) && p.keyFor(c.XTRID) != nil
		}
	}
	for i := range p.exempt {
		p.budget.prove(&p.exempt[i])
	}
	p.budget.release(old.exempt)

	for id := range configuredIDs(old.cfg.Subscribers) {
		if s := p.find(id); s != nil && s.configured && !wanted[id] {
			s.configured = false
			p.save(s)
		}
	}
	for id := range configuredIDs(cfg.Subscribers) {
		if wanted[id] {
			p.configure(now, id)
		}
	}
	p.review.running, p.review.next = p.peers.Len() > 0, ID{}
}

func configuredIDs(subscribers []Configured) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for _, c := range subscribers {
			for _, prefix := range c.Prefixes {
				if !yield(ID{c.XTRID, prefix}) {
					return
				}
			}
		}
	}
}

func (p *Publisher) find(id ID) *subscription {
	if x := p.peers.Get(peerKey(id.XTRID)); x != nil {
		return (*x).get(id.Prefix)
	}
	return nil
}

func (p *Publisher) configure(now time.Time, id ID) {
	x := p.peer(id.XTRID)
	s := x.get(id.Prefix)
	if s != nil && s.muted {
		p.end(s, Replaced)
		s = nil
	}
	if s == nil {
		s = p.add(now, x, id.Prefix)
		// An xTR's configured subscriptions start from one random nonce.
		if s.base = x.nonce; !x.hasNonce {
			s.base = p.random.Uint64()
		}
		s.acked = s.base
		p.setNonce(s, s.base)
	}
	if s.configured = true; len(s.asked) == 0 || !p.permits(x.id, s.key) {
		p.routeAsConfigured(s)
	}
}

func (p *Publisher) routeAsConfigured(s *subscription) {
	to, key := p.routes[s.peer.id], p.keyFor(s.peer.id)
	if s.asked = nil; s.key == nil || s.key.key != key.key || !s.equal(&to) {
		p.recall(s)
		s.key, s.timeouts, s.blocked = key, 0, false
		p.reroute(s, to)
		p.resync(s)
	}
	p.save(s)
}

// review is a walk through all subscriptions, a few at a time.
type review struct {
	running bool
	next    ID
	missed  uint64 // those confirmed before this serial have missed changes
	resave  bool
}

func (p *Publisher) continueReview(now time.Time) {
	batch := make([]*subscription, 0, reviewSlice)
	p.review.running = false
	for s := range p.from(p.review.next) {
		if len(batch) == reviewSlice {
			p.review.running, p.review.next = true, s.id()
			break
		}
		batch = append(batch, s)
	}
	for _, s := range batch {
		switch missed := s.serial < p.review.missed; {
		case s.ended:
		case !p.permits(s.peer.id, s.key) || len(s.asked) == 0 && !s.configured && !s.muted:
			p.drop(now, s, Revoked)
		case missed && s.prefix.IsHost():
			p.remark(s, s.prefix)
		case missed && !s.muted:
			p.drop(now, s, JournalOverrun) // Its removals are not to be had.
		}
		if p.review.resave && !s.ended {
			s.saved.rewrite = true
			p.save(s)
		}
	}
	if !p.review.running {
		p.review = review{}
	}
}
