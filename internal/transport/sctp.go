//go:build linux && !386

package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/ishidawataru/sctp"
	"golang.org/x/sys/unix"
)

// The sctp library's own connections block a thread each and know no deadlines.
// So it only spells addresses and options here, and the one-to-one sockets go
// under Go's poller, which takes them for TCP.

// sctpAddr spells addresses that share a port. The zero Addr is the wildcard of the socket's family.
func sctpAddr(addrs []netip.AddrPort, ipv6 bool) *sctp.SCTPAddr {
	out := &sctp.SCTPAddr{Port: int(addrs[0].Port())}
	for _, a := range addrs {
		ip := net.IPAddr{IP: a.Addr().AsSlice(), Zone: a.Addr().Zone()}
		if !a.IsValid() && ipv6 {
			ip.IP = net.IPv6unspecified
		}
		out.IPAddrs = append(out.IPAddrs, ip)
	}
	return out
}

// openSCTP returns a configured socket that can use all of addrs, and only their families.
func openSCTP(addrs []netip.AddrPort, o Options) (fd int, ipv6 bool, err error) {
	var ipv4, dualStack bool
	for _, a := range addrs {
		addr := a.Addr().Unmap()
		ipv4, ipv6, dualStack = ipv4 || addr.Is4(), ipv6 || addr.Is6(), dualStack || !addr.IsValid()
	}
	if ipv6 || dualStack {
		fd, err = newSocket(unix.AF_INET6, unix.IPPROTO_SCTP)
		ipv6 = ipv6 || err == nil
	}
	if !ipv6 {
		fd, err = newSocket(unix.AF_INET, unix.IPPROTO_SCTP)
	}
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.ESOCKTNOSUPPORT) {
		return 0, false, errors.New(`this kernel has no SCTP: run "modprobe sctp" on the host ` +
			"(Red Hat has it in kernel-modules-extra), or use a kernel built with CONFIG_IP_SCTP")
	} else if err != nil {
		return 0, false, os.NewSyscallError("socket", err)
	}
	if ipv6 {
		only := 1
		if ipv4 || dualStack {
			only = 0
		}
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, only)
	}
	if err = errors.Join(err, tuneSCTP(fd, o.deadPeer())); err == nil && o.SCTPKey != nil {
		err = requireSCTPAuth(fd, *o.SCTPKey)
	}
	if err != nil {
		unix.Close(fd)
	}
	return fd, ipv6, err
}

// tuneSCTP asks for one stream, and for heartbeats and retransmissions so frequent
// that sctpConn.patrol can judge by them. The kernel's own verdict is put off,
// as its timing depends on how many addresses the peer has.
func tuneSCTP(fd int, deadPeer time.Duration) error {
	const (
		minRTO  = 300 // Milliseconds, and more than a delayed SACK takes.
		retries = 100
	)
	maxRTO := uint32(max(minRTO, min(deadPeer/15, time.Minute).Milliseconds()))
	streams := sctp.InitMsg{NumOstreams: 1, MaxInstreams: 1, MaxAttempts: retries, MaxInitTimeout: uint16(maxRTO)}
	rto := struct{ association, initial, max, min uint32 }{0, min(1000, maxRTO), maxRTO, minRTO}
	association := struct { // struct sctp_assocparams
		_          uint32
		maxRetries uint16
		_          [14]byte
	}{maxRetries: retries}
	var path [156]byte // struct sctp_paddrparams, which is packed.
	binary.NativeEndian.PutUint32(path[132:], uint32((deadPeer / 6).Milliseconds()))
	binary.NativeEndian.PutUint32(path[146:], 1) // SPP_HB_ENABLE
	return os.NewSyscallError("setsockopt", errors.Join(
		unix.SetsockoptInt(fd, sctp.SOL_SCTP, sctp.SCTP_NODELAY, 1),
		setsockopt(fd, sctp.SOL_SCTP, sctp.SCTP_INITMSG, &streams),
		setsockopt(fd, sctp.SOL_SCTP, sctp.SCTP_RTOINFO, &rto),
		setsockopt(fd, sctp.SOL_SCTP, sctp.SCTP_ASSOCINFO, &association),
		setsockopt(fd, sctp.SOL_SCTP, sctp.SCTP_PEER_ADDR_PARAMS, &path),
	))
}

func checkSCTP(o Options) error {
	fd, _, err := openSCTP(nil, o)
	if err == nil {
		unix.Close(fd)
	}
	return err
}

func listenSCTP(addrs []netip.AddrPort, o Options) (Listener, error) {
	fd, ipv6, err := openSCTP(addrs, o)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "sctp")
	defer file.Close()
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return nil, os.NewSyscallError("setsockopt", err)
	}
	if err := sctp.SCTPBind(fd, sctpAddr(addrs, ipv6), sctp.SCTP_BINDX_ADD_ADDR); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	if err := unix.Listen(fd, 1<<16-1); err != nil { // The kernel lowers it to net.core.somaxconn.
		return nil, os.NewSyscallError("listen", err)
	}
	l, err := net.FileListener(file)
	if err != nil {
		return nil, err
	}
	adopt := func(conn *net.TCPConn) (Conn, error) { return adoptSCTP(conn, o) }
	return &streamListener{l.(*net.TCPListener), adopt, o.Refused}, nil
}

func dialSCTP(ctx context.Context, remote []netip.AddrPort, o Options) (Conn, error) {
	var local []netip.AddrPort
	for _, addr := range o.Source {
		local = append(local, netip.AddrPortFrom(addr, 0))
	}
	fd, ipv6, err := openSCTP(append(local, remote...), o)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "sctp")
	defer file.Close()
	if len(local) > 0 {
		if err := sctp.SCTPBind(fd, sctpAddr(local, ipv6), sctp.SCTP_BINDX_ADD_ADDR); err != nil {
			return nil, os.NewSyscallError("bind", err)
		}
	}
	err = unix.SetsockoptString(fd, sctp.SOL_SCTP, sctp.SCTP_SOCKOPT_CONNECTX, string(sctpAddr(remote, ipv6).ToRawSockAddrBuf()))
	if errors.Is(err, unix.EINPROGRESS) {
		err = awaitAssociation(ctx, file)
	}
	if os.IsTimeout(err) {
		return nil, fmt.Errorf("%w (the path drops SCTP, or the SCTP-AUTH keys of the two ends differ)", err)
	} else if err != nil {
		return nil, err
	}
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	c, err := adoptSCTP(conn.(*net.TCPConn), o)
	if err != nil {
		abort(conn.(*net.TCPConn))
	}
	return c, err
}

func awaitAssociation(ctx context.Context, file *os.File) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = file.SetWriteDeadline(time.Unix(1, 0)) })()
	var outcome error
	err = raw.Write(func(fd uintptr) bool {
		if errno, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR); errno != 0 {
			outcome = os.NewSyscallError("connect", unix.Errno(errno))
			return true
		}
		_, err := unix.Getpeername(int(fd))
		return err == nil
	})
	if err != nil {
		return ctx.Err()
	}
	return outcome
}
