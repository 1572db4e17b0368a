package wire

import (
	"bytes"
	"encoding/binary"
	"iter"
	"net/netip"
)

const (
	afiNone  = 0
	afiIPv4  = 1
	afiIPv6  = 2
	afiMAC   = 6
	afiName  = 17
	afiLCAF  = 16387
	afiEUI48 = 16389
)

// LCAF types (RFC 8060).
const (
	lcafList     = 1
	lcafInstance = 2
	lcafGeo      = 5
	lcafELP      = 10
	lcafRLE      = 13
)

const lcafHeaderLen = 8 // AFI included

// maxNesting is how deep LCAFs may nest. A deeper address is a format error.
const maxNesting = 4

// Addr is an address as it stands on the wire: the AFI, then the body. It may
// be of any LCAF type. The empty Addr is AFI 0.
type Addr []byte

// IPAddr returns the Addr of an IP address, or AFI 0 for the zero address.
func IPAddr(ip netip.Addr) Addr {
	switch {
	case ip.Is4():
		return append(Addr{0, afiIPv4}, ip.AsSlice()...)
	case ip.Is6():
		return append(Addr{0, afiIPv6}, ip.AsSlice()...)
	}
	return nil
}

func (a Addr) afi() uint16 {
	if len(a) < 2 {
		return afiNone
	}
	return binary.BigEndian.Uint16(a)
}

// IsNone reports whether a is AFI 0.
func (a Addr) IsNone() bool { return a.afi() == afiNone }

// IP returns a plain IP address, and the zero address for any other Addr.
func (a Addr) IP() netip.Addr {
	switch {
	case len(a) == 6 && a.afi() == afiIPv4:
		return netip.AddrFrom4([4]byte(a[2:]))
	case len(a) == 18 && a.afi() == afiIPv6:
		return netip.AddrFrom16([16]byte(a[2:]))
	}
	return netip.Addr{}
}

// IPs yields every IP address in a: itself, or those inside an AFI list, an
// Instance-ID, a geo position, a path or a replication list.
func (a Addr) IPs() iter.Seq[netip.Addr] {
	return func(yield func(netip.Addr) bool) { a.eachIP(yield) }
}

func (a Addr) eachIP(yield func(netip.Addr) bool) bool {
	if ip := a.IP(); ip.IsValid() {
		return yield(ip)
	}
	for r, lead := a.members(); len(r.rest) > 0; {
		r.take(lead, "LCAF")
		if !r.addr("LCAF").eachIP(yield) {
			return false
		}
	}
	return true
}

// members returns a reader over the addresses in an LCAF of a known type, each
// of which follows lead bytes. For any other Addr the reader is empty.
func (a Addr) members() (r reader, lead int) {
	if a.afi() != afiLCAF || len(a) < lcafHeaderLen {
		return reader{}, 0
	}
	switch a[4] {
	case lcafList:
	case lcafELP:
		lead = 2
	case lcafInstance, lcafRLE:
		lead = 4
	case lcafGeo:
		lead = 12
	default:
		return reader{}, 0
	}
	return reader{rest: a[lcafHeaderLen:]}, lead
}

// tooDeep reports whether more than levels LCAFs nest in a. Contents that
// cannot be read are passed over, like those of an unknown type.
func (a Addr) tooDeep(levels int) bool {
	if a.afi() != afiLCAF {
		return false
	}
	if levels == 0 {
		return true
	}
	for r, lead := a.members(); len(r.rest) > 0; {
		r.take(lead, "LCAF")
		if r.outerAddr("LCAF").tooDeep(levels - 1) {
			return true
		}
	}
	return false
}

func (a Addr) append(b []byte) []byte {
	if len(a) == 0 {
		return append(b, 0, afiNone)
	}
	return append(b, a...)
}

func (r *reader) addr(field string) Addr {
	a := r.outerAddr(field)
	if a.afi() == afiLCAF && a.tooDeep(maxNesting) {
		r.fail(field, "nests LCAFs too deeply")
		return nil
	}
	return a
}

// outerAddr cuts one address without looking inside an LCAF.
func (r *reader) outerAddr(field string) Addr {
	size := 2
	switch Addr(r.rest).afi() {
	case afiNone:
	case afiIPv4:
		size += 4
	case afiIPv6:
		size += 16
	case afiMAC, afiEUI48:
		size += 6
	case afiName:
		end := bytes.IndexByte(r.rest[2:], 0)
		if end < 0 {
			end = len(r.rest)
		}
		size += end + 1
	case afiLCAF:
		size = lcafHeaderLen
		if len(r.rest) >= size {
			size += int(binary.BigEndian.Uint16(r.rest[6:]))
		}
	default:
		r.fail(field, "has an unknown AFI")
	}
	return r.take(size, field)
}
