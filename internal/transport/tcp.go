package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

type tcpConn struct{ stream }

func (c *tcpConn) Kind() Kind              { return TCP }
func (c *tcpConn) PeerAddrs() []netip.Addr { return []netip.Addr{c.peer.Addr()} }

func (c *tcpConn) RTT() (rtt time.Duration) {
	_ = c.raw.Control(func(fd uintptr) { rtt = tcpRTT(int(fd)) })
	return rtt
}

// tcpTimers splits deadPeer between keep-alives and the limit on unacknowledged
// data. The two can run one after the other, since a write suspends keep-alives,
// so each gets two fifths. The rest covers the kernel's rounding.
func tcpTimers(deadPeer time.Duration) (keepAlive net.KeepAliveConfig, unacknowledged time.Duration) {
	share := deadPeer * 2 / 5
	idle := max(time.Second, (share / 2).Truncate(time.Second))
	interval := max(time.Second, (share / 6).Truncate(time.Second))
	count := max(1, (share-idle)/interval)
	keepAlive = net.KeepAliveConfig{Enable: true, Idle: idle, Interval: interval, Count: int(count)}
	return keepAlive, min(share, idle+count*interval)
}

func adoptTCP(conn *net.TCPConn, o Options) (Conn, error) {
	c := new(tcpConn)
	if err := c.init(conn); err != nil {
		return nil, err
	}
	keepAlive, unacknowledged := tcpTimers(o.deadPeer())
	if err := conn.SetKeepAliveConfig(keepAlive); err != nil {
		return nil, err
	}
	if err := control(c.raw, func(fd int) error { return limitUnacknowledged(fd, unacknowledged) }); err != nil {
		return nil, os.NewSyscallError("setsockopt", err)
	}
	return c, nil
}

func listenTCP(addr netip.AddrPort, o Options) (Listener, error) {
	config := net.ListenConfig{KeepAlive: -1, Control: func(network, _ string, raw syscall.RawConn) error {
		return control(raw, func(fd int) error { return prepareTCP(fd, network == "tcp6", o) })
	}}
	config.SetMultipathTCP(false) // MPTCP sockets refuse keys and several other options.
	network, address := netArgs("tcp", addr)
	l, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	adopt := func(conn *net.TCPConn) (Conn, error) { return adoptTCP(conn, o) }
	return &streamListener{l.(*net.TCPListener), adopt, o.Refused}, nil
}

func dialTCP(ctx context.Context, remote netip.AddrPort, o Options) (Conn, error) {
	o.TCPKeys = keysFor(remote.Addr(), o.TCPKeys)
	dialer := net.Dialer{KeepAlive: -1, Control: func(network, _ string, raw syscall.RawConn) error {
		return control(raw, func(fd int) error { return prepareTCP(fd, network == "tcp6", o) })
	}}
	dialer.SetMultipathTCP(false)
	if source := o.source(); source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(source, 0))
	}
	conn, err := dialer.DialContext(ctx, "tcp", remote.String())
	if err != nil {
		if len(o.TCPKeys) > 0 && os.IsTimeout(err) {
			return nil, fmt.Errorf("%w (a server with another TCP key, or none, stays silent)", cause(err))
		}
		return nil, err
	}
	c, err := adoptTCP(conn.(*net.TCPConn), o)
	if err != nil {
		conn.Close()
	}
	return c, err
}

func keysFor(peer netip.Addr, keys []TCPKey) (matching []TCPKey) {
	for _, key := range keys {
		// An invalid prefix is kept, to be refused rather than leave the connection unsigned.
		if !key.Peer.IsValid() || key.Peer.Contains(peer.WithZone("")) {
			matching = append(matching, key)
		}
	}
	return matching
}

// prepareTCP sets what must be in place before the first segment.
func prepareTCP(fd int, ipv6 bool, o Options) error {
	if o.MSS != 0 {
		if err := unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, o.MSS); err != nil {
			return fmt.Errorf("the kernel refuses a TCP MSS of %d: %w", o.MSS, err)
		}
	}
	for _, key := range o.TCPKeys {
		if err := key.validate(); err != nil {
			return fmt.Errorf("TCP key for %s: %w", key.Peer, err)
		}
		if key.Peer.Addr().Is6() && !ipv6 {
			continue // No such peer can reach this socket.
		}
		if err := addTCPKey(fd, ipv6, key); err != nil {
			return fmt.Errorf("TCP key for %s: %w", key.Peer, err)
		}
	}
	return nil
}

// maxTCPSecret is the kernel's limit for both TCP-AO and TCP-MD5.
const maxTCPSecret = 80

func (k TCPKey) validate() error {
	switch {
	case !k.Peer.IsValid():
		return errors.New("the peer prefix is missing")
	case k.Peer.Addr().Is4In6():
		return errors.New("write an IPv4 prefix as such, not mapped into IPv6")
	case k.Secret == "" || len(k.Secret) > maxTCPSecret:
		return fmt.Errorf("the secret must have 1 to %d bytes", maxTCPSecret)
	}
	return nil
}

// checkTCP tries the options on a socket that is never bound.
func checkTCP(o Options) error {
	ipv6 := true
	fd, err := newSocket(unix.AF_INET6, unix.IPPROTO_TCP)
	if err != nil {
		ipv6 = false
		if fd, err = newSocket(unix.AF_INET, unix.IPPROTO_TCP); err != nil {
			return os.NewSyscallError("socket", err)
		}
	}
	defer unix.Close(fd)
	return prepareTCP(fd, ipv6, o)
}
