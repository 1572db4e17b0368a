package transport

import (
	"flag"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lispms/lispms/internal/testenv"
)

var needTCPAO = flag.Bool("need-tcp-ao", false, "fail, rather than skip, on a kernel without TCP-AO")

func TestTCPMD5(t *testing.T) {
	t.Parallel()
	key := TCPKey{Peer: netip.MustParsePrefix("127.0.0.0/8"), Secret: "open sesame", MD5: true}
	if err := Check(TCP, Options{TCPKeys: []TCPKey{key}}); err != nil {
		wantText(t, err, "CONFIG_TCP_MD5SIG")
		testenv.Missing(t, "a kernel with TCP-MD5")
	}
	together(t, signedConnections(key))
}

func TestTCPAO(t *testing.T) {
	t.Parallel()
	key := TCPKey{Peer: netip.MustParsePrefix("127.0.0.0/8"), Secret: "open sesame", SendID: 1, RecvID: 2}
	o := Options{TCPKeys: []TCPKey{key}}
	if err := Check(TCP, o); err != nil {
		// There is no silent downgrade.
		_, listenErr := Listen(TCP, at("127.0.0.1"), o)
		wantText(t, listenErr, "CONFIG_TCP_AO")
		if wantText(t, err, "CONFIG_TCP_AO"); *needTCPAO {
			t.Fatal(err)
		}
		t.Skip("this kernel has no TCP-AO: run .ci/tcp-ao-kernel")
	}
	for _, key.Algorithm = range []string{"", "aes-128-cmac", "hmac-sha-256"} {
		t.Run(key.Algorithm, func(t *testing.T) { together(t, signedConnections(key)) })
	}
	wantText(t, Check(TCP, Options{TCPKeys: []TCPKey{key, key}}), "same send or receive ID")
	wantText(t, Check(TCP, Options{TCPKeys: []TCPKey{key, {Peer: key.Peer, Secret: "old", MD5: true}}}), "both")
}

// signedConnections tries a server that has key, for the prefix that each case names.
func signedConnections(key TCPKey) map[string]func(*testing.T) {
	const connects, fails = true, false
	same := func(k TCPKey) []TCPKey { return []TCPKey{k} }
	none := func(TCPKey) []TCPKey { return nil }
	attempt := func(want bool, listen, prefix, addr string, clientKeys func(TCPKey) []TCPKey) func(*testing.T) {
		return func(t *testing.T) {
			r, key := newRig(t, TCP), key
			key.Peer = netip.MustParsePrefix(prefix)
			r.server.TCPKeys = []TCPKey{key}
			peer := netip.MustParseAddr(addr)
			key.Peer, key.SendID, key.RecvID = netip.PrefixFrom(peer, peer.BitLen()), key.RecvID, key.SendID
			r.client.TCPKeys = clientKeys(key)
			if peer.Is6() {
				needIPv6(t)
			}
			local := []netip.AddrPort{{}}
			if listen != "" {
				local = at(listen)
			}
			l := r.listen(local)
			if want == connects {
				server, client := r.connect(l, addr)
				pass(t, client, server, noise(100_000))
				exchange(t, server, client)
				return
			}
			r.client.DeadPeer = 500 * time.Millisecond
			if _, err := r.dial(portOf(l, addr)); err == nil {
				t.Error("connected")
			} else if len(r.client.TCPKeys) > 0 {
				wantText(t, err, "another TCP key")
			}
		}
	}
	const v4, net4, v6 = "127.0.0.1", "127.0.0.0/8", "::1"
	cases := map[string]func(*testing.T){
		"Right":            attempt(connects, v4, net4, v4, same),
		"RightIPv6":        attempt(connects, v6, "::/64", v6, same),
		"RightDualStack4":  attempt(connects, "", net4, v4, same),
		"RightDualStack6":  attempt(connects, "", "::1/128", v6, same),
		"RightAnyIPv4":     attempt(connects, "", "0.0.0.0/0", v4, same),
		"RightAnyIPv6":     attempt(connects, "", "::/0", v6, same),
		"None":             attempt(fails, v4, net4, v4, none),
		"NoneIPv6":         attempt(fails, "", "::/0", v6, none),
		"NoneDualStack4":   attempt(fails, "", net4, v4, none),
		"NoneAnyIPv4":      attempt(fails, "", "0.0.0.0/0", v4, none),
		"UncoveredPeer":    attempt(connects, "", "127.9.0.0/16", v4, none),
		"KeyOnlyOnClient":  attempt(fails, v4, "127.9.0.0/16", v4, same),
		"OtherFamilyIsOff": attempt(connects, v4, "::/0", v4, none),
		"IPv6KeyIsNotIPv4": attempt(connects, "", "::/0", v4, none),
		"Wrong": attempt(fails, v4, net4, v4, func(k TCPKey) []TCPKey {
			k.Secret = "open barley"
			return same(k)
		}),
	}
	if !key.MD5 {
		cases["WrongID"] = attempt(fails, v4, net4, v4, func(k TCPKey) []TCPKey {
			k.SendID++
			return same(k)
		})
	}
	return cases
}

func TestBadTCPOptions(t *testing.T) {
	peer := netip.MustParsePrefix("127.0.0.0/8")
	for want, o := range map[string]Options{
		"prefix is missing": {TCPKeys: []TCPKey{{Secret: "hush", MD5: true}}},
		"1 to 80 bytes":     {TCPKeys: []TCPKey{{Peer: peer, Secret: strings.Repeat("hush", 21), MD5: true}}},
		"unknown TCP-AO":    {TCPKeys: []TCPKey{{Peer: peer, Secret: "hush", Algorithm: "rot13"}}},
		"MSS of 5":          {MSS: 5},
	} {
		_, err := Dial(t.Context(), TCP, portOf(newRig(t, TCP).listen(at("127.0.0.1")), "127.0.0.1"), o)
		for _, err := range []error{err, Check(TCP, o)} {
			if wantText(t, err, want); strings.Contains(err.Error(), "hush") {
				t.Errorf("the secret shows in %q", err)
			}
		}
	}
}

func TestMSSGetsPastANarrowPath(t *testing.T) {
	for _, onServer := range []bool{true, false} {
		r := newRig(t, TCP)
		if r.client.MSS = 560; onServer {
			r.server.MSS, r.client.MSS = 560, 0
		}
		r.cable().Drop(func(packet []byte) bool { return len(packet) > 600 })
		server, client := r.pair()
		pass(t, server, client, noise(20_000))
		pass(t, client, server, noise(20_000))
	}
}

func TestIdleTCPConnIsSmall(t *testing.T) {
	const pairs = 200
	l := newRig(t, TCP).listen(at("127.0.0.1"))
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, goroutines := heap(), runtime.NumGoroutine()
	for range pairs {
		client, err := Dial(t.Context(), TCP, []netip.AddrPort{l.Addr()}, Options{})
		check(t, err)
		server, err := l.Accept()
		check(t, err)
		defer client.Close()
		defer server.Close()
	}
	each, more := (heap()-before)/(2*pairs), runtime.NumGoroutine()-goroutines
	if t.Logf("%d bytes a Conn, %d more goroutines", each, more); each > 1024 || more > pairs/10 {
		t.Fail()
	}
}

func TestClosedTCPConnGivesUpItsSocket(t *testing.T) {
	t.Parallel()
	server, _ := newRig(t, TCP).pair() // The client never closes.
	server.Close()
	for deadline := time.Now().Add(patience); server.(*tcpConn).raw.Control(func(uintptr) {}) == nil; time.Sleep(linger / 20) {
		if time.Now().After(deadline) {
			t.Fatal("the socket is still open")
		}
	}
}

func TestListenErrorsGiveAdvice(t *testing.T) {
	wantText(t, listenError("tcp", at("127.0.0.1"), unix.EACCES), "CAP_NET_BIND_SERVICE")
	r := newRig(t, TCP)
	r.cable()
	r.serverHost.Do(func() {
		_, err := Listen(TCP, at("192.0.2.2"), Options{})
		wantText(t, err, "an interface of this host")
	})
}
