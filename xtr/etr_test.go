package xtr_test

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

const etrPatience = 30 * time.Second

var etrHost = wire.MustParseEID("10.0.0.1")

// runUntilStopped returns once run is ready. stop may be repeated, and ends the test too.
func runUntilStopped(t testing.TB, run func(context.Context) error, ready <-chan struct{}) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- run(ctx) }()
	select {
	case <-ready:
	case err := <-ended:
		cancel()
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func serverForETR(t testing.TB, change ...func(*server.Config)) (s *server.Server, stop func()) {
	t.Helper()
	config := server.Config{
		Listen: server.Listen{UDP: []string{"127.0.0.1:0"}, TCP: []string{"127.0.0.1:0"}},
		Sites:  []server.Site{{Name: "campus", Keys: []server.Key{{Secret: "s3cret"}}, CheckNonce: true}},
	}
	for _, prefix := range []string{"10.0.0.0/8", "[7]2001:db8::/32", "[8]any-mac", "any-name"} {
		config.Sites[0].Prefixes = append(config.Sites[0].Prefixes, server.SitePrefix{Prefix: wire.MustParseEID(prefix), MoreSpecifics: true})
	}
	for _, f := range change {
		f(&config)
	}
	s, err := server.New(config)
	if err != nil {
		t.Fatal(err)
	}
	return s, runUntilStopped(t, s.Run, s.Ready())
}

func etrConfig(to netip.AddrPort, rloc string) xtr.ETRConfig {
	return xtr.ETRConfig{
		Servers: []netip.AddrPort{to},
		Key:     xtr.Key{Secret: "s3cret"},
		RLOCs:   []xtr.RLOC{{Addr: netip.MustParseAddr(rloc), Priority: 1, Weight: 100}},
	}
}

type runningETR struct {
	*xtr.ETR
	t      testing.TB
	events chan xtr.ETREvent
	stop   func()
}

func startETR(t testing.TB, config xtr.ETRConfig, hosts ...wire.EID) *runningETR {
	t.Helper()
	e := &runningETR{t: t, events: make(chan xtr.ETREvent, 1024)}
	if config.OnEvent == nil {
		config.OnEvent = func(event xtr.ETREvent) {
			select {
			case e.events <- event:
			default:
			}
		}
	}
	var err error
	if e.ETR, err = xtr.NewETR(config); err != nil {
		t.Fatal(err)
	}
	if err := e.AddAll(hosts); err != nil {
		t.Fatal(err)
	}
	e.stop = runUntilStopped(t, e.Run, e.Ready())
	return e
}

func (e *runningETR) await(kind xtr.ETREventKind) xtr.ETREvent {
	e.t.Helper()
	for timeout := time.After(etrPatience); ; {
		select {
		case event := <-e.events:
			if event.Kind == kind {
				return event
			}
		case <-timeout:
			e.t.Fatalf("no %s event: %+v", kind, e.Status())
		}
	}
}

// settle waits until the ETR has so many hosts registered over that transport.
func (e *runningETR) settle(over xtr.Transport, registered int) {
	e.t.Helper()
	poll := time.NewTicker(time.Duration(2+registered/20_000) * time.Millisecond)
	defer poll.Stop()
	for end := time.Now().Add(etrPatience); ; <-poll.C {
		s := e.Status().Servers[0]
		if s.Transport == over && s.Registered == registered && s.Pending+s.AckWait+s.Withdrawing == 0 {
			return
		}
		if time.Now().After(end) {
			e.t.Fatalf("want %d hosts over %s: %+v", registered, over, e.Status())
		}
	}
}

func loopbackUDP(t testing.TB) (*net.UDPConn, netip.AddrPort) {
	t.Helper()
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	_ = socket.SetDeadline(time.Now().Add(etrPatience))
	return socket, socket.LocalAddr().(*net.UDPAddr).AddrPort()
}

// wantMapping asks the server, and returns the record that answers.
func wantMapping(t *testing.T, s *server.Server, eid wire.EID, locators string) wire.Record {
	t.Helper()
	socket, local := loopbackUDP(t)
	request := wire.MapRequest{Nonce: 1, ITRRLOCs: []wire.Addr{wire.IPAddr(local.Addr())}, Queries: []wire.Query{{Prefix: wire.Prefix{EID: eid}}}}
	ecm := wire.ECM{Source: local, Destination: netip.MustParseAddrPort("10.0.0.1:4342"), Message: request.Append(nil)}
	if _, err := socket.WriteToUDPAddrPort(ecm.Append(nil), s.Addrs().UDP[0]); err != nil {
		t.Fatal(err)
	}
	buffer := make([]byte, 1500)
	n, err := socket.Read(buffer)
	var reply wire.MapReply
	if err := errors.Join(err, reply.Parse(buffer[:n])); err != nil {
		t.Fatal(err)
	}
	if got := strings.Join(reply.Records[0].Locators.Strings(), " "); got != locators {
		t.Fatalf("%s is at %q, want %q", eid, got, locators)
	}
	return reply.Records[0]
}

func manyHosts(n int) []wire.EID {
	hosts := make([]wire.EID, n)
	for i := range hosts {
		scattered := uint32(i+1) * 2654435761
		addr := netip.AddrFrom4([4]byte{10, byte(scattered >> 16), byte(scattered >> 8), byte(scattered)})
		hosts[i] = wire.IPEID(0, netip.PrefixFrom(addr, 32))
	}
	return hosts
}

func TestETROnEveryTransport(t *testing.T) {
	for _, over := range []xtr.Transport{xtr.TCP, xtr.QUIC, xtr.UDP} {
		t.Run(over.String(), func(t *testing.T) { testETROver(t, over) })
	}
}

func TestETROnSCTP(t *testing.T) {
	if err := transport.Check(transport.SCTP, transport.Options{}); err != nil {
		config := etrConfig(netip.MustParseAddrPort("127.0.0.1:1"), "192.0.2.7")
		config.Transport = xtr.SCTP
		e, _ := xtr.NewETR(config)
		if got := e.Run(t.Context()); got == nil || got.Error() != err.Error() {
			t.Fatalf("without SCTP, Run returned %v", got)
		}
		return
	}
	testETROver(t, xtr.SCTP)
}

func testETROver(t *testing.T, over xtr.Transport) {
	others := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, others) })
	s, _ := serverForETR(t, func(c *server.Config) {
		switch over {
		case xtr.QUIC:
			c.Listen.QUIC = []string{"127.0.0.1:0"}
		case xtr.SCTP:
			c.Listen.SCTP = []string{"127.0.0.1:0"}
		}
	})
	config := etrConfig(s.Addrs().UDP[0], "192.0.2.7")
	switch config.Transport = over; over {
	case xtr.QUIC:
		config.Session.Port, config.Session.QUIC.Fingerprints = s.Addrs().QUIC[0].Port(), []string{s.Addrs().QUICFingerprint}
	case xtr.SCTP:
		config.Session.Port = s.Addrs().SCTP[0].Port()
	}
	hosts := append(manyHosts(3000), etrHost)
	for _, text := range []string{"[7]2001:db8::7", "[8]00:11:22:33:44:55", "name:printer"} {
		hosts = append(hosts, wire.MustParseEID(text))
	}
	a := startETR(t, config, hosts...)
	a.settle(over, len(hosts))
	for _, host := range hosts[len(hosts)-5:] {
		wantMapping(t, s, host, "192.0.2.7")
	}
	for len(a.events) > 0 {
		<-a.events
	}

	config.RLOCs, config.WithdrawOnExit = []xtr.RLOC{{Addr: netip.MustParseAddr("192.0.2.8")}}, true
	b := startETR(t, config, wire.MustParseEID("10.0.0.2"))
	b.settle(over, 1)
	_ = b.Add(etrHost)
	if moved := a.await(xtr.ETRMoved); moved.EID != etrHost || moved.RLOCs[0] != config.RLOCs[0].Addr {
		t.Fatal(moved)
	}
	_ = a.Add(etrHost)
	b.await(xtr.ETRMoved)
	wantMapping(t, s, etrHost, "192.0.2.7")
	a.Remove(etrHost)
	b.await(xtr.ETRReturned)
	wantMapping(t, s, etrHost, "192.0.2.8")

	b.stop()
	wantMapping(t, s, etrHost, "")
	a.stop()
	wantMapping(t, s, hosts[0], "192.0.2.7")
}

func TestETRSaysWhyAPrefixIsRejectedAndTakesANewKey(t *testing.T) {
	t.Parallel()
	s, _ := serverForETR(t)
	e := startETR(t, etrConfig(s.Addrs().UDP[0], "192.0.2.7"), wire.MustParseEID("172.16.0.1"), etrHost)
	if got := e.await(xtr.ETRRejected); !strings.Contains(got.String(), "172.16.0.1/32 rejected") || got.Reason != wire.NotSitePrefix {
		t.Fatal(got)
	}
	e.settle(xtr.TCP, 1)
	_ = e.SetKey(xtr.Key{Secret: "wrong"})
	if got := e.await(xtr.ETRRejected); got.Reason != wire.AuthenticationFailure {
		t.Fatal(got)
	}
	_ = e.SetKey(xtr.Key{Secret: "s3cret", Algorithm: wire.HMACSHA256HKDF})
	e.await(xtr.ETRRegistered)
	wantMapping(t, s, etrHost, "192.0.2.7")
}

func TestETRStaysOnUDPWhenItDoesNotTrustTheServer(t *testing.T) {
	t.Parallel()
	s, _ := serverForETR(t, func(c *server.Config) { c.Listen.QUIC = []string{"127.0.0.1:0"} })
	config := etrConfig(s.Addrs().UDP[0], "192.0.2.7")
	config.Transport, config.Session.Port = xtr.QUIC, s.Addrs().QUIC[0].Port()
	config.Session.QUIC.Fingerprints = []string{strings.Repeat("00", 32)}
	e := startETR(t, config, manyHosts(500)...)
	if got := e.await(xtr.ETRSessionFailed); !strings.Contains(got.String(), s.Addrs().QUICFingerprint) {
		t.Fatal(got)
	}
	e.settle(xtr.UDP, 500)
}

func TestETRFailsOver(t *testing.T) {
	t.Parallel()
	_, silent := loopbackUDP(t)
	s, _ := serverForETR(t)
	config := etrConfig(silent, "192.0.2.7")
	config.Servers, config.Failover = append(config.Servers, s.Addrs().UDP[0]), true
	e := startETR(t, config, etrHost)
	if got := e.await(xtr.ETRServerSilent); got.Server != silent || !strings.Contains(got.String(), "key") {
		t.Fatal(got)
	}
	e.settle(xtr.TCP, 1)
}

func TestETRThatRestartsCatchesUpAndAnAddWins(t *testing.T) {
	t.Parallel()
	s, _ := serverForETR(t)
	config, other := etrConfig(s.Addrs().UDP[0], "192.0.2.17"), wire.MustParseEID("10.0.0.2")
	a := startETR(t, config, etrHost, other, wire.MustParseEID("10.0.0.3"))
	a.settle(xtr.TCP, 3)
	a.stop()
	startETR(t, etrConfig(s.Addrs().UDP[0], "192.0.2.18"), etrHost, other).settle(xtr.TCP, 2)

	a = startETR(t, config, etrHost, wire.MustParseEID("10.0.0.3"))
	a.await(xtr.ETRMoved)
	a.settle(xtr.TCP, 1)
	wantMapping(t, s, etrHost, "192.0.2.18")
	_ = a.Add(other) // The server still has the last run's registration of it.
	a.settle(xtr.TCP, 2)
	wantMapping(t, s, other, "192.0.2.17")
}

func TestETRAnswersForwardedRequests(t *testing.T) {
	const rloc = "127.43.42.7"
	socket, err := net.ListenPacket("udp4", rloc+":4342")
	if err != nil {
		testenv.Missing(t, "UDP port 4342 of "+rloc)
	}
	s, _ := serverForETR(t)
	config := etrConfig(s.Addrs().UDP[0], rloc)
	config.NoProxy = true
	taken, _ := xtr.NewETR(config)
	if err := taken.Run(t.Context()); !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatalf("with the port taken, Run returned %v", err)
	}
	socket.Close()

	e := startETR(t, config, wire.MustParseEID("10.0.0.0/24"))
	e.settle(xtr.TCP, 1)
	startETR(t, etrConfig(s.Addrs().UDP[0], "192.0.2.8"), etrHost)
	e.await(xtr.ETRMoreSpecific)
	if got := wantMapping(t, s, wire.MustParseEID("10.0.0.200"), rloc); !got.Authoritative || got.EID.String() != "10.0.0.128/25" {
		t.Fatalf("%s, authoritative: %t", got.EID, got.Authoritative)
	}
}

func TestETRDoesNotWaitForItsEvents(t *testing.T) {
	t.Parallel()
	s, _ := serverForETR(t)
	config, blocked := etrConfig(s.Addrs().UDP[0], "192.0.2.7"), make(chan struct{})
	defer close(blocked)
	config.MaxEvents, config.OnEvent = 10, func(xtr.ETREvent) { <-blocked }
	e := startETR(t, config, manyHosts(1000)...)
	if e.settle(xtr.TCP, 1000); e.Status().Dropped.Events < 990 {
		t.Fatalf("%+v", e.Status())
	}
}

func TestETRDerivesAStableAndDistinctID(t *testing.T) {
	t.Parallel()
	_, silent := loopbackUDP(t)
	idOf := func(rloc string, source ...netip.Addr) (wire.XTRID, func()) {
		config := etrConfig(silent, rloc)
		config.Source = source
		e := startETR(t, config)
		return e.Status().XTRID, e.stop
	}
	first, stop := idOf("198.51.100.1")
	otherRLOC, _ := idOf("198.51.100.2")
	otherSource, _ := idOf("198.51.100.1", netip.MustParseAddr("127.0.0.1"))
	twin, _ := idOf("198.51.100.1")
	stop()
	again, _ := idOf("198.51.100.1")
	if first.IsZero() || again != first || otherRLOC == first || otherSource == first || twin == first && runtime.GOOS == "linux" {
		t.Fatal(first, again, otherRLOC, otherSource, twin)
	}
}

// BenchmarkETRAndServer registers a million scattered hosts over loopback TCP.
func BenchmarkETRAndServer(b *testing.B) {
	hosts := manyHosts(1_000_000)
	for b.Loop() {
		s, stop := serverForETR(b)
		config := etrConfig(s.Addrs().UDP[0], "192.0.2.7")
		config.OnEvent = func(xtr.ETREvent) {}
		e := startETR(b, config, hosts...)
		start := time.Now()
		e.settle(xtr.TCP, len(hosts))
		b.ReportMetric(float64(time.Since(start))/float64(len(hosts)), "ns/host")
		e.stop()
		stop()
	}
}

func TestETRSignsTCPSegments(t *testing.T) {
	t.Parallel()
	testETRTransportKey(t, xtr.TCP, transport.Options{TCPKeys: []transport.TCPKey{{Peer: netip.MustParsePrefix("127.0.0.0/8"), Secret: "k", MD5: true}}})
}

func TestETRSignsSCTPChunks(t *testing.T) {
	if transport.Check(transport.SCTP, transport.Options{}) != nil {
		t.Skip("this kernel has no SCTP: run the test through .ci/in-guest")
	}
	testETRTransportKey(t, xtr.SCTP, transport.Options{SCTPKey: &transport.SCTPKey{Secret: "k"}})
}

// testETRTransportKey gives one ETR the right key, and another a wrong one.
func testETRTransportKey(t *testing.T, over xtr.Transport, needs transport.Options) {
	kind, _ := transport.ParseKind(over.String())
	if err := transport.Check(kind, needs); err != nil {
		testenv.Missing(t, err.Error())
	}
	s, _ := serverForETR(t, func(c *server.Config) {
		if over == xtr.SCTP {
			c.Listen.SCTP, c.SCTP.Key = []string{"127.0.0.1:0"}, server.SCTPKey{ID: 1, Secret: "right"}
		} else {
			c.TCP.Keys = []server.TCPKey{{Peer: netip.MustParsePrefix("127.0.0.0/8"), Secret: "right", Algorithm: "md5"}}
		}
	})
	start := func(secret string, deadPeer time.Duration) *runningETR {
		config := etrConfig(s.Addrs().UDP[0], "192.0.2.7")
		if config.Transport, config.Session.DeadPeer = over, deadPeer; over == xtr.SCTP {
			config.Session.Port, config.Session.SCTPKey = s.Addrs().SCTP[0].Port(), xtr.SCTPKey{ID: 1, Secret: secret}
		} else {
			config.Session.TCPKey = xtr.TCPKey{Secret: secret, Algorithm: "md5"}
		}
		return startETR(t, config, etrHost)
	}
	start("right", 0).settle(over, 1)
	wrong := start("wrong", 2*time.Second)
	if got := wrong.await(xtr.ETRSessionFailed); !strings.Contains(got.String(), " key") {
		t.Fatal(got)
	}
	wrong.settle(xtr.UDP, 1)
}
