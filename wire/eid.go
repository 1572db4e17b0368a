package wire

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"strings"
)

// Family is the kind of address in an EID.
type Family uint8

// The families that an EID can hold. The zero Family is none.
const (
	IPv4 Family = iota + 1
	IPv6
	MAC
	Name
)

// maxNameLen is what a mask length of one byte can count, less the final NUL.
const maxNameLen = 30

// Size returns the bytes in an address of the family; for names, the most.
func (f Family) Size() int {
	switch f {
	case IPv4:
		return 4
	case IPv6:
		return 16
	case MAC:
		return 6
	case Name:
		return maxNameLen
	}
	return 0
}

// EID is an endpoint prefix within an instance. It is comparable, holds no
// pointer and has no bit set beyond its length. A name is matched whole: only
// the name prefix of length 0 contains others. The zero EID is not valid.
type EID struct {
	instance uint32
	family   Family
	bits     uint8
	addr     [maxNameLen]byte
}

// IPEID returns the EID of an IP prefix, or the zero EID if p is not valid.
func IPEID(instance uint32, p netip.Prefix) EID {
	switch {
	case !p.IsValid():
		return EID{}
	case p.Addr().Is4():
		addr := p.Addr().As4()
		return newEID(instance, IPv4, addr[:], p.Bits())
	}
	addr := p.Addr().As16()
	return newEID(instance, IPv6, addr[:], p.Bits())
}

// MACEID returns the EID of one MAC address.
func MACEID(instance uint32, mac [6]byte) EID { return newEID(instance, MAC, mac[:], 48) }

// NameEID returns the EID of a distinguished name of 1 to 30 bytes.
func NameEID(instance uint32, name string) (EID, error) {
	if name == "" || len(name) > maxNameLen || strings.Contains(name, "\x00") {
		return EID{}, fmt.Errorf("a name has 1 to %d bytes, none of them NUL", maxNameLen)
	}
	return nameEID(instance, []byte(name)), nil
}

func nameEID(instance uint32, name []byte) EID {
	e := EID{instance: instance, family: Name}
	if n := copy(e.addr[:], name); n > 0 {
		e.bits = uint8(8 * (n + 1))
	}
	return e
}

func newEID(instance uint32, family Family, addr []byte, length int) EID {
	e := EID{instance: instance, family: family, bits: uint8(length)}
	n := copy(e.addr[:], addr[:(length+7)/8])
	if partial := length % 8; partial != 0 {
		e.addr[n-1] &= 0xff << (8 - partial)
	}
	return e
}

// IsValid reports whether e holds an address.
func (e EID) IsValid() bool { return e.family != 0 }

// Instance returns the Instance-ID. A bare address is in instance 0.
func (e EID) Instance() uint32 { return e.instance }

// WithInstance returns e in another instance.
func (e EID) WithInstance(instance uint32) EID {
	e.instance = instance
	return e
}

// Family returns the kind of address.
func (e EID) Family() Family { return e.family }

// Bits returns the prefix length.
func (e EID) Bits() int { return int(e.bits) }

// IsHost reports whether e can contain no EID but itself.
func (e EID) IsHost() bool {
	if e.family == Name {
		return e.bits > 0
	}
	return e.Bits() == 8*e.family.Size()
}

// AppendAddress appends the address, padded with zeros to its family's size.
func (e EID) AppendAddress(b []byte) []byte { return append(b, e.addr[:e.family.Size()]...) }

// IP returns e as an IP prefix, which is not valid for other families.
func (e EID) IP() netip.Prefix {
	switch e.family {
	case IPv4:
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(e.addr[:])), e.Bits())
	case IPv6:
		return netip.PrefixFrom(netip.AddrFrom16([16]byte(e.addr[:])), e.Bits())
	}
	return netip.Prefix{}
}

// Truncate returns the prefix of e that has at most length bits.
func (e EID) Truncate(length int) EID {
	switch {
	case length >= e.Bits():
		return e
	case e.family == Name || length < 0:
		length = 0
	}
	return newEID(e.instance, e.family, e.addr[:], length)
}

// CommonBits returns the length of the longest prefix of both EIDs' addresses,
// or -1 if they differ in instance or family.
func (e EID) CommonBits(other EID) int {
	if e.instance != other.instance || e.family != other.family {
		return -1
	}
	limit := int(min(e.bits, other.bits))
	for i := 0; 8*i < limit && i < len(e.addr); i++ {
		if diff := e.addr[i] ^ other.addr[i]; diff != 0 {
			return min(limit, 8*i+bits.LeadingZeros8(diff))
		}
	}
	return limit
}

// Contains reports whether other is e or one of its more-specifics.
func (e EID) Contains(other EID) bool { return e.CommonBits(other) == e.Bits() }

// Compare orders by instance, family, address and length, so that the
// more-specifics of a prefix follow it without a gap.
func (e EID) Compare(other EID) int {
	return cmp.Or(
		cmp.Compare(e.instance, other.instance),
		cmp.Compare(e.family, other.family),
		bytes.Compare(e.addr[:], other.addr[:]),
		cmp.Compare(e.bits, other.bits),
	)
}

// AppendBinary appends a stable form: instance (4 bytes), family, length, and
// the bytes of address that the length covers. It never fails.
func (e EID) AppendBinary(b []byte) ([]byte, error) {
	b = binary.BigEndian.AppendUint32(b, e.instance)
	b = append(b, byte(e.family), e.bits)
	return append(b, e.significant()...), nil
}

func (e *EID) significant() []byte {
	if e.family == Name && e.bits > 0 {
		return e.addr[:e.bits/8-1]
	}
	return e.addr[:(e.Bits()+7)/8]
}

// UnmarshalBinary reads exactly what AppendBinary wrote for a valid EID.
func (e *EID) UnmarshalBinary(b []byte) error {
	if len(b) >= 6 {
		instance, family, length, addr := binary.BigEndian.Uint32(b), Family(b[4]), int(b[5]), b[6:]
		var parsed EID
		switch {
		case family == Name && bytes.IndexByte(addr, 0) < 0:
			parsed = nameEID(instance, addr)
		case family >= IPv4 && family <= MAC && length <= 8*family.Size() && len(addr) == (length+7)/8:
			parsed = newEID(instance, family, addr, length)
		}
		if parsed.IsValid() && parsed.Bits() == length && bytes.Equal(parsed.significant(), addr) {
			*e = parsed
			return nil
		}
	}
	return errors.New("not the binary form of an EID")
}
