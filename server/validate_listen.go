package server

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// The longest secrets that Linux takes, and that the SCTP transport does.
const (
	maxTCPSecret  = 80
	maxSCTPSecret = 1024
)

const maxTCPKeys = 10_000

// parseListen reads IP:port, localhost:port or :port. The last is the wildcard
// of both families, and has the zero Addr.
func parseListen(s string) (netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(s)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%q is not an address such as :4342, 192.0.2.1:4342 or [2001:db8::1]:4342", s)
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("the port of %q is not a number from 0 to 65535", s)
	}
	var addr netip.Addr
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	if host != "" {
		if addr, err = netip.ParseAddr(host); err != nil || addr.IsMulticast() {
			return netip.AddrPort{}, fmt.Errorf("%q is not a unicast IP address", host)
		}
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(port)), nil
}

// claim is an address that the setting at path listens on.
type claim struct {
	path string
	addr netip.AddrPort
}

func (v *validator) sockets(l Listen, admin Admin) {
	if len(l.UDP) == 0 {
		v.failf("listen.udp", "cannot be off: every ETR authenticates over UDP first, and Map-Requests come over it")
	}
	v.listen("listen.quic", l.QUIC, v.listen("listen.udp", l.UDP, nil))
	v.listen("listen.sctp", l.SCTP, nil)
	v.admin(admin, v.listen("listen.tcp", l.TCP, nil))
}

// listen adds a list of addresses to those taken in the same space of ports.
func (v *validator) listen(path string, addresses []string, taken []claim) []claim {
	for i, address := range addresses {
		at := path
		if len(addresses) > 1 {
			at = itemPath(path, i)
		}
		if addr, ok := v.address(at, address, taken); ok {
			taken = append(taken, claim{at, addr})
		}
	}
	return taken
}

func (v *validator) address(path, address string, taken []claim) (netip.AddrPort, bool) {
	addr, err := parseListen(address)
	if err != nil {
		v.failf(path, "%v", err)
		return addr, false
	}
	for _, other := range taken {
		if addressesCollide(addr, other.addr) {
			v.failf(path, "port %d on this address is already taken by %s; choose another port", addr.Port(), other.path)
			return addr, false
		}
	}
	return addr, true
}

func addressesCollide(x, y netip.AddrPort) bool {
	a, b := x.Addr(), y.Addr()
	if x.Port() != y.Port() || x.Port() == 0 {
		return false
	}
	return !a.IsValid() || !b.IsValid() || a == b || a.Is4() == b.Is4() && (a.IsUnspecified() || b.IsUnspecified())
}

func (v *validator) admin(a Admin, taken []claim) {
	v.keyPair("admin", a.Certificate, a.Key)
	if strings.ContainsFunc(string(a.Token), func(r rune) bool { return r <= ' ' || r > '~' }) {
		v.failf("admin.token", "must be printable ASCII without spaces, as it travels in an HTTP header")
	}
	if a.Listen == "" {
		return
	}
	if addr, ok := v.address("admin.listen", a.Listen, taken); ok && !addr.Addr().IsLoopback() && a.Token == "" {
		v.failf("admin.listen", "%q is reachable beyond loopback, so it needs admin.token, token-file or token-env", a.Listen)
	}
}

func (v *validator) tcp(t TCP) {
	v.number("tcp.mss", t.MSS, 88, 32767) // The kernel's range.
	if len(t.Keys) > maxTCPKeys {
		v.failf("tcp.keys", "more than %d keys; cover more peers with one prefix", maxTCPKeys)
		return
	}
	for i, key := range t.Keys {
		path := itemPath("tcp.keys", i)
		v.ipPrefix(path+".peer", key.Peer)
		switch {
		case key.Secret == "":
			v.failf(path, "a key needs a secret")
		case len(key.Secret) > maxTCPSecret:
			v.failf(path+".secret", "has more than the %d bytes that the kernel takes", maxTCPSecret)
		}
		switch key.Algorithm {
		case "", "hmac-sha-1", "aes-128-cmac", "hmac-sha-256":
		case "md5":
			if key.SendID != 0 || key.RecvID != 0 {
				v.failf(path, "TCP-MD5 has no send-id or recv-id")
			}
		default:
			v.failf(path+".algorithm", "%q is not md5, hmac-sha-1, aes-128-cmac or hmac-sha-256", key.Algorithm)
		}
		for j, other := range t.Keys[:i] {
			if problem := tcpKeyConflict(key, other); problem != "" {
				v.failf(path, "shares peers with %s, %s", itemPath("tcp.keys", j), problem)
				break
			}
		}
	}
}

func tcpKeyConflict(a, b TCPKey) string {
	switch md5 := a.Algorithm == "md5"; {
	case !a.Peer.Overlaps(b.Peer):
	case md5 != (b.Algorithm == "md5"):
		return "and a peer cannot have both TCP-MD5 and TCP-AO"
	case md5 && a.Peer == b.Peer:
		return "and TCP-MD5 has one key for each prefix"
	case !md5 && (a.SendID == b.SendID || a.RecvID == b.RecvID):
		return "so it needs another send-id and recv-id"
	}
	return ""
}

func (v *validator) sctp(s SCTP) {
	switch {
	case s.Key.ID != 0 && s.Key.Secret == "":
		v.failf("sctp.key", "a key needs a secret")
	case len(s.Key.Secret) > maxSCTPSecret:
		v.failf("sctp.key.secret", "has more than %d bytes", maxSCTPSecret)
	}
}
