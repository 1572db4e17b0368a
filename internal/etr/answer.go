package etr

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// maxRepliesPerSecond keeps the ETR from being a reflector (RFC 9301, section 5.4).
const maxRepliesPerSecond = 20_000

// answerer is the state for answering Map-Requests.
type answerer struct {
	ecm     wire.ECM
	request wire.MapRequest
	reply   wire.MapReply
	second  time.Time // when the current one ends
	replies int       // in it
}

// mapRequest answers a request that a server has forwarded, or that an ITR has
// sent directly, such as a probe.
func (e *ETR) mapRequest(now time.Time, from netip.AddrPort, data []byte) {
	a, port := &e.answerer, from.Port()
	if wire.TypeOf(data) == wire.TypeECM {
		if a.ecm.Parse(data) != nil {
			e.dropped.Malformed++
			return
		}
		data, port = a.ecm.Message, a.ecm.Source.Port()
	}
	if a.request.Parse(data) != nil || len(a.request.Queries) == 0 {
		e.dropped.Malformed++
		return
	}
	if l, id := e.checked(a.request.Nonce, a.request.Queries[0].EID); l != nil {
		l.resume(id) // The server has forwarded our own check to us.
		return
	}
	itr := e.chooseITR(a.request.ITRRLOCs, from.Addr())
	if e.config.Proxy || a.request.Solicit || a.request.NoReply || !itr.IsValid() || port == 0 || !e.buildReply(itr.Is6()) {
		e.dropped.Unanswered++
		return
	}
	if !now.Before(a.second) {
		a.second, a.replies = now.Add(time.Second), 0
	}
	if a.replies++; a.replies > maxRepliesPerSecond {
		e.dropped.Unanswered++
		return
	}
	e.buffer = a.reply.Append(e.buffer[:0])
	e.network.SendDatagram(netip.AddrPortFrom(itr, port), e.buffer)
}

// chooseITR prefers the family that the request came by, which is known to work.
func (e *ETR) chooseITR(rlocs []wire.Addr, from netip.Addr) (chosen netip.Addr) {
	for _, rloc := range rlocs {
		switch ip := rloc.IP().Unmap(); {
		case !ip.IsValid(), ip.IsUnspecified(), ip.IsMulticast(), ip.IsLoopback() && !from.IsLoopback(), !e.network.Reaches(ip):
		case ip.Is4() == from.Is4():
			return ip
		case !chosen.IsValid():
			chosen = ip
		}
	}
	return chosen
}

// buildReply reports whether there is anything to say.
func (e *ETR) buildReply(ipv6 bool) bool {
	request, reply := &e.answerer.request, &e.answerer.reply
	*reply = wire.MapReply{Nonce: request.Nonce, Probe: request.Probe, Records: reply.Records[:0]}
	e.beginMessage()
	for i := range request.Queries {
		record, ok := e.lookUp(request.Queries[i].EID)
		if !ok {
			continue
		}
		if len(reply.Records) > 0 && reply.Len()+record.Len() > wire.MaxPayload(e.config.MTU, ipv6) {
			break
		}
		record.Form = request.Queries[i].Form
		reply.Records = append(reply.Records, record)
	}
	return len(reply.Records) > 0
}

// lookUp returns the longest match, narrowed so that it hides no more-specific:
// neither one of ours, nor one that lives elsewhere.
func (e *ETR) lookUp(eid wire.EID) (record wire.Record, ok bool) {
	id, ok := e.db.find(eid)
	if !ok || e.db.host(id).deleted() {
		id, ok = e.db.covering(eid)
	}
	if !ok || e.movedEverywhere(id) {
		return record, false
	}
	record = e.record(id, false)
	gap, ok := e.db.index.Gap(eid)
	bits := max(record.EID.Bits(), gap.Bits())
	for _, l := range e.links {
		gap, found := l.mobility.elsewhere.Gap(eid)
		bits, ok = max(bits, gap.Bits()), ok && found
		if hole, _ := l.mobility.elsewhere.Longest(eid); hole.Bits() > record.EID.Bits() {
			// The server would not ask us if the hole still stood. It may be a race.
			bits, record.TTL = eid.Bits(), 1
		}
		if l.mobility.overflowed {
			bits = eid.Bits()
		}
	}
	if ip := eid.IP().Addr(); !ok && ip.IsValid() {
		return e.lookUp(wire.IPEID(eid.Instance(), netip.PrefixFrom(ip, ip.BitLen())))
	}
	record.EID = eid.Truncate(bits)
	return record, ok
}

func (e *ETR) movedEverywhere(id hostID) bool {
	for _, l := range e.links {
		if !l.slots[id].has(moved) {
			return false
		}
	}
	return true
}
