package xtr

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

const (
	etrBatch = 16
	// maxOutbox bounds the datagrams that wait for one socket.
	maxOutbox = 4096
)

// etrNetwork is the sockets behind the core, whose calls come with ETR.mu held.
type etrNetwork struct {
	*ETR
	options transport.Options
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	unsent  atomic.Uint64

	sockets  []*etrSocket  // those to register from come first
	arrival  *etrSocket    // of the datagram being handled, whose answers leave by it
	sessions []*etrSession // by server
}

type etrSocket struct {
	*transport.UDP
	writer *transport.Writer
	// The core fills outbox, and flush swaps it with sending.
	outbox, sending []transport.Datagram
}

// listen opens a socket to register from for each family of Source, and without
// proxy replies those that Map-Requests are forwarded to.
func (c *ETRConfig) listen() (sockets []*etrSocket, err error) {
	open := func(addr netip.AddrPort) error {
		group, err := transport.ListenUDP(addr, 1)
		if err == nil {
			sockets = append(sockets, &etrSocket{UDP: group[0], writer: group[0].NewWriter(etrBatch)})
		}
		return err
	}
	if len(c.Source) == 0 {
		err = open(netip.AddrPortFrom(netip.Addr{}, c.Port))
	}
	for i, source := range c.Source {
		if err == nil && source == c.sourceFor(source) && !slices.Contains(c.Source[:i], source) {
			err = open(netip.AddrPortFrom(source, c.Port))
		}
	}
	if err == nil && c.NoProxy {
		err = c.listenForRequests(open)
	}
	if err != nil {
		for _, socket := range sockets {
			socket.Close()
		}
		return nil, err
	}
	return sockets, nil
}

// listenForRequests takes the RLOCs that are this host's, or else, as behind a
// NAT, the source addresses.
func (c *ETRConfig) listenForRequests(open func(netip.AddrPort) error) error {
	var rlocs []netip.Addr
	for _, rloc := range c.RLOCs {
		rlocs = append(rlocs, rloc.Addr)
	}
	for _, addrs := range [...][]netip.Addr{rlocs, c.Source} {
		listening := false
		for _, addr := range addrs {
			var err error
			if c.Port != wire.Port || len(c.Source) > 0 && c.sourceFor(addr) != addr {
				err = open(netip.AddrPortFrom(addr, wire.Port))
			}
			if errors.Is(err, syscall.EADDRINUSE) {
				return fmt.Errorf("without proxy replies the ETR answers on UDP port %d of %s, which is taken; "+
					"a server on this host must listen on one address, not on all: %w", wire.Port, addr, syscall.EADDRINUSE)
			}
			if err != nil && !errors.Is(err, syscall.EADDRNOTAVAIL) {
				return err
			}
			listening = listening || err == nil
		}
		if listening {
			return nil
		}
	}
	return errors.New("without proxy replies the ETR needs an RLOC or a source address that this host has")
}

func (n *etrNetwork) start(ctx context.Context, sockets []*etrSocket) {
	n.ctx, n.cancel = context.WithCancel(ctx)
	n.sockets = sockets
	for _, socket := range sockets {
		n.running.Go(func() { n.receive(socket) })
	}
}

// stop closes everything, and waits for its goroutines.
func (n *etrNetwork) stop() {
	n.mu.Lock()
	n.cancel()
	n.core.Stop()
	n.mu.Unlock()
	for _, socket := range n.sockets {
		socket.Close()
	}
	n.running.Wait()
}

func (n *etrNetwork) receive(socket *etrSocket) {
	reader := socket.NewReader(etrBatch)
	for {
		batch, err := reader.Read()
		n.mu.Lock()
		if n.ctx.Err() != nil {
			n.mu.Unlock()
			return
		}
		now := time.Now()
		n.arrival = socket
		for _, datagram := range batch {
			n.core.Datagram(now, datagram.Remote, datagram.Data)
		}
		n.arrival = nil
		n.unlock()
		if err != nil {
			time.Sleep(10 * time.Millisecond) // It is passing, and must not spin.
		}
	}
}

func (n *etrNetwork) socketFor(addr netip.Addr) *etrSocket {
	if n.arrival != nil && n.arrival.Reaches(addr) {
		return n.arrival
	}
	for _, socket := range n.sockets {
		if socket.Reaches(addr) {
			return socket
		}
	}
	return nil
}

func (n *etrNetwork) Reaches(addr netip.Addr) bool { return n.socketFor(addr) != nil }

func (n *etrNetwork) LocalAddr(server netip.AddrPort) netip.AddrPort {
	socket := n.socketFor(server.Addr())
	if socket == nil {
		return netip.AddrPort{}
	}
	source, err := sourceToward(server, socket.Addr().Addr())
	if err != nil {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(source, socket.Addr().Port())
}

func (n *etrNetwork) SendDatagram(to netip.AddrPort, data []byte) {
	socket := n.socketFor(to.Addr())
	if socket == nil || len(socket.outbox) == maxOutbox {
		n.unsent.Add(1)
		return
	}
	socket.outbox = slices.Grow(socket.outbox, 1)[:len(socket.outbox)+1]
	datagram := &socket.outbox[len(socket.outbox)-1]
	datagram.Remote, datagram.Data = to, append(datagram.Data[:0], data...)
}

// flush sends outside the lock. Only the goroutine of Run calls it.
func (n *etrNetwork) flush() {
	for _, socket := range n.sockets {
		n.mu.Lock()
		socket.outbox, socket.sending = socket.sending[:0], socket.outbox
		n.mu.Unlock()
		if len(socket.sending) > 0 {
			n.unsent.Add(uint64(socket.writer.Write(socket.sending)))
		}
	}
}
