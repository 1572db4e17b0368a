package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// MaxDatagram is the longest datagram that a Reader hands over.
	MaxDatagram = 9216

	// socketBuffer holds some 20,000 small datagrams, where the kernel grants it.
	socketBuffer = 8 << 20

	// sendPatience is how long one Write waits for room in a full send buffer.
	sendPatience = 10 * time.Millisecond
)

// Datagram is one UDP payload with its addresses.
type Datagram struct {
	Data   []byte
	Remote netip.AddrPort // Unmapped when read.
	// Local is, when read, the address that the datagram was sent to. When
	// written on a wildcard socket it is the source to use. The kernel chooses
	// if it is zero, or not of Remote's family.
	Local netip.Addr
}

// source returns the address that the kernel must be told to send d from, if any.
func (d *Datagram) source() (addr netip.Addr, ok bool) {
	addr = d.Local.Unmap()
	return addr, addr.IsValid() && !addr.IsUnspecified() && addr.Is4() == d.Remote.Addr().Unmap().Is4()
}

// UDP is a socket that is read and written in batches.
type UDP struct {
	conn      *net.UDPConn
	raw       syscall.RawConn
	addr      netip.AddrPort
	ipv6      bool // The socket's family.
	dualStack bool
	wildcard  bool
}

// ListenUDP opens sockets on one port, among which the kernel divides the
// senders. Outside Linux there is only one. A port that is held already is an
// error, even if its holder offers to share it.
func ListenUDP(addr netip.AddrPort, sockets int) ([]*UDP, error) {
	group, err := listenUDP(addr, min(sockets, maxUDPSockets))
	if err != nil {
		for _, u := range group {
			u.Close()
		}
		return nil, listenError("udp", []netip.AddrPort{addr}, err)
	}
	return group, nil
}

func listenUDP(addr netip.AddrPort, sockets int) ([]*UDP, error) {
	// The first binds alone, which proves the port free, and only then shares it.
	first, err := openUDP(addr, false)
	if err != nil {
		return nil, err
	}
	group := []*UDP{first}
	if sockets > 1 {
		if err := control(first.raw, sharePort); err != nil {
			return group, err
		}
	}
	for len(group) < sockets {
		u, err := openUDP(netip.AddrPortFrom(addr.Addr(), first.addr.Port()), true)
		if err != nil {
			return group, err
		}
		group = append(group, u)
	}
	return group, nil
}

func sharePort(fd int) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
}

func openUDP(addr netip.AddrPort, shared bool) (*UDP, error) {
	u := &UDP{wildcard: !addr.IsValid() || addr.Addr().Unmap().IsUnspecified()}
	config := net.ListenConfig{Control: func(network, _ string, raw syscall.RawConn) error {
		u.ipv6 = network == "udp6"
		return control(raw, func(fd int) error { return u.prepare(fd, shared) })
	}}
	network, address := netArgs("udp", addr)
	conn, err := config.ListenPacket(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	u.conn, u.addr = conn.(*net.UDPConn), addrPort(conn.LocalAddr())
	u.dualStack = u.ipv6 && !addr.IsValid()
	if u.raw, err = u.conn.SyscallConn(); err != nil {
		conn.Close()
		return nil, err
	}
	return u, nil
}

func (u *UDP) prepare(fd int, shared bool) error {
	growBuffers(fd, socketBuffer)
	if shared {
		if err := sharePort(fd); err != nil {
			return err
		}
	}
	switch {
	case !u.wildcard:
		return nil
	case u.ipv6:
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, ipv6ReceiveInfo, 1)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
}

// Addr returns the bound address.
func (u *UDP) Addr() netip.AddrPort { return u.addr }

// Close wakes a blocked Read with net.ErrClosed.
func (u *UDP) Close() error { return u.conn.Close() }

// SetReadDeadline bounds Read, on every Reader of the socket.
func (u *UDP) SetReadDeadline(t time.Time) error { return u.conn.SetReadDeadline(t) }

// Reaches tells whether the socket can send to the family of addr.
func (u *UDP) Reaches(addr netip.Addr) bool {
	return addr.IsValid() && (u.dualStack || addr.Unmap().Is6() == u.ipv6)
}

// Drops counts the datagrams that the kernel dropped from the receive queue.
// It is zero outside Linux, and once the socket is closed.
func (u *UDP) Drops() (n uint64) {
	_ = u.raw.Control(func(fd uintptr) { n = receiveDrops(int(fd)) })
	return n
}

// receiver takes what is queued on a socket, without blocking.
type receiver interface {
	receive(fd uintptr) ([]Datagram, error)
}

// Reader reads batches. It serves one goroutine at a time, but a socket may have several.
type Reader struct {
	raw   syscall.RawConn
	batch []Datagram
	err   error
	// Made once, since a closure made for each call would be allocated.
	try  func(fd uintptr) (done bool)
	once func(fd uintptr)
}

// NewReader returns a Reader of up to batch datagrams a call.
func (u *UDP) NewReader(batch int) *Reader {
	return u.newReader(newReceiver(u, max(1, batch)))
}

func (u *UDP) newReader(from receiver) *Reader {
	r := &Reader{raw: u.raw}
	r.once = func(fd uintptr) { r.batch, r.err = from.receive(fd) }
	r.try = func(fd uintptr) bool {
		r.batch, r.err = from.receive(fd)
		return len(r.batch) > 0 || r.err != nil
	}
	return r
}

// Read waits for at least one datagram. The batch is valid until the next call.
// A datagram longer than MaxDatagram comes with empty Data, to be counted.
func (r *Reader) Read() ([]Datagram, error) {
	if err := r.raw.Read(r.try); err != nil {
		return nil, cause(err)
	}
	return r.batch, r.err
}

// Poll is Read without the wait. It works while another Reader is blocked.
func (r *Reader) Poll() ([]Datagram, error) {
	if err := r.raw.Control(r.once); err != nil {
		return nil, cause(err)
	}
	return r.batch, r.err
}

// WhenReadable calls try at once, and again whenever a datagram arrives, until it
// is done. It may give up only after Poll has found the socket empty.
func (u *UDP) WhenReadable(try func(fd uintptr) (done bool)) error { return cause(u.raw.Read(try)) }

// sender sends some of the first datagrams without blocking, or else tells why
// the very first failed.
type sender interface {
	send(fd uintptr, batch []Datagram) (int, error)
}

// Writer writes batches. It serves one goroutine at a time, but a socket may
// have several, which do not wait for each other.
type Writer struct {
	raw     syscall.RawConn
	to      sender
	pending []Datagram
	sent    int
	flush   func(fd uintptr)
}

// NewWriter returns a Writer that hands the kernel up to batch datagrams at once.
func (u *UDP) NewWriter(batch int) *Writer {
	return u.newWriter(newSender(u, max(1, batch)))
}

func (u *UDP) newWriter(to sender) *Writer {
	w := &Writer{raw: u.raw, to: to}
	w.flush = w.sendPending
	return w
}

// Write sends any number of datagrams, skips those that fail and counts them.
// It waits only briefly for a full buffer.
func (w *Writer) Write(batch []Datagram) (failed int) {
	w.pending, w.sent = batch, 0
	_ = w.raw.Control(w.flush) // On a closed socket nothing is sent, and all count as failed.
	w.pending = nil
	return len(batch) - w.sent
}

func (w *Writer) sendPending(fd uintptr) {
	var giveUp time.Time
	for rest := w.pending; len(rest) > 0; {
		n, err := w.to.send(fd, rest)
		switch {
		case err == nil:
			w.sent += n
			rest = rest[n:]
		case errors.Is(err, unix.EAGAIN):
			if giveUp.IsZero() {
				giveUp = time.Now().Add(sendPatience)
			} else if time.Now().After(giveUp) {
				return
			}
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 1)
		default:
			rest = rest[1:]
		}
	}
}
