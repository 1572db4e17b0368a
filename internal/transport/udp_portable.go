package transport

import (
	"errors"
	"net/netip"
	"os"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// portableReceiver makes one system call a datagram, for systems without recvmmsg.
type portableReceiver struct {
	socket  *UDP
	slots   [][MaxDatagram]byte
	control [64]byte
	batch   []Datagram
}

func newPortableReceiver(u *UDP, batch int) receiver {
	return &portableReceiver{socket: u, slots: make([][MaxDatagram]byte, batch)}
}

func (r *portableReceiver) receive(fd uintptr) ([]Datagram, error) {
	r.batch = r.batch[:0]
	for i := range r.slots {
		n, controlSize, flags, from, err := unix.Recvmsg(int(fd), r.slots[i][:], r.control[:], 0)
		if err != nil {
			if i > 0 || errors.Is(err, unix.EAGAIN) {
				break
			}
			return nil, os.NewSyscallError("recvmsg", err)
		}
		if flags&unix.MSG_TRUNC != 0 {
			n = 0
		}
		d := Datagram{Data: r.slots[i][:n], Local: r.destination(r.control[:controlSize])}
		switch from := from.(type) {
		case *unix.SockaddrInet4:
			d.Remote = netip.AddrPortFrom(netip.AddrFrom4(from.Addr), uint16(from.Port))
		case *unix.SockaddrInet6:
			d.Remote = netip.AddrPortFrom(addrFrom16(from.Addr, from.ZoneId), uint16(from.Port))
		}
		r.batch = append(r.batch, d)
	}
	return r.batch, nil
}

func (r *portableReceiver) destination(control []byte) netip.Addr {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	if v4.Parse(control) == nil && v6.Parse(control) == nil {
		for _, ip := range [...][]byte{v4.Dst, v6.Dst} {
			if addr, ok := netip.AddrFromSlice(ip); ok {
				return addr.Unmap()
			}
		}
	}
	return r.socket.addr.Addr()
}

// portableSender makes one system call a datagram, for systems without sendmmsg.
type portableSender struct{ socket *UDP }

func (s portableSender) send(fd uintptr, batch []Datagram) (int, error) {
	d := &batch[0]
	if !s.socket.Reaches(d.Remote.Addr()) {
		return 0, unix.EAFNOSUPPORT
	}
	var control []byte
	switch source, ok := d.source(); {
	case !ok || !s.socket.wildcard:
	case source.Is4():
		control = (&ipv4.ControlMessage{Src: source.AsSlice()}).Marshal()
	default:
		control = (&ipv6.ControlMessage{Src: source.AsSlice()}).Marshal()
	}
	if err := unix.Sendmsg(int(fd), d.Data, control, sockaddr(d.Remote, s.socket.ipv6), 0); err != nil {
		return 0, err
	}
	return 1, nil
}
