package pubsub

import (
	"net/netip"
	"slices"
)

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

func (r *route) at(i int) netip.AddrPort {
	return netip.AddrPortFrom(r.rlocs[i%len(r.rlocs)].addr, r.port)
}

// routeOf keeps the ITR-RLOCs that can be sent to, the request's source first.
func (p *Publisher) routeOf(r *Request, unsubscribe bool) route {
	to, source := route{port: r.Port, local: r.Local}, r.Source.Addr()
	if unsubscribe {
		to.rlocs = []rloc{{addr: source}}
		return to
	}
	for _, named := range r.Message.ITRRLOCs {
		addr := named.IP().Unmap()
		switch {
		case !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || r.Port == 0:
		case addr.IsLoopback() && !source.IsLoopback() || !p.network.Reaches(addr) || to.find(addr) >= 0:
		case addr == source.WithZone(""):
			to.rlocs = slices.Insert(to.rlocs, 0, rloc{addr: source})
		default:
			to.rlocs = append(to.rlocs, rloc{addr: addr})
		}
	}
	return to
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
