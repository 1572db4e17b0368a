//go:build linux && !386

package transport

import (
	"errors"
	"net/netip"
	"os"
	"runtime/pprof"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lispms/lispms/internal/testenv/netns"
)

func TestMissingSCTPIsExplained(t *testing.T) {
	if fd, err := newSocket(unix.AF_INET, unix.IPPROTO_SCTP); err == nil {
		unix.Close(fd)
		check(t, Check(SCTP, Options{}))
		return
	}
	wantText(t, Check(SCTP, Options{}), "modprobe sctp")
	_, err := Listen(SCTP, at("127.0.0.1"), Options{})
	wantText(t, err, "modprobe sctp")
}

func TestSCTPMultiHoming(t *testing.T) {
	t.Parallel()
	twoCables := func(t *testing.T) (r *rig, first, second *netns.Cable, l Listener) {
		r = newRig(t, SCTP)
		r.server.DeadPeer, r.client.DeadPeer = deadPeer, deadPeer
		first = r.cable()
		second = netns.NewCable(r.serverHost, "198.51.100.1/24", r.clientHost, "198.51.100.2/24")
		r.client.Source = []netip.Addr{netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("198.51.100.2")}
		return r, first, second, r.listen(at("192.0.2.1", "198.51.100.1"))
	}
	together(t, map[string]func(*testing.T){
		"FailOver": func(t *testing.T) {
			r, first, second, l := twoCables(t)
			server, client := r.connect(l, "192.0.2.1", "198.51.100.1")
			if got := server.PeerAddrs(); !slices.Equal(got, r.client.Source) || len(client.PeerAddrs()) != 2 {
				t.Fatalf("the server sees %v, the client %v", got, client.PeerAddrs())
			}
			time.Sleep(time.Second) // A path carries data only after its first heartbeat.
			first.Cut()
			exchange(t, server, client)
			time.Sleep(deadPeer)
			exchange(t, server, client)
			second.Cut()
			wantDeath(r, time.Now(), server, client)
		},
		"FirstPathDownAtStart": func(t *testing.T) {
			r, first, _, l := twoCables(t)
			first.Cut()
			server, client := r.connect(l, "192.0.2.1", "198.51.100.1")
			exchange(t, server, client)
		},
		"BothFamilies": func(t *testing.T) {
			r := newRig(t, SCTP)
			r.client.Source = []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()}
			server, client := r.connect(r.listen(at("127.0.0.1", "::1")), "127.0.0.1", "::1")
			exchange(t, server, client)
			if got := server.PeerAddrs(); !slices.Equal(got, r.client.Source) {
				t.Errorf("the server sees %v", got)
			}
		},
	})
}

// refusing starts a listener that must accept nobody, and reports its refusals.
func refusing(r *rig, addr string) (Listener, <-chan error) {
	refusals := make(chan error, 10)
	r.server.Refused = func(_ netip.Addr, why error) { refusals <- why }
	l := r.listen(at(addr))
	accepting := background(func() error {
		_, err := l.Accept()
		return err
	})
	r.Cleanup(func() {
		l.Close()
		if outcome(r, accepting) == nil {
			r.Error("the peer was accepted")
		}
	})
	return l, refusals
}

func TestSCTPAuth(t *testing.T) {
	t.Parallel()
	key := &SCTPKey{ID: 7, Secret: "open sesame"}
	enable := func(t *testing.T, host *netns.Host) {
		host.Do(func() { check(t, os.WriteFile("/proc/sys/net/sctp/auth_enable", []byte("1"), 0)) })
	}
	// An end without a key has SCTP-AUTH off, as most hosts do.
	keyed := func(t *testing.T, server, client *SCTPKey) (*rig, *netns.Cable) {
		r := newRig(t, SCTP)
		r.server.SCTPKey, r.client.SCTPKey = server, client
		cable := r.cable()
		for host, key := range map[*netns.Host]*SCTPKey{r.serverHost: server, r.clientHost: client} {
			if key != nil {
				enable(t, host)
			}
		}
		return r, cable
	}
	right := func(key *SCTPKey) func(*testing.T) {
		return func(t *testing.T) {
			r, cable := keyed(t, key, key)
			server, client := r.pair()
			cable.Drop(func(packet []byte) bool { // Only packets that begin with AUTH and HMAC-SHA-256 pass.
				return len(packet) < 40 || packet[32] != 15 || packet[37] != byte(key.ID) || packet[39] != 3
			})
			pass(t, server, client, noise(100_000))
		}
	}
	wrong := func(client *SCTPKey) func(*testing.T) {
		return func(t *testing.T) {
			r, _ := keyed(t, key, client)
			r.client.DeadPeer = 2 * time.Second
			enable(t, r.clientHost)
			l, _ := refusing(r, "192.0.2.1")
			_, err := r.dial(portOf(l, "192.0.2.1"))
			wantText(t, err, "SCTP-AUTH keys")
		}
	}
	together(t, map[string]func(*testing.T){
		"Right":        right(key),
		"RightKeyZero": right(&SCTPKey{Secret: key.Secret}),
		"WrongSecret":  wrong(&SCTPKey{ID: key.ID, Secret: "open barley"}),
		"WrongID":      wrong(&SCTPKey{ID: 8, Secret: key.Secret}),
		"EmptyKeyZero": wrong(nil),
		"NoneOnClient": func(t *testing.T) {
			r, _ := keyed(t, key, nil)
			l, refusals := refusing(r, "192.0.2.1")
			client, err := r.dial(portOf(l, "192.0.2.1"))
			if err == nil {
				err = outcome(t, background(func() error { return readByte(client) }))
			}
			wantError(t, err, unix.ECONNRESET)
			wantText(t, outcome(t, refusals), "does not use SCTP-AUTH")
		},
		"NoneOnServer": func(t *testing.T) {
			r, _ := keyed(t, nil, key)
			_, err := r.dial(portOf(r.listen(at("192.0.2.1")), "192.0.2.1"))
			wantText(t, err, "does not use SCTP-AUTH")
		},
		"DeadPeer": func(t *testing.T) {
			r, cable := keyed(t, key, key)
			r.server.DeadPeer, r.client.DeadPeer = deadPeer, deadPeer
			server, client := r.pair()
			cable.Drop(func(packet []byte) bool { return len(packet) > 600 })
			check(t, write(server, noise(1000)))
			wantDeath(r, time.Now(), server, client)
		},
		"OffInTheKernel": func(t *testing.T) {
			r, _ := keyed(t, nil, nil)
			r.serverHost.Do(func() { wantText(t, Check(SCTP, Options{SCTPKey: key}), "net.sctp.auth_enable=1") })
		},
	})
}

func TestSCTPAssociationsHoldNoThreads(t *testing.T) {
	const associations = 1000
	r := newRig(t, SCTP)
	r.server.DeadPeer, r.client.DeadPeer = time.Hour, time.Hour
	l := r.listen(at("127.0.0.1"))
	before := pprof.Lookup("threadcreate").Count()
	var clients []Conn
	var readers []<-chan error
	for range associations {
		server, client := r.connect(l, "127.0.0.1")
		clients = append(clients, client)
		readers = append(readers, background(func() error { return readByte(server) }))
	}
	stillBlocked(t, readers[associations-1])
	threads := pprof.Lookup("threadcreate").Count() - before
	for i, client := range clients {
		check(t, errors.Join(write(client, "x"), outcome(t, readers[i])))
	}
	if t.Logf("%d new threads", threads); threads > associations/10 {
		t.Fail()
	}
}

func TestSCTPSecretStaysOutOfErrors(t *testing.T) {
	newRig(t, SCTP)
	err := Check(SCTP, Options{SCTPKey: &SCTPKey{Secret: strings.Repeat("hush", 300)}})
	if err == nil || strings.Contains(err.Error(), "hush") {
		t.Errorf("got %v", err)
	}
}
