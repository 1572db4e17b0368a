package xtr

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lispms/lispms/wire"
)

const lookupTimeout = 10 * time.Second

// ParseServer reads the address of a Map-Server: an IP address or a host name,
// with a port or else 4342. An IPv6 address needs brackets only before a port.
// Of a name's addresses it takes the first IPv4 one, if there is any.
func ParseServer(s string) (netip.AddrPort, error) {
	host, port, err := splitServer(strings.TrimSpace(s))
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("server %q: %w", s, err)
	}
	addr, err := netip.ParseAddr(host)
	if err != nil && !looksNumeric(host) {
		addr, err = lookup(host)
	}
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("server %q: %w", s, err)
	}
	return netip.AddrPortFrom(addr.Unmap(), port), nil
}

func splitServer(s string) (host string, port uint16, err error) {
	host, port = s, wire.Port
	switch bracketed := strings.HasPrefix(s, "["); {
	case bracketed && strings.HasSuffix(s, "]"):
		host = s[1 : len(s)-1]
	case bracketed || strings.Count(s, ":") == 1:
		var digits string
		if host, digits, err = net.SplitHostPort(s); err != nil {
			return "", 0, err
		}
		n, err := strconv.ParseUint(digits, 10, 16)
		if err != nil || n == 0 {
			return "", 0, fmt.Errorf("port %q is not a number from 1 to 65535", digits)
		}
		port = uint16(n)
	}
	if host == "" {
		return "", 0, fmt.Errorf("no address: write it like 192.0.2.1 or 192.0.2.1:%d", port)
	}
	return host, port, nil
}

// looksNumeric tells a mistyped IP address from a name, which is looked up.
func looksNumeric(host string) bool {
	return strings.Contains(host, ":") || strings.Trim(host, "0123456789./") == ""
}

func lookup(name string) (netip.Addr, error) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", name)
	if err != nil {
		return netip.Addr{}, err
	}
	firstIPv4 := slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Unmap().Is4() })
	return addrs[max(firstIPv4, 0)], nil
}
