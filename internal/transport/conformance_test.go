package transport

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv/netns"
)

func TestTCPConformance(t *testing.T)  { conform(t, TCP) }
func TestQUICConformance(t *testing.T) { conform(t, QUIC) }
func TestSCTPConformance(t *testing.T) { conform(t, SCTP) }

// conform is the one suite that every kind passes.
func conform(t *testing.T, kind Kind) {
	t.Parallel()
	newRig(t, kind)
	all := func(tests map[string]func(*rig)) {
		bound := map[string]func(*testing.T){}
		for name, test := range tests {
			bound[name] = func(t *testing.T) { test(newRig(t, kind)) }
		}
		together(t, bound)
	}
	all(map[string]func(*rig){
		"Addresses":            addresses,
		"Admission":            admission,
		"Wildcards":            wildcards,
		"SplitWrites":          splitWrites,
		"BackPressure":         backPressure,
		"Deadlines":            deadlines,
		"CloseWakes":           closeWakes,
		"CloseBeforeData":      closeBeforeData,
		"LastWordsOfServer":    func(r *rig) { lastWords(r, true) },
		"LastWordsOfClient":    func(r *rig) { lastWords(r, false) },
		"ListenerClose":        listenerClose,
		"PortTaken":            portTaken,
		"DialHonoursItsCaller": dialHonoursItsCaller,
	})
	all(map[string]func(*rig){
		"QuietPeerLives":     quietPeerLives,
		"SlowLossyPeerLives": slowLossyPeerLives,
		"DeadIdle":           deadIdle,
		"DeadInFlight":       deadInFlight,
		"DeadLateWrite":      deadLateWrite,
		"LargeFromServer":    func(r *rig) { largePacketsDropped(r, true) },
		"LargeFromClient":    func(r *rig) { largePacketsDropped(r, false) },
	})
}

func addresses(r *rig) {
	server, client := r.pair()
	loopback := netip.MustParseAddr("127.0.0.1")
	for _, c := range []Conn{server, client} {
		if c.Kind() != r.kind || c.DialerSpeaksFirst() != (r.kind == QUIC) {
			r.Errorf("kind %v, dialer speaks first %v", c.Kind(), c.DialerSpeaksFirst())
		}
		if c.Peer().Addr() != loopback || c.Peer().Port() == 0 || c.PeerAddrs()[0] != loopback {
			r.Errorf("peer %v with addresses %v", c.Peer(), c.PeerAddrs())
		}
		// SCTP and macOS count in milliseconds, and so may see none on loopback.
		if rtt := c.RTT(); rtt > patience || rtt <= 0 && r.kind != SCTP && runtime.GOOS == "linux" {
			r.Errorf("RTT %v", rtt)
		}
	}
}

// admission shows what a server decides by: the source that the client chose,
// unmapped. Only QUIC asks the hook, as the others have no work to spare.
func admission(r *rig) {
	r.serverHost = netns.New(r)
	r.clientHost = r.serverHost
	welcome, stranger := netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.3")
	r.server.Admit = func(addr netip.Addr) bool { return addr == welcome }
	l := r.listen([]netip.AddrPort{{}})

	r.client.Source = []netip.Addr{welcome}
	if server, _ := r.connect(l, "127.0.0.1"); !slices.Equal(server.PeerAddrs(), r.client.Source) {
		r.Errorf("the peer is %v, want %v", server.PeerAddrs(), welcome)
	}
	r.client.Source = []netip.Addr{stranger}
	if _, err := r.dial(portOf(l, "127.0.0.1")); (err != nil) != (r.kind == QUIC) {
		r.Errorf("dialling as a stranger: %v", err)
	}
}

func wildcards(r *rig) {
	r.serverHost = netns.New(r)
	r.clientHost = r.serverHost
	reach := map[netip.Addr][]string{
		{}:                      {"127.0.0.1", "::1"},
		netip.IPv4Unspecified(): {"127.0.0.1"},
		netip.IPv6Unspecified(): {"::1"},
	}
	for wildcard, reachable := range reach {
		l := r.listen([]netip.AddrPort{netip.AddrPortFrom(wildcard, 0)})
		for _, addr := range []string{"127.0.0.1", "::1"} {
			if slices.Contains(reachable, addr) {
				server, client := r.connect(l, addr)
				exchange(r, server, client)
				continue
			}
			r.client.DeadPeer = time.Second
			if _, err := r.dial(portOf(l, addr)); err == nil {
				r.Errorf("a listener on %v was reached at %s", wildcard, addr)
			}
			r.client.DeadPeer = 0
		}
	}
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func splitWrites(r *rig) {
	server, client := r.pair()
	text := noise(1 << 20)
	written := background(func() error {
		rest := text
		for _, size := range []int{1, 0, 1, 2, 1199, 1500, 16384, 16385, 65536} {
			if err := write(client, rest[:size]); err != nil {
				return err
			}
			rest = rest[size:]
		}
		return write(client, rest)
	})
	for piece := range slices.Chunk([]byte(text[:3000]), 7) {
		expect(r, server, string(piece))
	}
	expect(r, server, text[3000:])
	check(r, outcome(r, written))
}

// fill writes to a peer that does not read, until a write stalls, and returns what was taken.
func fill(r *rig, c Conn) string {
	r.Helper()
	block := noise(64 << 10)
	var taken strings.Builder
	for taken.Len() < 64<<20 {
		check(r, c.SetWriteDeadline(time.Now().Add(300*time.Millisecond)))
		n, err := io.WriteString(c, block)
		taken.WriteString(block[:n])
		if err != nil {
			wantError(r, err, os.ErrDeadlineExceeded)
			check(r, c.SetWriteDeadline(time.Time{}))
			return taken.String()
		}
	}
	r.Fatal("64 MiB went to a peer that does not read")
	return ""
}

func backPressure(r *rig) {
	server, client := r.pair()
	taken := fill(r, server)
	pass(r, client, server, "the other direction is free")
	expect(r, client, taken)
	exchange(r, server, client)
}

func deadlines(r *rig) {
	server, client := r.connect(r.listen(at("127.0.0.1")), "127.0.0.1")
	for range 2 { // Before the first data, and after it.
		for _, c := range []Conn{server, client} {
			check(r, c.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
			wantError(r, readByte(c), os.ErrDeadlineExceeded)

			check(r, c.SetReadDeadline(time.Time{}))
			blocked := background(func() error { return readByte(c) })
			stillBlocked(r, blocked)
			check(r, c.SetReadDeadline(time.Now()))
			wantError(r, outcome(r, blocked), os.ErrDeadlineExceeded)

			check(r, c.SetWriteDeadline(time.Now().Add(-time.Second)))
			wantError(r, write(c, "late"), os.ErrDeadlineExceeded)
			check(r, errors.Join(c.SetReadDeadline(time.Time{}), c.SetWriteDeadline(time.Time{})))
		}
		exchange(r, server, client)
	}
}

func stillBlocked(t testing.TB, result <-chan error) {
	t.Helper()
	select {
	case err := <-result:
		t.Fatalf("the call returned %v instead of waiting", err)
	case <-time.After(50 * time.Millisecond):
	}
}

func closeWakes(r *rig) {
	server, _ := r.pair()
	reading := background(func() error { return readByte(server) })
	writing := background(func() error {
		for block := noise(1 << 20); ; {
			if err := write(server, block); err != nil {
				return err
			}
		}
	})
	stillBlocked(r, writing)
	check(r, outcome(r, background(server.Close)))
	for _, err := range []error{
		outcome(r, reading), outcome(r, writing),
		server.SetReadDeadline(time.Time{}), server.SetWriteDeadline(time.Time{}),
		readByte(server), write(server, "more"),
	} {
		wantError(r, err, net.ErrClosed)
	}
	check(r, server.Close())
}

func closeBeforeData(r *rig) {
	l := r.listen(at("127.0.0.1"))
	server, client := r.connect(l, "127.0.0.1")
	reading := background(func() error { return readByte(server) })
	stillBlocked(r, reading)
	server.Close()
	wantError(r, outcome(r, reading), net.ErrClosed)
	wantError(r, outcome(r, background(func() error { return readByte(client) })), io.EOF)

	server, client = r.connect(l, "127.0.0.1")
	client.Close()
	wantError(r, outcome(r, background(func() error { return readByte(server) })), io.EOF)
}

// lastWords closes with input unread, over a cable that loses the first copy of
// the last words: a plain close would reset the connection and never resend them.
func lastWords(r *rig, ofServer bool) {
	cable := r.cable()
	closer, peer := r.pair()
	if !ofServer {
		closer, peer = peer, closer
	}
	pass(r, peer, closer, "read")
	check(r, write(peer, "read, unread"))
	expect(r, closer, "read")

	lose := make(chan struct{}, 1)
	lose <- struct{}{}
	cable.Drop(func(packet []byte) bool {
		if len(packet) > 500 {
			select {
			case <-lose:
				return true
			default:
			}
		}
		return false
	})
	farewell := noise(600)
	check(r, write(closer, farewell))
	closer.Close()
	expect(r, peer, farewell)
	wantError(r, outcome(r, background(func() error { return readByte(peer) })), io.EOF)
}

func listenerClose(r *rig) {
	l := r.listen(at("127.0.0.1"))
	server, client := r.connect(l, "127.0.0.1")
	accept := func() error {
		_, err := l.Accept()
		return err
	}
	accepting := background(accept)
	stillBlocked(r, accepting)
	check(r, l.Close())
	wantError(r, outcome(r, accepting), net.ErrClosed)
	wantError(r, accept(), net.ErrClosed)
	exchange(r, server, client)

	// A server that restarts gets its port back at once.
	server.Close()
	r.listen([]netip.AddrPort{l.Addr()})
}

func portTaken(r *rig) {
	_, err := Listen(r.kind, []netip.AddrPort{r.listen(at("127.0.0.1")).Addr()}, r.server)
	if err == nil || !strings.Contains(err.Error(), "choose another port") {
		r.Errorf("got %v, want advice", err)
	}
}

func dialHonoursItsCaller(r *rig) {
	r.cable().Cut()
	l := r.listen(at("192.0.2.1"))
	ctx, cancel := context.WithCancel(r.Context())
	defer time.AfterFunc(50*time.Millisecond, cancel).Stop()
	var err error
	r.clientHost.Do(func() { _, err = Dial(ctx, r.kind, portOf(l, "192.0.2.1"), r.client) })
	wantError(r, err, context.Canceled)
}
