package server

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/transport"
)

// udpNetwork is the core's mapserver.Network. What the core sends under its
// lock waits in a queue, and leaves in order once the lock is released.
type udpNetwork struct {
	sockets   []*transport.UDP // all of them
	endpoints []endpoint       // one for each configured address
	hostAddrs []netip.Addr     // this host's, when the server started
	dropped   func(time.Time, mapserver.Drop, netip.Addr, error)

	queue    datagramQueue
	waiting  atomic.Bool
	flushing sync.Mutex // guards batch and the endpoints' writers
	batch    datagramBatch
}

type endpoint struct {
	*transport.UDP
	writer *transport.Writer
}

func (u *udpNetwork) add(group []*transport.UDP) {
	u.sockets = append(u.sockets, group...)
	u.endpoints = append(u.endpoints, endpoint{group[0], group[0].NewWriter(socketBatch)})
}

func (u *udpNetwork) close() {
	for _, socket := range u.sockets {
		_ = socket.Close()
	}
}

// kernelDrops counts the datagrams that found a receive buffer full.
func (u *udpNetwork) kernelDrops() (n uint64) {
	for _, socket := range u.sockets {
		n += socket.Drops()
	}
	return n
}

// hostAddrs returns what it can: the E bit stops a loop through any that it misses.
func hostAddrs() (addrs []netip.Addr) {
	interfaces, _ := net.InterfaceAddrs()
	for _, i := range interfaces {
		if prefix, err := netip.ParsePrefix(i.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs
}

// Reaches implements mapserver.Network.
func (u *udpNetwork) Reaches(addr netip.Addr) bool { return u.endpointFor(addr, netip.Addr{}) != nil }

// IsOurs implements mapserver.Network.
func (u *udpNetwork) IsOurs(to netip.AddrPort) bool {
	onHost := to.Addr().IsLoopback() || slices.Contains(u.hostAddrs, to.Addr())
	return slices.ContainsFunc(u.endpoints, func(e endpoint) bool {
		bound := e.Addr()
		return bound == to || bound.Port() == to.Port() && bound.Addr().IsUnspecified() && onHost && e.Reaches(to.Addr())
	})
}

// endpointFor prefers the socket that has the source address asked for.
func (u *udpNetwork) endpointFor(to, from netip.Addr) (found *endpoint) {
	for i := range u.endpoints {
		switch e := &u.endpoints[i]; {
		case !e.Reaches(to):
		case e.Addr().Addr() == from:
			return e
		case found == nil, e.Addr().Addr().IsUnspecified():
			found = e
		}
	}
	return found
}

// Send implements mapserver.Network. The datagram leaves at the next flush.
func (u *udpNetwork) Send(to netip.AddrPort, from netip.Addr, datagram []byte) {
	if !u.queue.push(to, from, datagram) {
		u.dropped(time.Now(), mapserver.SendQueueFull, to.Addr(), nil)
	}
	u.waiting.Store(true)
}

// flush writes the queue, unless another goroutine is at it and so will.
func (u *udpNetwork) flush() {
	for u.waiting.Load() && u.flushing.TryLock() {
		u.waiting.Store(false)
		u.queue.swap(&u.batch)
		for rest := u.batch.datagrams; len(rest) > 0; {
			e, n := u.endpointFor(rest[0].Remote.Addr(), rest[0].Local), 1
			for n < len(rest) && u.endpointFor(rest[n].Remote.Addr(), rest[n].Local) == e {
				n++
			}
			if e == nil {
				u.failed(n)
			} else {
				u.write(e.writer, rest[:n])
			}
			rest = rest[n:]
		}
		u.flushing.Unlock()
	}
}

func (u *udpNetwork) write(w *transport.Writer, datagrams []transport.Datagram) {
	if len(datagrams) > 0 {
		u.failed(w.Write(datagrams))
	}
}

func (u *udpNetwork) failed(n int) {
	for range n {
		u.dropped(time.Now(), mapserver.SendFailed, netip.Addr{}, nil)
	}
}
