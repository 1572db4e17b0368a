package mapserver

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// forward passes the request in hand to the ETR of record, once for each ETR
// (RFC 9301, section 8.3). If no ETR can answer, it makes record the negative
// answer to give instead, and returns false.
func (r *Resolver) forward(now time.Time, d *transport.Datagram, record *wire.Record, mapping *registration.Claim, done *[]netip.Addr) bool {
	etr := r.etrLocator(mapping.Locators, d.Remote.Addr())
	cannotSign := r.ecm.HasSecurity && (mapping.Flags&registration.Security == 0 || mapping.SiteKey() == nil)
	if !etr.IsValid() || cannotSign {
		r.core.Drop(now, NotForwardable, d.Remote.Addr(), nil)
		*record = wire.Record{Prefix: record.Prefix, TTL: 1, Action: wire.SendMapRequest}
		return false
	}
	if slices.Contains(*done, etr) || !r.core.withinReplyRate(now, etr) {
		return true
	}
	*done = append(*done, etr)

	ecm := r.ecm
	ecm.ToETR = true // which makes any Map-Server that it reaches drop it
	if !ecm.Destination.IsValid() {
		destination := etr
		if ip := record.EID.IP(); ip.IsValid() {
			destination = ip.Addr()
		}
		ecm.Destination = netip.AddrPortFrom(destination, wire.Port)
	}
	if ecm.HasSecurity {
		authorization, key := ecm.Security.Authorize(r.otk, []wire.Prefix{record.Prefix}, false)
		ecm.Security.Authorization, ecm.Security.KeyID = authorization, mapping.Auth.KeyID
		ecm.Security.Seal(key, mapping.SiteKey(), r.request.Nonce)
	}
	r.buffer = ecm.Append(r.buffer[:0])
	r.counts.Forwarded++
	r.sender.Send(netip.AddrPortFrom(etr, wire.Port), d.Local, r.buffer)
	return true
}

// etrLocator returns the best locator that we can reach and that is not ours.
func (r *Resolver) etrLocator(locators wire.Locators, source netip.Addr) (best netip.Addr) {
	bestCost := 0
	for l := range locators.All() {
		cost := int(l.Priority)
		if !l.Reachable {
			cost += 256
		}
		for ip := range l.Addr.IPs() {
			if ip = ip.Unmap(); (!best.IsValid() || cost < bestCost) && r.usable(ip, source) && !r.core.network.IsOurs(netip.AddrPortFrom(ip, wire.Port)) {
				best, bestCost = ip, cost
			}
		}
	}
	return best
}
