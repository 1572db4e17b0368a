package transport

import (
	"encoding/binary"
	"math"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxUDPSockets   = math.MaxInt
	ipv6ReceiveInfo = unix.IPV6_RECVPKTINFO
)

// growBuffers goes past the sysctl limits if the process may, and else up to them.
func growBuffers(fd, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, size)
	}
}

func receiveDrops(fd int) uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	if getsockopt(fd, unix.SOL_SOCKET, unix.SO_MEMINFO, &info) != nil {
		return 0
	}
	return uint64(info[unix.SK_MEMINFO_DROPS])
}

// mmsghdr is struct mmsghdr.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// envelope is what an mmsghdr points to. On an IPv4 socket, name and info hold
// the shorter IPv4 structs.
type envelope struct {
	payload unix.Iovec
	name    unix.RawSockaddrInet6
	control struct {
		unix.Cmsghdr
		info unix.Inet6Pktinfo
	}
}

func (e *envelope) name4() *unix.RawSockaddrInet4 {
	return (*unix.RawSockaddrInet4)(unsafe.Pointer(&e.name))
}

func (e *envelope) info4() *unix.Inet4Pktinfo {
	return (*unix.Inet4Pktinfo)(unsafe.Pointer(&e.control.info))
}

// port returns the port's bytes, which both families keep in the same place.
func (e *envelope) port() []byte { return (*[2]byte)(unsafe.Pointer(&e.name.Port))[:] }

// vector is the argument of recvmmsg or sendmmsg.
type vector struct {
	socket      *UDP
	headers     []mmsghdr
	envelopes   []envelope
	controlSize int // Zero unless the socket is a wildcard.
}

func newVector(u *UDP, batch int) vector {
	v := vector{socket: u, headers: make([]mmsghdr, batch), envelopes: make([]envelope, batch)}
	family, nameSize, infoSize := unix.AF_INET, unix.SizeofSockaddrInet4, unix.SizeofInet4Pktinfo
	control := unix.Cmsghdr{Level: unix.IPPROTO_IP, Type: unix.IP_PKTINFO}
	if u.ipv6 {
		family, nameSize, infoSize = unix.AF_INET6, unix.SizeofSockaddrInet6, unix.SizeofInet6Pktinfo
		control = unix.Cmsghdr{Level: unix.IPPROTO_IPV6, Type: unix.IPV6_PKTINFO}
	}
	control.SetLen(unix.CmsgLen(infoSize))
	for i := range batch {
		h, e := &v.headers[i], &v.envelopes[i]
		e.name.Family, e.control.Cmsghdr = uint16(family), control
		h.Name, h.Namelen = (*byte)(unsafe.Pointer(&e.name)), uint32(nameSize)
		h.Iov, h.Iovlen = &e.payload, 1
		if u.wildcard {
			v.controlSize = unix.CmsgSpace(infoSize)
			h.Control = (*byte)(unsafe.Pointer(&e.control))
			h.SetControllen(v.controlSize)
		}
	}
	return v
}

func (v *vector) call(trap, fd uintptr, count int) (int, unix.Errno) {
	keepMonitorAwake()
	n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&v.headers[0])), uintptr(count), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// slotSize has a cache line to spare, which spreads the slots over the cache's sets.
const slotSize = MaxDatagram + 64

type vectorReceiver struct {
	vector
	slots [][slotSize]byte
	batch []Datagram
}

func newReceiver(u *UDP, batch int) receiver {
	r := &vectorReceiver{newVector(u, batch), make([][slotSize]byte, batch), make([]Datagram, batch)}
	for i := range batch {
		r.envelopes[i].payload = unix.Iovec{Base: &r.slots[i][0], Len: MaxDatagram}
	}
	return r
}

func (r *vectorReceiver) receive(fd uintptr) ([]Datagram, error) {
	n, errno := r.call(unix.SYS_RECVMMSG, fd, len(r.headers))
	if errno == unix.EAGAIN {
		return nil, nil
	} else if errno != 0 {
		return nil, os.NewSyscallError("recvmmsg", errno)
	}
	for i := range n {
		h, e, d := &r.headers[i], &r.envelopes[i], &r.batch[i]
		if h.Flags&unix.MSG_TRUNC != 0 {
			h.length = 0
		}
		d.Data = r.slots[i][:h.length:MaxDatagram]
		var remote netip.Addr
		if r.socket.ipv6 {
			remote = addrFrom16(e.name.Addr, e.name.Scope_id)
		} else {
			remote = netip.AddrFrom4(e.name4().Addr)
		}
		d.Remote = netip.AddrPortFrom(remote, binary.BigEndian.Uint16(e.port()))
		switch {
		case h.Controllen == 0:
			d.Local = r.socket.addr.Addr()
		case r.socket.ipv6:
			d.Local = netip.AddrFrom16(e.control.info.Addr).Unmap()
		default:
			d.Local = netip.AddrFrom4(e.info4().Addr)
		}
		h.SetControllen(r.controlSize)
	}
	return r.batch[:n], nil
}

type vectorSender struct{ vector }

func newSender(u *UDP, batch int) sender { return &vectorSender{newVector(u, batch)} }

func (s *vectorSender) send(fd uintptr, batch []Datagram) (int, error) {
	count := 0
	for count < min(len(batch), len(s.headers)) && s.socket.Reaches(batch[count].Remote.Addr()) {
		s.fill(&s.headers[count], &s.envelopes[count], &batch[count])
		count++
	}
	if count == 0 {
		return 0, unix.EAFNOSUPPORT
	}
	n, errno := s.call(unix.SYS_SENDMMSG, fd, count)
	if errno != 0 {
		return 0, errno
	}
	return n, nil
}

func (s *vectorSender) fill(h *mmsghdr, e *envelope, d *Datagram) {
	e.payload.Base = unsafe.SliceData(d.Data)
	e.payload.SetLen(len(d.Data))
	binary.BigEndian.PutUint16(e.port(), d.Remote.Port())
	if remote := d.Remote.Addr(); s.socket.ipv6 {
		e.name.Addr, e.name.Scope_id = remote.As16(), zoneIndex(remote)
	} else {
		e.name4().Addr = remote.As4()
	}
	if !s.socket.wildcard {
		return
	}
	h.SetControllen(s.controlSize)
	switch source, ok := d.source(); {
	case !ok:
		h.SetControllen(0)
	case s.socket.ipv6:
		e.control.info.Addr = source.As16()
	default:
		e.info4().Spec_dst = source.As4()
	}
}
