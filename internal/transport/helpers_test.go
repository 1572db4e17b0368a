package transport

import (
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lispms/lispms/internal/testenv/netns"
)

// patience bounds every wait for something that must happen.
const patience = 30 * time.Second

func TestMain(m *testing.M) {
	if status := m.Run(); status != 0 {
		os.Exit(status)
	}
	// A closed QUIC connection whose cable has gone lingers for a while.
	for deadline := time.Now().Add(5 * linger); ; {
		err := goleak.Find()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			log.Fatal(err)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got the error %v, want %v", got, want)
	}
}

func at(addrs ...string) (out []netip.AddrPort) {
	for _, addr := range addrs {
		out = append(out, netip.AddrPortFrom(netip.MustParseAddr(addr), 0))
	}
	return out
}

func portOf(l Listener, addrs ...string) []netip.AddrPort {
	out := at(addrs...)
	for i := range out {
		out[i] = netip.AddrPortFrom(out[i].Addr(), l.Addr().Port())
	}
	return out
}

// together runs subtests that mostly wait all at once, whatever -parallel says.
func together(t *testing.T, tests map[string]func(*testing.T)) {
	var running sync.WaitGroup
	for name, test := range tests {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

func background(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func outcome(t testing.TB, result <-chan error) error {
	t.Helper()
	select {
	case err := <-result:
		return err
	case <-time.After(patience):
		t.Fatal("a call never returned")
		return nil
	}
}

func newCertificate(t testing.TB) tls.Certificate {
	t.Helper()
	certPEM, keyPEM, err := SelfSigned()
	check(t, err)
	cert, err := tls.X509KeyPair(certPEM, keyPEM)
	check(t, err)
	return cert
}

// rig is a server and a client, on loopback unless they are given hosts.
type rig struct {
	*testing.T
	kind                   Kind
	server, client         Options
	serverHost, clientHost *netns.Host
}

func newRig(t *testing.T, kind Kind) *rig {
	t.Helper()
	r := &rig{T: t, kind: kind}
	switch kind {
	case QUIC:
		cert := newCertificate(t)
		r.server.TLS = &tls.Config{Certificates: []tls.Certificate{cert}}
		r.trust(Trust{Fingerprints: []string{Fingerprint(cert.Certificate[0])}})
	case SCTP:
		if err := Check(SCTP, Options{}); err != nil && os.Getenv("IN_GUEST") == "1" {
			t.Fatal(err)
		} else if err != nil {
			t.Skipf("%v; or test with -exec .ci/in-guest", err)
		}
	}
	return r
}

func (r *rig) trust(trust Trust) {
	r.Helper()
	var err error
	r.client.TLS, err = ClientTLS(trust)
	check(r, err)
}

// cable puts the server on 192.0.2.1 and the client on 192.0.2.2.
func (r *rig) cable() *netns.Cable {
	r.serverHost, r.clientHost = netns.New(r), netns.New(r)
	return netns.NewCable(r.serverHost, "192.0.2.1/24", r.clientHost, "192.0.2.2/24")
}

func on(host *netns.Host, f func()) {
	if host == nil {
		f()
	} else {
		host.Do(f)
	}
}

func (r *rig) listen(addrs []netip.AddrPort) (l Listener) {
	r.Helper()
	var err error
	on(r.serverHost, func() { l, err = Listen(r.kind, addrs, r.server) })
	check(r, err)
	r.Cleanup(func() { l.Close() })
	return l
}

func (r *rig) dial(remote []netip.AddrPort) (c Conn, err error) {
	on(r.clientHost, func() { c, err = Dial(r.Context(), r.kind, remote, r.client) })
	if err == nil {
		r.Cleanup(func() { c.Close() })
	}
	return c, err
}

// connect returns both ends of a connection on which nothing has been written.
func (r *rig) connect(l Listener, addrs ...string) (server, client Conn) {
	r.Helper()
	client, err := r.dial(portOf(l, addrs...))
	check(r, err)
	check(r, outcome(r, background(func() (err error) {
		server, err = l.Accept()
		return err
	})))
	r.Cleanup(func() {
		defer server.Close()
		client.Close()
	})
	return server, client
}

// pair returns both ends of a connection that has carried data both ways.
func (r *rig) pair() (server, client Conn) {
	r.Helper()
	addr := "127.0.0.1"
	if r.serverHost != nil {
		addr = "192.0.2.1"
	}
	server, client = r.connect(r.listen(at(addr)), addr)
	exchange(r, server, client)
	return server, client
}

func exchange(t testing.TB, server, client Conn) {
	t.Helper()
	pass(t, client, server, "ping")
	pass(t, server, client, "pong")
}

func pass(t testing.TB, from, to Conn, text string) {
	t.Helper()
	written := background(func() error { return write(from, text) })
	expect(t, to, text)
	check(t, outcome(t, written))
}

func write(c Conn, text string) error {
	_, err := io.WriteString(c, text)
	return err
}

func readByte(c Conn) error {
	_, err := c.Read(make([]byte, 1))
	return err
}

func expect(t testing.TB, c Conn, text string) {
	t.Helper()
	got := make([]byte, len(text))
	check(t, outcome(t, background(func() error {
		_, err := io.ReadFull(c, got)
		return err
	})))
	if string(got) != text {
		t.Fatalf("read %.40q, want %.40q", got, text)
	}
}
