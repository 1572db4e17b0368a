package server

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// No worker reads the socket here, as none gets to run while thousands of sessions
// keep the processors busy.
func TestManySmallJobsLeaveRoomForMapRequests(t *testing.T) {
	group, err := transport.ListenUDP(netip.MustParseAddrPort("127.0.0.1:0"), 1)
	if err != nil {
		t.Fatal(err)
	}
	udp := new(udpNetwork)
	udp.add(group)
	defer udp.close()
	e := newEngine(DefaultConfig(), udp, zerolog.Nop())
	e.spare.start(e)
	itr, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(group[0].Addr()))
	if err != nil {
		t.Fatal(err)
	}
	defer itr.Close()
	request := wire.MapRequest{
		ITRRLOCs: []wire.Addr{wire.IPAddr(group[0].Addr().Addr())},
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
