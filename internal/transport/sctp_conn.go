//go:build linux && !386

package transport

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ishidawataru/sctp"
	"golang.org/x/sys/unix"
)

// sctpMessage is the most that goes into one message, which must fit the send buffer whole.
const sctpMessage = 16 << 10

// sctpConn is a byte stream: the boundaries of messages mean nothing.
type sctpConn struct {
	stream
	deadPeer time.Duration
	dead     atomic.Bool

	watch    sync.Mutex // Guards the rest.
	timer    *time.Timer
	received uint64    // Chunks from the peer, at the last look.
	heard    time.Time // When that number last rose.
	queued   uint32    // Memory of data not yet acknowledged in sequence, at the last look.
	drained  time.Time // When that last fell, or was zero.
}

func adoptSCTP(conn *net.TCPConn, o Options) (Conn, error) {
	c := &sctpConn{deadPeer: o.deadPeer(), heard: time.Now()}
	if err := c.init(conn); err != nil {
		return nil, err
	}
	if o.SCTPKey != nil {
		if err := control(c.raw, verifySCTPAuth); err != nil {
			return nil, err
		}
	}
	c.watch.Lock()
	defer c.watch.Unlock()
	c.timer = time.AfterFunc(c.deadPeer/10, c.patrol)
	return c, nil
}

func (c *sctpConn) Kind() Kind { return SCTP }

func (c *sctpConn) PeerAddrs() []netip.Addr {
	addrs := []netip.Addr{c.peer.Addr()}
	_ = c.raw.Control(func(fd uintptr) {
		peer, err := sctp.NewSCTPConn(int(fd), nil).SCTPRemoteAddr(0)
		if err != nil {
			return
		}
		for _, ip := range peer.IPAddrs {
			addr, _ := netip.AddrFromSlice(ip.IP)
			if addr = addr.Unmap().WithZone(ip.Zone); !slices.Contains(addrs, addr) {
				addrs = append(addrs, addr)
			}
		}
	})
	return addrs
}

func (c *sctpConn) RTT() time.Duration {
	var status sctp.Status
	_ = control(c.raw, func(fd int) error { return getsockopt(fd, sctp.SOL_SCTP, sctp.SCTP_STATUS, &status) })
	return time.Duration(status.PrimaryPeerAddr.SRTT) * time.Millisecond
}

func (c *sctpConn) Read(p []byte) (int, error) {
	n, err := c.stream.Read(p)
	return n, c.verdict(err)
}

func (c *sctpConn) Write(p []byte) (written int, err error) {
	for message := range slices.Chunk(p, sctpMessage) {
		c.lookAtQueue(false)
		n, err := c.stream.Write(message)
		written += n
		if err != nil {
			return written, c.verdict(err)
		}
		c.lookAtQueue(true)
	}
	return written, nil
}

func (c *sctpConn) verdict(err error) error {
	if errors.Is(err, net.ErrClosed) && c.dead.Load() {
		return ErrDeadPeer
	}
	return err
}

func (c *sctpConn) Close() error {
	c.watch.Lock()
	c.timer.Stop()
	c.deadPeer = 0 // Tells a patrol that has started already.
	c.watch.Unlock()
	c.dead.Store(false)
	return c.stream.Close()
}

// lookAtQueue notes whether the peer has acknowledged data since the last look.
// Looking on both sides of each write keeps new data from hiding that.
func (c *sctpConn) lookAtQueue(grown bool) {
	c.watch.Lock()
	defer c.watch.Unlock()
	var info [unix.SK_MEMINFO_VARS]uint32
	_ = control(c.raw, func(fd int) error { return getsockopt(fd, unix.SOL_SOCKET, unix.SO_MEMINFO, &info) })
	queued := info[unix.SK_MEMINFO_WMEM_QUEUED]
	if c.queued == 0 || queued < c.queued || grown && queued == c.queued {
		c.drained = time.Now()
	}
	c.queued = queued
}

// patrol aborts the association when the peer has been silent, or has left data
// unacknowledged, for too long. The kernel would forgive the second for as long
// as heartbeats pass.
func (c *sctpConn) patrol() {
	var stats struct { // struct sctp_assoc_stats
		_         [29]uint64
		dataIn    uint64
		_         uint64
		controlIn uint64
	}
	if control(c.raw, func(fd int) error { return getsockopt(fd, sctp.SOL_SCTP, sctpGetAssocStats, &stats) }) != nil {
		return // The association has ended, as Read will tell.
	}
	c.lookAtQueue(false)
	c.watch.Lock()
	defer c.watch.Unlock()
	if received := stats.dataIn + stats.controlIn; received != c.received {
		c.received, c.heard = received, time.Now()
	}
	switch limit := c.deadPeer * 3 / 5; {
	case c.deadPeer == 0:
	case time.Since(c.heard) >= limit, time.Since(c.drained) >= limit:
		c.dead.Store(true)
		abort(c.conn)
	default:
		c.timer.Reset(c.deadPeer / 10)
	}
}
