package wire

import (
	"encoding/binary"
	"fmt"
)

// Form holds the choices a sender has in writing one and the same EID, so that
// an answer can use the form of the question.
type Form uint8

const (
	// Wrapped writes instance 0 in an Instance-ID LCAF, like every other.
	Wrapped Form = 1 << iota
	// EUI48 writes a MAC address with AFI 16389 instead of 6.
	EUI48
)

// Prefix is an EID prefix in a message.
type Prefix struct {
	EID  EID
	Form Form
	// Opaque and OpaqueBits hold a prefix that no EID can, such as a multicast
	// group. EID is then not valid.
	OpaqueBits uint8
	Opaque     Addr
}

func (p *Prefix) String() string {
	if p.EID.IsValid() {
		return p.EID.String()
	}
	return fmt.Sprintf("%s/%d", p.Opaque, p.OpaqueBits)
}

// Parse reads a mask length and an address, which fill b: the data of an
// Acknowledgement frame.
func (p *Prefix) Parse(b []byte) error {
	r := reader{rest: b}
	r.prefix(p, r.u8("mask length"))
	return r.end("prefix")
}

// Append appends the mask length and the address.
func (p *Prefix) Append(b []byte) []byte { return p.appendAddr(append(b, p.bits())) }

func (p *Prefix) bits() uint8 {
	if p.Opaque != nil {
		return p.OpaqueBits
	}
	return p.EID.bits
}

// prefix reads the address of a prefix. Bits beyond its length are cleared.
func (r *reader) prefix(p *Prefix, length uint8) {
	whole := r.addr("EID")
	instance, inner, wrapped := whole.unwrap()
	*p = Prefix{}
	if wrapped && instance == 0 {
		p.Form = Wrapped
	}
	var family Family
	switch inner.afi() {
	case afiIPv4:
		family = IPv4
	case afiIPv6:
		family = IPv6
	case afiEUI48:
		family = MAC
		p.Form |= EUI48
	case afiMAC:
		family = MAC
	case afiName:
		if name := inner[2 : len(inner)-1]; len(name) <= maxNameLen {
			p.EID = nameEID(instance, name)
			return
		}
	}
	switch {
	case family == 0:
		*p = Prefix{Opaque: whole, OpaqueBits: length}
	case int(length) > 8*family.Size():
		r.fail("EID mask length", "is longer than the address")
	default:
		p.EID = newEID(instance, family, inner[2:], int(length))
	}
}

// unwrap returns what a well-formed Instance-ID LCAF holds, or else a itself.
func (a Addr) unwrap() (instance uint32, inner Addr, wrapped bool) {
	if a.afi() != afiLCAF || a[4] != lcafInstance {
		return 0, a, false
	}
	r := reader{rest: a[lcafHeaderLen:]}
	instance, inner = r.u32("instance"), r.outerAddr("EID")
	if !r.ok() || len(r.rest) > 0 {
		return 0, a, false
	}
	return instance, inner, true
}

func (p *Prefix) wrapped() bool { return p.EID.instance != 0 || p.Form&Wrapped != 0 }

func (p *Prefix) innerLen() int {
	if p.EID.family == Name {
		return 2 + len(p.EID.significant()) + 1
	}
	return 2 + p.EID.family.Size()
}

func (p *Prefix) addrLen() int {
	switch {
	case p.Opaque != nil:
		return len(p.Opaque)
	case p.wrapped():
		return lcafHeaderLen + 4 + p.innerLen()
	}
	return p.innerLen()
}

func (p *Prefix) appendAddr(b []byte) []byte {
	if p.Opaque != nil {
		return append(b, p.Opaque...)
	}
	e := &p.EID
	if p.wrapped() {
		b = append(b, afiLCAF>>8, afiLCAF&0xff, 0, 0, lcafInstance, 32, 0, byte(4+p.innerLen()))
		b = binary.BigEndian.AppendUint32(b, e.instance)
	}
	switch {
	case e.family == IPv4:
		return append(b, 0, afiIPv4, e.addr[0], e.addr[1], e.addr[2], e.addr[3])
	case e.family == IPv6:
		return append(append(b, 0, afiIPv6), e.addr[:16]...)
	case e.family == MAC && p.Form&EUI48 != 0:
		return append(append(b, afiEUI48>>8, afiEUI48&0xff), e.addr[:6]...)
	case e.family == MAC:
		return append(append(b, 0, afiMAC), e.addr[:6]...)
	case e.family == Name:
		return append(append(append(b, 0, afiName), e.significant()...), 0)
	}
	return append(b, 0, afiNone)
}
