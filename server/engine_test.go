package server

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// newTestEngine returns an engine that runs nothing yet, and a socket that sends to it.
func newTestEngine(t *testing.T) (*engine, *net.UDPConn) {
	group, err := transport.ListenUDP(netip.MustParseAddrPort("127.0.0.1:0"), 1)
	if err != nil {
		t.Fatal(err)
	}
	udp := new(udpNetwork)
	udp.add(group)
	t.Cleanup(udp.close)
	peer, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(group[0].Addr()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { peer.Close() })
	return newEngine(DefaultConfig(), udp, zerolog.Nop()), peer
}

// No worker reads the socket here, as none gets to run while thousands of sessions
// keep the processors busy.
func TestManySmallJobsLeaveRoomForMapRequests(t *testing.T) {
	e, itr := newTestEngine(t)
	e.startWorkers()
	request := wire.MapRequest{
		ITRRLOCs: []wire.Addr{wire.IPAddr(netip.MustParseAddr("127.0.0.1"))},
		Queries:  []wire.Query{{Prefix: wire.Prefix{EID: wire.MustParseEID("10.1.0.7")}}},
	}
	s := &stream{engine: e}
	for name, job := range map[string]func(){
		"runs of frames": func() { s.Begin(nil); s.End() },
		"connections":    func() { e.admits(netip.MustParseAddr("192.0.2.1")) },
	} {
		before := e.core.Stats().Requests.Received
		if _, err := itr.Write(request.Append(nil)); err != nil {
			t.Fatal(err)
		}
		for patience := time.Now().Add(10 * time.Second); e.core.Stats().Requests.Received == before; job() {
			if time.Now().After(patience) {
				t.Fatalf("%s have left a Map-Request unread", name)
			}
		}
	}
}

// A withdrawal that overtook its registration would leave the host in the table.
func TestDatagramsKeepTheirOrderWhoeverReadsThem(t *testing.T) {
	e, etr := newTestEngine(t)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer e.udp.close()
	defer cancel()
	for _, w := range e.startWorkers() {
		running.Go(func() { _ = w.serve() })
	}
	running.Go(func() {
		for ctx.Err() == nil {
			e.Update(func(time.Time) { runtime.Gosched() })
		}
	})

	var batch datagramBatch
	for sent, next := uint32(0), uint32(0); next < 20_000; {
		for ; sent < next+100; sent++ {
			if _, err := etr.Write(binary.BigEndian.AppendUint32([]byte{byte(wire.TypeMapRegister) << 4, 0, 0, 1}, sent)); err != nil {
				t.Fatal(err)
			}
		}
		select {
		case <-e.controlWake:
		case <-time.After(10 * time.Second):
			t.Fatalf("datagram %d never came", next)
		}
		e.control.swap(&batch)
		for _, d := range batch.datagrams {
			if got := binary.BigEndian.Uint32(d.Data[4:]); got != next {
				t.Fatalf("datagram %d overtook %d", got, next)
			}
			next++
		}
	}
}
