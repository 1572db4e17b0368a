package integration

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/lispms/lispms/wire"
)

// serveNeighbours starts a server under a cap on memory, with a bystander. At
// the test's end the log must have no more than a burst of so many lines.
func serveNeighbours(t *testing.T, config string, logBurst int) (*mapServer, *bystander) {
	t.Helper()
	sideBySide(t)
	s, began := serve(t, config).capped(256*mebibyte), time.Now()
	t.Cleanup(func() { s.wantSmallLog(logBurst, began) })
	return s, s.bystander()
}

// writeUntilClosed repeats b, with a pause, until the server ends the session.
func (r *router) writeUntilClosed(b []byte, pause time.Duration) error {
	_ = r.tcp.SetWriteDeadline(time.Now().Add(patience))
	for {
		if _, err := r.tcp.Write(b); errors.Is(err, os.ErrDeadlineExceeded) {
			return errors.New("the server has kept the session")
		} else if err != nil {
			return nil
		}
		time.Sleep(pause)
	}
}

func TestNeighbourWritesAndNeverReads(t *testing.T) {
	s, healthy := serveNeighbours(t, "timers: {dead-peer: 2s}", 110)
	closed := 0
	s.staysFlat(func() {
		var jobs []func() error
		for n := range sized(1, 10) {
			r := s.routerAt(loopbackOf(n).String(), n+1).connect().deaf()
			var frames []byte
			for range 100 {
				frames = append(frames, r.registration(locatorsOf(registersHost(r, n), 32, 0))...)
			}
			jobs = append(jobs, func() error { return r.writeUntilClosed(frames, 0) })
		}
		healthy.during(jobs...)
		closed += len(jobs)
		// The kernel may give up on the closed window before the server does.
		eventually(t, func() error {
			if got := int(s.metric(`"stalled"`) + s.metric(`"dead_peer"`)); got != closed {
				return fmt.Errorf("%d sessions are counted as stalled or dead, want %d", got, closed)
			}
			return nil
		})
	})
}

func TestNeighbourTricklesHalfAFrame(t *testing.T) {
	s, healthy := serveNeighbours(t, "timers: {dead-peer: 2s}", 110)
	closed := 0
	s.staysFlat(func() {
		var jobs []func() error
		for n := range sized(10, 500) {
			r := s.routerAt(loopbackOf(n).String(), n+1).connect()
			r.write((&wire.Frame{Type: wire.FrameRegistration, Data: make([]byte, 65000)}).Append(nil)[:32000])
			jobs = append(jobs, func() error { return r.writeUntilClosed([]byte{0}, 100*time.Millisecond) })
		}
		healthy.during(jobs...)
		closed += len(jobs)
		s.wantCounted(closed, "sessions_closed_total", "stalled")
	})
	s.waitFor("left a frame unfinished")
}

func TestNeighbourRegistersAsFastAsItCan(t *testing.T) {
	s, healthy := serveNeighbours(t, "", 10)
	const hosts = 20_000
	r := s.router(1).connect()
	r.discard()
	moves := r.registrations(0, hosts)
	r.rloc = "192.0.2.200"
	moves = append(moves, r.registrations(0, hosts)...)
	sent := 0
	s.staysFlat(func() {
		// It does not let up until the bystander has made its moves.
		enough, done := make(chan struct{}), make(chan error)
		go func() {
			for passes := 0; ; passes++ {
				select {
				case <-enough:
					if passes >= sized(2, 25) {
						close(done)
						return
					}
				default:
				}
				if _, err := r.tcp.Write(moves); err != nil {
					done <- err
					return
				}
				sent += 2 * hosts
			}
		}()
		for range 5 {
			healthy.move()
		}
		close(enough)
		healthy.during(func() error { return <-done })
		healthy.until(s.reaches(sent, "lispms_changes_total"))
	})
	t.Logf("%d registrations", sent)
}

// flood returns a job that sends count datagrams as fast as it can.
func (r *router) flood(count int, datagram func(n int) []byte) func() error {
	return func() error {
		for n := range count {
			if _, err := r.udp.WriteToUDPAddrPort(datagram(n), r.server.udp); err != nil {
				return err
			}
		}
		return nil
	}
}

// floodsAreCounted wants every datagram of each round in a counter: the one
// named, or one for overload.
func floodsAreCounted(s *mapServer, healthy *bystander, reason string, datagram func(r *router, n int) []byte) {
	r, each, sent := s.routerAt("127.0.0.2", 1), sized(20_000, 400_000), 0
	s.staysFlat(func() {
		healthy.during(r.flood(each, func(n int) []byte { return datagram(r, sent+n) }))
		sent += each
		healthy.until(func() error {
			return s.reaches(sent-int(s.metric("_full\"}", "lispms_drops_total")), reason)()
		})
	})
	s.t.Logf("%d datagrams: %.0f counted as %s, %.0f shed by the kernel and %.0f by the control queue",
		sent, s.metric(reason), reason, s.metric("receive_buffer_full"), s.metric("control_queue_full"))
}

func TestNeighbourFloodsDamagedDatagrams(t *testing.T) {
	s, healthy := serveNeighbours(t, "", 15)
	r := s.router(1)
	request, register := r.mapRequest("10.1.0.7").Append(nil), r.mapRegister(1440, "10.1.0.7", "[4099]2001:db8::7")
	register.HasIdentity = false
	whole := [][]byte{
		request, register.Append(nil, r.key), (&wire.MapNotify{Ack: true, Signed: register.Signed}).Append(nil, r.key),
		(&wire.ECM{Source: r.addr(), Destination: s.udp, Message: request}).Append(nil),
	}
	floodsAreCounted(s, healthy, `"malformed"`, func(_ *router, n int) []byte {
		b := whole[n%len(whole)]
		return b[:n/len(whole)%len(b)]
	})
}

func TestNeighbourFloodsWrongKeys(t *testing.T) {
	s, healthy := serveNeighbours(t, "", 15)
	wrong := wire.NewKey([]byte("not the secret"))
	floodsAreCounted(s, healthy, `"wrong_key"`, func(r *router, n int) []byte {
		m := registersHost(r, n)
		m.Reliable, m.Identity = true, identityNumber(n)
		return m.Append(nil, wrong)
	})
	if err := errors.Join(s.equals(2, "etrs")(), s.equals(2, "registrations")(), s.equals(0, "admissions")()); err != nil {
		t.Error(err)
	}
}

func TestNeighbourFloodsSubscriptionsAndNeverAcknowledges(t *testing.T) {
	s, healthy := serveNeighbours(t, "", 30)
	r, each, sent := s.routerAt("127.0.0.2", 1), sized(30_000, 400_000), 0
	round := func() {
		healthy.during(r.flood(each, func(n int) []byte {
			r.identity = identityNumber(sent + n)
			return r.subscriptionRequest(hostNumber(sent + n).String()).Append(nil)
		}))
		sent += each
	}
	eventually(t, func() error {
		round()
		return s.reaches(1, "pending_limit")()
	})
	s.staysFlat(round)
	if got := s.metric("lispms_subscriptions_pending "); got > 20_000 {
		t.Errorf("%v subscriptions are pending", got)
	}
	if err := s.equals(1, "subscriptions")(); err != nil {
		t.Error(err)
	}
	if s.routerAt("127.0.0.3", 2).askToSubscribe(allHosts) == nil {
		t.Error("the flood keeps a new subscriber out")
	}
	t.Logf("%d requests, %.0f confirmations", sent, s.metric("lispms_subscription_confirmations_total"))
	if *full {
		healthy.until(s.equals(0, "subscriptions_pending"))
	}
}

func TestNeighbourFloodsUnauthenticatedConnections(t *testing.T) {
	s, healthy := serveNeighbours(t, "", 15)
	each, made := sized(500, 20_000), 0
	s.staysFlat(func() {
		healthy.during(func() error {
			for n := range each {
				dialer := net.Dialer{Timeout: patience, LocalAddr: &net.TCPAddr{IP: loopbackOf(n).AsSlice()}}
				conn, err := dialer.Dial("tcp", s.tcp.String())
				if err != nil {
					return err
				}
				_ = conn.SetReadDeadline(time.Now().Add(patience))
				_, err = conn.Read(make([]byte, 1))
				if conn.Close(); !errors.Is(err, io.EOF) {
					return fmt.Errorf("reading an unauthenticated connection: %w, want its end", err)
				}
			}
			return nil
		})
		made += each
		s.wantCounted(made, "drops_total", "not_authenticated")
	})
	s.router(3).connect()
}

func TestNeighbourFloodsUnauthenticatedQUIC(t *testing.T) {
	s, healthy := serveNeighbours(t, "listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0, quic: 127.0.0.1:0}", 15)
	stranger := &quic.Transport{Conn: s.routerAt("127.0.0.2", 1).udp}
	defer stranger.Close()
	each, made := sized(50, 2000), 0
	s.staysFlat(func() {
		healthy.during(func() error {
			for range each {
				_, err := stranger.Dial(t.Context(), net.UDPAddrFromAddrPort(s.quic), &tls.Config{ServerName: "lispms", NextProtos: []string{"any"}}, nil)
				if refusal, ok := errors.AsType[*quic.TransportError](err); !ok || refusal.ErrorCode != quic.ConnectionRefused {
					return fmt.Errorf("an unauthenticated handshake ended with %w, want a refusal", err)
				}
			}
			return nil
		})
		made += each
		eventually(t, s.reaches(made, "not_authenticated"))
	})
}

const descriptors = 128

// withFewDescriptors also fixes the processors, as each has a UDP socket.
func withFewDescriptors(name string, args ...string) *exec.Cmd {
	return exec.Command("sh", append([]string{"-c", fmt.Sprintf(`ulimit -n %d && GOMAXPROCS=2 exec "$0" "$@"`, descriptors), name}, args...)...)
}

func TestNeighboursKeepRefusedConnectionsOpen(t *testing.T) {
	sideBySide(t)
	s := serveWith(t, withFewDescriptors, "").capped(128 * mebibyte)
	stranger := s.routerAt("127.0.0.2", 1)
	for range 4 * descriptors {
		stranger.dial()
		stranger.wantClosed()
	}
	s.bystander().move()
	s.wantCounted(0, "drops_total", "accept_failed")
}

func TestNeighboursUseUpTheDescriptors(t *testing.T) {
	sideBySide(t)
	s, began := serveWith(t, withFewDescriptors, fmt.Sprintf("state: {dir: %q}", t.TempDir())).capped(128*mebibyte), time.Now()
	healthy, reloads := s.bystander(), 0
	s.staysFlat(func() {
		var crowd []*router
		for n := range descriptors {
			r := s.routerAt(loopbackOf(n).String(), n+1)
			r.asksForSession()
			r.dial()
			crowd = append(crowd, r)
		}
		s.waitFor("file descriptors")
		healthy.move()
		// The operator must still be able to see it, and to act.
		eventually(t, s.reaches(1, "lispms_drops_total", "no_descriptors"))
		s.signal(syscall.SIGHUP)
		reloads++
		s.waitForCount(reloads, "configuration reloaded")

		// Something else takes the reserve.
		var held []net.Conn
		for range descriptors {
			held = append(held, s.openHTTP(""))
		}
		eventually(t, func() error {
			healthy.move()
			stranger := s.routerAt("127.0.0.2", 1)
			stranger.dial()
			if stranger.tcp.Close(); len(s.lines("accept_failed", "too many open files")) == 0 {
				return errors.New("no accept has failed")
			}
			return nil
		})
		healthy.move()

		for _, r := range crowd {
			held = append(held, r.tcp)
		}
		for _, conn := range held {
			conn.Close()
		}
		healthy.until(s.equals(1, "sessions"))
	})
	s.router(3).connect().register("10.1.0.7")
	s.wantSmallLog(130, began)
}

func TestNeighbourStallsHTTP(t *testing.T) {
	s, healthy := serveNeighbours(t, "", 10)
	const hosts = 20_000
	r := s.router(1).connect()
	r.discard()
	r.write(r.registrations(0, hosts))
	healthy.until(s.reaches(hosts, "lispms_prefixes "))
	idle := s.footprint()

	var stalled []net.Conn
	stall := func(count int, request string) {
		for range count {
			conn := s.openHTTP(request)
			_ = conn.(*net.TCPConn).SetReadBuffer(4096)
			stalled = append(stalled, conn)
		}
	}
	stall(sized(2, 60), httpRequest("GET /api/v1/events"))
	stall(sized(8, 100), strings.Repeat(httpRequest("GET /api/v1/registrations?limit=10000")+httpRequest("GET /api/v1/history?limit=10000"), 4))
	stall(sized(50, 80), "GET /metrics HTTP/1.1\r\nHost: local")
	for pass := range sized(4, 20) {
		r.rloc = locatorOf(pass).String()
		moves := r.registrations(0, hosts)
		healthy.during(func() error { _, err := r.tcp.Write(moves); return err })
	}
	if got := strings.Count(succeed(t, "show", "registrations", "--admin", s.admin.String(), "--prefix", allHosts, "--limit", "0"), "/32"); got != hosts {
		t.Errorf("beside stalled clients, show lists %d hosts", got)
	}
	t.Logf("idle %s; stalled %s", idle, s.footprint())
	if !*full { // which waits for the server's own timeouts
		for _, conn := range stalled {
			conn.Close()
		}
	}
	healthy.until(func() error {
		now := s.footprint()
		now.resident = 0
		return now.exceeds(idle)
	})
}
