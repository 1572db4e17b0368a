package wire

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const (
	anyMAC     = "any-mac"
	anyName    = "any-name"
	namePrefix = "name:"
)

// ParseEID reads 10.1.0.7, 10.1.0.0/16, 2001:db8::7, 00:11:22:33:44:55 (also
// with dots or dashes), name:printer, any-mac or any-name, with an optional
// instance in front: [4099]10.1.0.7. An address without a length is a host.
// Bits set beyond the length are an error that names the prefix meant.
func ParseEID(s string) (EID, error) {
	e, err := parseEID(strings.TrimSpace(s))
	if err != nil {
		return EID{}, fmt.Errorf("EID %q: %w", s, err)
	}
	return e, nil
}

// MustParseEID is ParseEID for constants. It panics on an error.
func MustParseEID(s string) EID {
	e, err := ParseEID(s)
	if err != nil {
		panic(err)
	}
	return e
}

func parseEID(s string) (EID, error) {
	instance, s, err := cutInstance(s)
	switch {
	case err != nil:
		return EID{}, err
	case strings.EqualFold(s, anyMAC):
		return EID{instance: instance, family: MAC}, nil
	case strings.EqualFold(s, anyName):
		return EID{instance: instance, family: Name}, nil
	case len(s) >= len(namePrefix) && strings.EqualFold(s[:len(namePrefix)], namePrefix):
		return parseName(instance, s[len(namePrefix):])
	}
	address, lengthText, hasLength := strings.Cut(s, "/")
	host, err := parseHost(instance, strings.TrimSpace(address))
	if err != nil || !hasLength {
		return host, err
	}
	length, err := strconv.ParseUint(strings.TrimSpace(lengthText), 10, 8)
	if err != nil || int(length) > host.Bits() {
		return EID{}, fmt.Errorf("the length must be a number from 0 to %d", host.Bits())
	}
	prefix := host.Truncate(int(length))
	if prefix.addr != host.addr {
		return EID{}, fmt.Errorf("host bits are set beyond /%d; the prefix is %s", length, prefix)
	}
	return prefix, nil
}

func cutInstance(s string) (instance uint32, rest string, err error) {
	inner, bracketed := strings.CutPrefix(s, "[")
	if !bracketed {
		return 0, s, nil
	}
	number, rest, closed := strings.Cut(inner, "]")
	n, err := strconv.ParseUint(strings.TrimSpace(number), 10, 32)
	if err != nil || !closed {
		return 0, "", errors.New("an instance is a number from 0 to 4294967295 in brackets, as in [4099]10.1.0.7")
	}
	return uint32(n), strings.TrimSpace(rest), nil
}

func parseHost(instance uint32, s string) (EID, error) {
	if ip, err := netip.ParseAddr(s); err == nil && ip.Zone() == "" {
		return IPEID(instance, netip.PrefixFrom(ip, ip.BitLen())), nil
	}
	if mac, err := net.ParseMAC(s); err == nil && len(mac) == 6 && strings.ContainsAny(s, ":-.") {
		return MACEID(instance, [6]byte(mac)), nil
	}
	return EID{}, errors.New("not an IPv4, IPv6 or MAC address, or name:TEXT")
}

func parseName(instance uint32, name string) (EID, error) {
	if strings.HasPrefix(name, `"`) {
		var err error
		if name, err = strconv.Unquote(name); err != nil {
			return EID{}, errors.New("the quoted name is not a valid string")
		}
	}
	return NameEID(instance, name)
}

// String returns the form that ParseEID reads, in printable ASCII.
func (e EID) String() string {
	b, _ := e.AppendText(make([]byte, 0, 64))
	return string(b)
}

// AppendText appends what String returns. It never fails.
func (e EID) AppendText(b []byte) ([]byte, error) {
	if e.instance != 0 {
		b = append(strconv.AppendUint(append(b, '['), uint64(e.instance), 10), ']')
	}
	switch {
	case e.family == IPv4, e.family == IPv6:
		return e.IP().AppendTo(b), nil
	case e.family == MAC && e.bits == 0:
		return append(b, anyMAC...), nil
	case e.family == MAC:
		b = append(b, net.HardwareAddr(e.addr[:6]).String()...)
		if !e.IsHost() {
			b = strconv.AppendInt(append(b, '/'), int64(e.bits), 10)
		}
		return b, nil
	case e.family == Name && e.bits == 0:
		return append(b, anyName...), nil
	case e.family == Name:
		return appendName(b, string(e.significant())), nil
	}
	return b, nil
}

// appendName quotes a name unless it is plain, since names come from the wire
// and go to terminals.
func appendName(b []byte, name string) []byte {
	b = append(b, namePrefix...)
	if strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' }) {
		return strconv.AppendQuoteToASCII(b, name)
	}
	return append(b, name...)
}

// MarshalText returns what String returns: nothing for the zero EID.
func (e EID) MarshalText() ([]byte, error) { return e.AppendText(nil) }

// UnmarshalText is ParseEID, but reads no text as the zero EID.
func (e *EID) UnmarshalText(text []byte) (err error) {
	*e = EID{}
	if len(text) > 0 {
		*e, err = ParseEID(string(text))
	}
	return err
}
