package mapserver

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// Resolver answers Map-Requests without changing the Core, so that one can run
// on each processor. It holds the scratch space that keeps that from allocating.
type Resolver struct {
	core   *Core
	sender registration.Network
	counts Requests // not yet flushed

	// The request in hand.
	ecm     wire.ECM
	request wire.MapRequest
	port    uint16 // where its answer goes
	otk     wire.OTK

	reply  wire.MapReply
	buffer []byte
	ahead  []wire.EID
}

// NewResolver returns a Resolver for one goroutine.
func (c *Core) NewResolver(sender registration.Network) *Resolver {
	return &Resolver{core: c, sender: sender}
}

// Answer handles any datagram as far as reading allows. It returns true if the
// datagram must go on to Core.Control.
func (r *Resolver) Answer(now time.Time, d *transport.Datagram) (control bool) {
	switch wire.TypeOf(d.Data) {
	case wire.TypeMapRegister, wire.TypeMapNotifyAck:
		return true
	case wire.TypeMapRequest, wire.TypeECM:
		if !r.parse(now, d) {
			return false
		}
		r.counts.Received++
		if slices.ContainsFunc(r.request.Queries, func(q wire.Query) bool { return q.Subscribe }) {
			return true
		}
		r.answer(now, d, r.request.Queries)
	case 0:
		r.core.Drop(now, Malformed, d.Remote.Addr(), nil)
	default:
		r.core.Drop(now, UnsupportedType, d.Remote.Addr(), nil)
	}
	return false
}

// Flush adds the Resolver's counts to the Core's. Doing so once a batch keeps
// the processors from contending for them.
func (r *Resolver) Flush() {
	r.core.counts.requests.add(r.counts)
	r.counts = Requests{}
}

// parse reads a bare or encapsulated Map-Request, and counts one that is of no use.
func (r *Resolver) parse(now time.Time, d *transport.Datagram) bool {
	drop, err := r.read(d)
	if drop != 0 {
		r.core.Drop(now, drop, d.Remote.Addr(), err)
	}
	return drop == 0
}

func (r *Resolver) read(d *transport.Datagram) (Drop, error) {
	if wire.TypeOf(d.Data) == wire.TypeMapRequest {
		r.ecm = wire.ECM{Source: d.Remote, Message: d.Data}
	} else if err := r.ecm.Parse(d.Data); err != nil {
		return Malformed, err
	}
	switch {
	case r.ecm.ToETR:
		return ForwardingLoop, nil
	case wire.TypeOf(r.ecm.Message) != wire.TypeMapRequest:
		return UnsupportedType, nil
	}
	if err := r.request.Parse(r.ecm.Message); err != nil {
		return Malformed, err
	}
	switch {
	case r.request.Probe || r.request.Solicit:
		return Probe, nil
	case len(r.request.Queries) == 0:
		return NoRecords, nil
	}
	r.port, r.otk = r.ecm.Source.Port(), wire.OTK{}
	if !r.ecm.HasSecurity {
		return 0, nil
	}
	key := r.core.wrapping[r.ecm.Security.KeyID].secret
	if key == nil {
		return SecurityKey, nil
	}
	var err error
	if r.otk, err = r.ecm.Security.Open(key, r.request.Nonce); err != nil {
		return SecurityKey, err
	}
	return 0, nil
}

// securityRoom is the most that LISP-SEC adds to a reply with one query.
const securityRoom = 100

// answer replies to queries of the request in hand, or forwards it.
func (r *Resolver) answer(now time.Time, d *transport.Datagram, queries []wire.Query) {
	// An ITR-RLOC that we cannot reach may still serve the ETR.
	to := r.itr(d)
	if r.port == 0 || !to.IsValid() && !slices.ContainsFunc(r.request.ITRRLOCs, func(a wire.Addr) bool { return a.IP().IsValid() }) {
		r.core.Drop(now, NoITRRLOC, d.Remote.Addr(), nil)
		return
	}
	r.reply = wire.MapReply{Nonce: r.request.Nonce, Records: r.reply.Records[:0]}
	limit := wire.MaxPayload(r.core.config.MTU, to.Addr().Is6())
	if r.ecm.HasSecurity {
		limit -= securityRoom
	}
	var forwarded []netip.Addr
	for i := range queries {
		before := len(r.reply.Records)
		records, mapping := r.core.Table.Resolve(r.reply.Records, &queries[i].Prefix, limit-r.reply.Len())
		if mapping != nil && r.forward(now, d, &records[before], mapping, &forwarded) {
			records = records[:before]
		}
		r.reply.Records = records
		// What does not fit beside the earlier answers starts another reply. A
		// signed one vouches for one query, which keeps its size known.
		if before > 0 && len(records) > before && (r.reply.Len() > limit || len(records) > wire.MaxRecords || r.ecm.HasSecurity) {
			r.reply.Records = records[:before]
			r.send(now, d, to)
			r.reply.Records = append(records[:0], records[before:]...)
		}
	}
	if len(r.reply.Records) > 0 {
		r.send(now, d, to)
	}
}

// itr picks the ITR-RLOC to answer: the one that the request came from, else one
// of that family, else any that a socket reaches. Without one the result is not valid.
func (r *Resolver) itr(d *transport.Datagram) netip.AddrPort {
	var best netip.Addr
	source := d.Remote.Addr()
	for _, rloc := range r.request.ITRRLOCs {
		ip := rloc.IP().Unmap()
		if ip == source.WithZone("") {
			best = source
			break
		}
		better := !best.IsValid() || best.Is4() != source.Is4() && ip.Is4() == source.Is4()
		if better && r.usable(ip, source) {
			best = ip
		}
	}
	return netip.AddrPortFrom(best, r.port)
}

// usable reports whether a peer at source may have us send to ip. Our loopback
// is not its to name.
func (r *Resolver) usable(ip, source netip.Addr) bool {
	return (ip.IsGlobalUnicast() || ip.IsLoopback() && source.IsLoopback()) && r.core.network.Reaches(ip)
}

func (r *Resolver) send(now time.Time, d *transport.Datagram, to netip.AddrPort) {
	if !to.IsValid() {
		r.core.Drop(now, NoITRRLOC, d.Remote.Addr(), nil)
		return
	}
	if r.request.NoReply || !r.core.withinReplyRate(now, to.Addr()) {
		return
	}
	first := &r.reply.Records[0]
	if r.ecm.HasSecurity {
		// The first record contains the others. If it is negative in place of an
		// ETR that cannot sign, the E bit says so.
		authorization, key := r.ecm.Security.Authorize(r.otk, []wire.Prefix{first.Prefix}, r.core.Table.Forwards(first.EID))
		r.buffer = r.reply.AppendSigned(r.buffer[:0], &r.ecm.Security, authorization, key)
	} else {
		r.buffer = r.reply.Append(r.buffer[:0])
	}
	if len(r.buffer) > wire.MaxPayload(max(r.core.config.MTU, 1280), to.Addr().Is6()) {
		r.core.Drop(now, ReplyTooLarge, d.Remote.Addr(), nil)
		return
	}
	if len(first.Locators) > 0 {
		r.counts.Positive++
	} else {
		r.counts.Negative++
	}
	r.sender.Send(to, d.Local, r.buffer)
}
