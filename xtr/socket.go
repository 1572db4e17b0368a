package xtr

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/lispms/lispms/internal/pubsub"
)

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// listenFor opens one socket for all servers, and finds its ITR-RLOC for each.
func listenFor(addrs []netip.AddrPort, source netip.Addr, port uint16) (*net.UDPConn, []pubsub.Server, error) {
	servers := make([]pubsub.Server, len(addrs))
	source = source.Unmap()
	for i, addr := range addrs {
		addr = unmapped(addr)
		rloc, err := sourceToward(addr, source)
		if err != nil {
			return nil, nil, fmt.Errorf("server %s: %w", addr, err)
		}
		servers[i] = pubsub.Server{Addr: addr, RLOC: netip.AddrPortFrom(rloc, 0)}
	}
	// With one way out the socket listens there alone.
	local := servers[0].RLOC.Addr()
	if slices.ContainsFunc(servers, func(s pubsub.Server) bool { return s.RLOC.Addr() != local }) {
		local = netip.Addr{}
	}
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, port)))
	if err != nil {
		return nil, nil, err
	}
	for i := range servers {
		servers[i].RLOC = netip.AddrPortFrom(servers[i].RLOC.Addr(), conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	}
	return conn, servers, nil
}

// sourceToward asks the routing table, and sends nothing.
func sourceToward(server netip.AddrPort, source netip.Addr) (netip.Addr, error) {
	switch {
	case !server.IsValid() || server.Port() == 0:
		return netip.Addr{}, errors.New("not an address with a port")
	case !source.IsValid() || source.IsUnspecified():
	case source.Is4() != server.Addr().Is4():
		return netip.Addr{}, fmt.Errorf("the source address %s is of another family", source)
	default:
		return source, nil
	}
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server))
	if err != nil {
		return netip.Addr{}, err
	}
	defer probe.Close()
	return probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}
