package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

func unmap(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

// addrPort converts the address of a TCP or UDP socket.
func addrPort(addr net.Addr) netip.AddrPort {
	if a, ok := addr.(interface{ AddrPort() netip.AddrPort }); ok {
		return unmap(a.AddrPort())
	}
	return netip.AddrPort{}
}

// netArgs spells a local address as package net wants it, for "tcp" or "udp".
func netArgs(protocol string, addr netip.AddrPort) (network, address string) {
	switch addr = unmap(addr); {
	case !addr.IsValid():
		return protocol, ":" + strconv.Itoa(int(addr.Port()))
	case addr.Addr().Is4():
		return protocol + "4", addr.String()
	}
	return protocol + "6", addr.String()
}

func describe(addrs []netip.AddrPort) string {
	if len(addrs) == 0 {
		return "nothing"
	}
	words := make([]string, len(addrs))
	for i, addr := range addrs {
		_, words[i] = netArgs("", addr)
	}
	return strings.Join(words, ", ")
}

// sockaddr spells an address for an IPv4 or an IPv6 socket.
func sockaddr(addr netip.AddrPort, ipv6 bool) unix.Sockaddr {
	if !ipv6 {
		return &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}
	}
	return &unix.SockaddrInet6{Addr: addr.Addr().As16(), Port: int(addr.Port()), ZoneId: zoneIndex(addr.Addr())}
}

// zoneIndex returns the interface that a link-local address names, or 0.
func zoneIndex(addr netip.Addr) uint32 {
	zone := addr.Zone()
	if zone == "" {
		return 0
	}
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index)
	}
	if link, err := net.InterfaceByName(zone); err == nil {
		return uint32(link.Index)
	}
	return 0
}

// addrFrom16 reads the address and the scope of an IPv6 socket address.
func addrFrom16(bytes [16]byte, zone uint32) netip.Addr {
	addr := netip.AddrFrom16(bytes).Unmap()
	if zone != 0 {
		addr = addr.WithZone(strconv.FormatUint(uint64(zone), 10))
	}
	return addr
}

// cause drops the wrapper in which package net repeats the operation and the address.
func cause(err error) error {
	if op, ok := err.(*net.OpError); ok { //nolint:errorlint // Only the outermost layer may go.
		return op.Err
	}
	return err
}

func listenError(protocol string, addrs []netip.AddrPort, err error) error {
	var advice string
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		advice = fmt.Sprintf(": stop the program that holds port %d, or choose another port", addrs[0].Port())
	case errors.Is(err, unix.EACCES):
		advice = ": choose a port above 1023, or grant CAP_NET_BIND_SERVICE"
	case errors.Is(err, unix.EADDRNOTAVAIL):
		advice = ": choose an address that an interface of this host has"
	}
	return fmt.Errorf("listen for %s on %s: %w%s", protocol, describe(addrs), cause(err), advice)
}

// control runs f on a socket's descriptor.
func control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = f(int(fd)) }); err != nil {
		return err
	}
	return inner
}
