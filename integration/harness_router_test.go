package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// router is a scripted peer: a UDP socket and, after connect, a TCP session.
type router struct {
	t        testing.TB
	server   *mapServer
	udp      *net.UDPConn
	tcp      net.Conn
	key      *wire.Key
	identity wire.Identity // none if zero
	rloc     string
	nonce    uint64
}

// router returns a peer on the server's own address whose xTR-ID ends in n, and
// whose locator is 192.0.2.n.
func (s *mapServer) router(n int) *router { return s.routerAt(s.udp.Addr().String(), n) }

func (s *mapServer) routerAt(source string, n int) *router {
	s.t.Helper()
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(source), 0)))
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { udp.Close() })
	return &router{
		t: s.t, server: s, udp: udp, key: wire.NewKey([]byte(siteSecret)),
		identity: wire.Identity{XTRID: wire.XTRID{14: byte(n >> 8), 15: byte(n)}}, rloc: fmt.Sprintf("192.0.2.%d", byte(n)),
	}
}

func (r *router) addr() netip.AddrPort { return r.udp.LocalAddr().(*net.UDPAddr).AddrPort() }

func (r *router) send(datagram []byte) {
	r.t.Helper()
	if _, err := r.udp.WriteToUDPAddrPort(datagram, r.server.udp); err != nil {
		r.t.Fatal(err)
	}
}

// receiveWithin returns the next datagram, or nil.
func (r *router) receiveWithin(wait time.Duration) []byte {
	r.t.Helper()
	b := make([]byte, 2048)
	_ = r.udp.SetReadDeadline(time.Now().Add(wait))
	n, err := r.udp.Read(b)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	} else if err != nil {
		r.t.Fatal(err)
	}
	return b[:n]
}

func (r *router) receive() []byte {
	r.t.Helper()
	b := r.receiveWithin(patience)
	if b == nil {
		r.t.Fatal("no datagram came")
	}
	return b
}

// mapRegister returns a message with P and M, for EIDs at the router's locator.
func (r *router) mapRegister(ttl uint32, eids ...string) *wire.MapRegister {
	r.nonce++
	m := &wire.MapRegister{Proxy: true, WantNotify: true}
	m.Nonce, m.Identity, m.HasIdentity = r.nonce, r.identity, !r.identity.XTRID.IsZero()
	locator := wire.Locator{Addr: wire.IPAddr(netip.MustParseAddr(r.rloc)), Priority: 1, Weight: 100, Local: true, Reachable: true}
	for _, eid := range eids {
		m.Records = append(m.Records, wire.Record{Prefix: wire.Prefix{EID: wire.MustParseEID(eid)}, TTL: ttl, Locators: wire.Locators{}.Append(locator)})
	}
	return m
}

// registerUDP sends m until its Map-Notify comes.
func (r *router) registerUDP(m *wire.MapRegister) (notify wire.MapNotify) {
	r.t.Helper()
	r.exchange(m.Append(nil, r.key), func(b []byte) bool { return notify.Parse(b) == nil && notify.Nonce == m.Nonce })
	if !notify.Verify(r.key) {
		r.t.Fatal("the Map-Notify is not authentic")
	}
	return notify
}

// exchange sends a datagram, again each second, until one that answers it comes.
func (r *router) exchange(datagram []byte, answers func([]byte) bool) {
	r.t.Helper()
	for range patience / time.Second {
		r.send(datagram)
		for b := r.receiveWithin(time.Second); b != nil; b = r.receiveWithin(time.Second) {
			if answers(b) {
				return
			}
		}
	}
	r.t.Fatal("the server does not answer")
}

func (r *router) mapRequest(eid string) *wire.MapRequest {
	r.nonce++
	return &wire.MapRequest{
		Nonce: r.nonce, ITRRLOCs: []wire.Addr{wire.IPAddr(r.addr().Addr())},
		Queries: []wire.Query{{Prefix: wire.Prefix{EID: wire.MustParseEID(eid)}}},
	}
}

// resolve returns the first record of the reply, as "10.1.0.7/32 192.0.2.1" or
// "10.0.0.0/8 negative".
func (r *router) resolve(eid string) string {
	r.t.Helper()
	request := r.mapRequest(eid)
	var reply wire.MapReply
	r.exchange(request.Append(nil), func(b []byte) bool { return reply.Parse(b) == nil && reply.Nonce == request.Nonce })
	return describe(&reply.Records[0])
}

func describe(record *wire.Record) string {
	if len(record.Locators) == 0 {
		return record.EID.String() + " negative"
	}
	return record.EID.String() + " " + strings.Join(record.Locators.Strings(), " ")
}

// waitForMapping waits until the reply for eid ends in want: locators, or "negative".
func (r *router) waitForMapping(eid, want string) {
	r.t.Helper()
	eventually(r.t, func() error {
		if got := r.resolve(eid); !strings.HasSuffix(got, " "+want) {
			return fmt.Errorf("%s resolves to %s, want %s", eid, got, want)
		}
		return nil
	})
}

// dial connects without authenticating.
func (r *router) dial() {
	r.t.Helper()
	dialer := net.Dialer{Timeout: patience, LocalAddr: &net.TCPAddr{IP: r.addr().Addr().AsSlice()}}
	conn, err := dialer.Dial("tcp", r.server.tcp.String())
	if err != nil {
		r.t.Fatal(err)
	}
	r.tcp = conn
	r.t.Cleanup(func() { conn.Close() })
}

// connect authenticates with a withdrawal of nothing, dials and reads the Refresh.
func (r *router) connect() *router {
	r.t.Helper()
	m := r.mapRegister(0, "10.255.255.255")
	if m.Reliable = true; !r.registerUDP(m).Reliable {
		r.t.Fatal("the Map-Notify has no r bit")
	}
	r.dial()
	r.wantFrame(wire.FrameRefresh)
	return r
}

func (r *router) write(b []byte) {
	r.t.Helper()
	if _, err := r.tcp.Write(b); err != nil {
		r.t.Fatal(err)
	}
}

func (r *router) registration(m *wire.MapRegister) []byte {
	return (&wire.Frame{Type: wire.FrameRegistration, Data: m.Append(nil, r.key)}).Append(nil)
}

// register registers on the session, and reads the Ack and the Mapping Notification.
func (r *router) register(eid string) {
	r.t.Helper()
	r.write(r.registration(r.mapRegister(1440, eid)))
	r.wantFrame(wire.FrameAck)
	r.wantFrame(wire.FrameMappingNotification)
}

// readFrame returns the bytes of the next frame, cut by its length field.
func (r *router) readFrame() ([]byte, error) {
	_ = r.tcp.SetReadDeadline(time.Now().Add(patience))
	var frame bytes.Buffer
	if _, err := io.CopyN(&frame, r.tcp, 4); err != nil {
		return nil, err
	}
	_, err := io.CopyN(&frame, r.tcp, int64(frame.Bytes()[2])<<8+int64(frame.Bytes()[3])-4)
	return frame.Bytes(), err
}

// wantFrame returns the data of the next frame.
func (r *router) wantFrame(want wire.FrameType) []byte {
	r.t.Helper()
	var frame wire.Frame
	b, err := r.readFrame()
	if err == nil {
		_, err = frame.Parse(b)
	}
	if err != nil || frame.Type != want {
		r.t.Fatalf("got frame %x, %v; want type %d", b, err, want)
	}
	return frame.Data
}

// wantClosed wants the session to end without another frame.
func (r *router) wantClosed() {
	r.t.Helper()
	if b, err := r.readFrame(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Fatalf("got frame %x, %v; want the session closed", b, err)
	}
}
