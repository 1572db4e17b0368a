package wire

import (
	"encoding/binary"
	"net/netip"
)

const (
	ipv4HeaderLen = 20
	ipv6HeaderLen = 40
	udpHeaderLen  = 8
	protocolUDP   = 17
)

// ECM is an Encapsulated Control Message, type 8 (RFC 9301, section 5.8).
type ECM struct {
	ToETR       bool // E: a Map-Server has forwarded it
	HasSecurity bool // S
	Security    Security
	// Source and Destination are those of the inner IP and UDP headers. Append
	// takes the family from Destination, and writes a Source of another family
	// as the unspecified address.
	Source, Destination netip.AddrPort
	Message             []byte
}

// Parse reads the encapsulation. Inner checksums are not checked: the outer one
// has covered the same bytes.
func (m *ECM) Parse(b []byte) error {
	r := reader{rest: b}
	first := r.u32("header")
	if TypeOf(b) != TypeECM {
		r.fail("type", "is not the one expected")
	}
	m.HasSecurity, m.ToETR = first&0x08000000 != 0, first&0x02000000 != 0
	m.Security = Security{}
	if m.HasSecurity {
		r.security(&m.Security)
	}
	source, destination := r.ipHeader()
	m.Source = netip.AddrPortFrom(source, r.u16("inner UDP header"))
	m.Destination = netip.AddrPortFrom(destination, r.u16("inner UDP header"))
	length := int(r.u32("inner UDP header") >> 16)
	m.Message = r.take(length-udpHeaderLen, "inner message")
	return r.err()
}

func (r *reader) ipHeader() (source, destination netip.Addr) {
	const field = "inner IP header"
	var protocol byte
	switch TypeOf(r.rest) {
	case 4:
		if h := r.take(max(4*int(r.rest[0]&0x0f), ipv4HeaderLen), field); h != nil {
			protocol, source, destination = h[9], netip.AddrFrom4([4]byte(h[12:])), netip.AddrFrom4([4]byte(h[16:]))
		}
	case 6:
		if h := r.take(ipv6HeaderLen, field); h != nil {
			protocol, source, destination = h[6], netip.AddrFrom16([16]byte(h[8:])), netip.AddrFrom16([16]byte(h[24:]))
		}
	}
	if protocol != protocolUDP {
		r.fail(field, "is not IPv4 or IPv6 carrying UDP")
	}
	return source, destination
}

// Append appends the message, with correct inner checksums.
func (m *ECM) Append(b []byte) []byte {
	b = append(b, byte(TypeECM)<<4|flag(m.HasSecurity, 0x08)|flag(m.ToETR, 0x02), 0, 0, 0)
	if m.HasSecurity {
		b = m.Security.append(b)
	}
	length := uint16(udpHeaderLen + len(m.Message))
	b, addresses := m.appendIPHeader(b, length)
	udp := len(b)
	b = binary.BigEndian.AppendUint16(b, m.Source.Port())
	b = binary.BigEndian.AppendUint16(b, m.Destination.Port())
	b = append(binary.BigEndian.AppendUint32(b, uint32(length)<<16), m.Message...)
	sum := checksum(b[addresses:], protocolUDP+uint32(length))
	if sum == 0 {
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(b[udp+6:], sum)
	return b
}

// appendIPHeader also returns where the two addresses start.
func (m *ECM) appendIPHeader(b []byte, payload uint16) (_ []byte, addresses int) {
	var source [16]byte
	if m.Source.Addr().BitLen() == m.Destination.Addr().BitLen() {
		source = m.Source.Addr().As16()
	}
	destination, start := m.Destination.Addr().As16(), len(b)
	if m.Destination.Addr().Is6() {
		b = append(b, 0x60, 0, 0, 0, byte(payload>>8), byte(payload), protocolUDP, 64)
		return append(append(b, source[:]...), destination[:]...), start + 8
	}
	total := ipv4HeaderLen + payload
	b = append(b, 0x45, 0, byte(total>>8), byte(total), 0, 0, 0x40, 0, 64, protocolUDP, 0, 0)
	b = append(append(b, source[12:]...), destination[12:]...)
	binary.BigEndian.PutUint16(b[start+10:], checksum(b[start:], 0))
	return b, start + 12
}

// checksum is the Internet checksum (RFC 1071) of b, added to sum.
func checksum(b []byte, sum uint32) uint16 {
	for ; len(b) > 1; b = b[2:] {
		sum += uint32(binary.BigEndian.Uint16(b))
	}
	if len(b) == 1 {
		sum += uint32(b[0]) << 8
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
