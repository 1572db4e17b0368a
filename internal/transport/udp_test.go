package transport

import (
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/internal/testenv/netns"
)

func needIPv6(t testing.TB) {
	t.Helper()
	c, err := net.ListenPacket("udp6", "[::1]:0")
	if err != nil {
		testenv.Missing(t, "IPv6 on loopback")
	}
	c.Close()
}

func needLinux(t testing.TB) {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux does this")
	}
}

// socket is a UDP socket with either the native or the portable system calls.
type socket struct {
	*UDP
	*Reader
	*Writer
}

// openSocket binds to addr, or to the dual-stack wildcard if that is empty.
func openSocket(t testing.TB, addr string, portable bool) socket {
	t.Helper()
	local, _ := netip.ParseAddr(addr)
	group, err := ListenUDP(netip.AddrPortFrom(local, 0), 1)
	check(t, err)
	u := group[0]
	t.Cleanup(func() { u.Close() })
	check(t, u.SetReadDeadline(time.Now().Add(patience)))
	if portable {
		return socket{u, u.newReader(newPortableReceiver(u, 32)), u.newWriter(portableSender{u})}
	}
	return socket{u, u.NewReader(32), u.NewWriter(32)}
}

func (s socket) send(t testing.TB, batch ...Datagram) {
	t.Helper()
	if failed := s.Write(batch); failed != 0 {
		t.Fatalf("%d datagrams failed", failed)
	}
}

func (s socket) take(t testing.TB, count int) (all []Datagram) {
	t.Helper()
	for len(all) < count {
		batch, err := s.Read()
		check(t, err)
		for _, d := range batch {
			all = append(all, Datagram{append([]byte{}, d.Data...), d.Remote, d.Local})
		}
	}
	return all
}

func bothWays(t *testing.T, test func(t *testing.T, portable bool)) {
	t.Run("native", func(t *testing.T) { test(t, false) })
	t.Run("portable", func(t *testing.T) { test(t, true) })
}

func TestUDPAnswersFromTheAddressAsked(t *testing.T) {
	needLinux(t) // Elsewhere loopback has only one IPv4 address.
	needIPv6(t)
	bothWays(t, func(t *testing.T, portable bool) {
		for _, test := range []struct{ bound, asked, client string }{
			{"127.0.0.2", "127.0.0.2", "127.0.0.1"},
			{"0.0.0.0", "127.0.0.2", "127.0.0.1"},
			{"", "127.0.0.2", "127.0.0.1"},
			{"", "::1", "::1"},
			{"::", "::1", "::1"},
			{"::1", "::1", "::1"},
		} {
			server, client := openSocket(t, test.bound, portable), openSocket(t, test.client, portable)
			asked := netip.AddrPortFrom(netip.MustParseAddr(test.asked), server.Addr().Port())
			for range 2 {
				client.send(t, Datagram{Data: []byte("question"), Remote: asked})
				got := server.take(t, 1)[0]
				if string(got.Data) != "question" || got.Remote != client.Addr() || got.Local != asked.Addr() {
					t.Fatalf("%+v: the server read %+v", test, got)
				}
				server.send(t, got)
				if got = client.take(t, 1)[0]; got.Remote != asked {
					t.Fatalf("%+v: the answer came from %v", test, got.Remote)
				}
			}
		}
	})
}

func TestUDPFamilies(t *testing.T) {
	needIPv6(t)
	bothWays(t, func(t *testing.T, portable bool) {
		v4, v6 := openSocket(t, "127.0.0.1", portable), openSocket(t, "::1", portable)
		for bound, want := range map[string][2]bool{"": {true, true}, "0.0.0.0": {true, false}, "::": {false, true}} {
			s := openSocket(t, bound, portable)
			for i, to := range []socket{v4, v6} {
				otherFamily := []socket{v6, v4}[i].Addr().Addr()
				failed := s.Write([]Datagram{{Data: []byte("x"), Remote: to.Addr(), Local: otherFamily}})
				if reaches := s.Reaches(to.Addr().Addr()); reaches != want[i] || (failed == 0) != want[i] {
					t.Errorf("from %q to %v: reaches %v, failed %d", bound, to.Addr(), reaches, failed)
				} else if reaches {
					to.take(t, 1)
				}
			}
		}
	})
}

func TestUDPWriteSkipsFailures(t *testing.T) {
	bothWays(t, func(t *testing.T, portable bool) {
		from, to := openSocket(t, "127.0.0.1", portable), openSocket(t, "127.0.0.1", portable)
		bad := []Datagram{{}, {Data: make([]byte, 1<<16), Remote: to.Addr()}, {Remote: netip.MustParseAddrPort("[::1]:9")}}
		var batch []Datagram
		for i := range 100 {
			if i%20 == 0 {
				batch = append(batch, bad[i%3], bad[(i+1)%3])
			}
			batch = append(batch, Datagram{Data: []byte(strconv.Itoa(i)), Remote: to.Addr()})
		}
		if failed := from.Write(append(batch, bad[1])); failed != 11 {
			t.Errorf("%d failed, want 11", failed)
		}
		for i, d := range to.take(t, 100) {
			if string(d.Data) != strconv.Itoa(i) {
				t.Fatalf("datagram %d is %q", i, d.Data)
			}
		}
		from.Close()
		if failed := from.Write(batch); failed != len(batch) {
			t.Errorf("%d of %d failed on a closed socket", failed, len(batch))
		}
	})
}

func TestUDPSizes(t *testing.T) {
	bothWays(t, func(t *testing.T, portable bool) {
		s := openSocket(t, "127.0.0.1", portable)
		for size, want := range map[int]int{0: 0, 1: 1, 9216: 9216, 9217: 0} {
			s.send(t, Datagram{Data: make([]byte, size), Remote: s.Addr()})
			if got := s.take(t, 1)[0]; len(got.Data) != want || got.Remote != s.Addr() {
				t.Errorf("sent %d bytes, read %d from %v", size, len(got.Data), got.Remote)
			}
		}
	})
}

func TestUDPPollDeadlineAndClose(t *testing.T) {
	bothWays(t, func(t *testing.T, portable bool) {
		s := openSocket(t, "127.0.0.1", portable)
		read := func() error {
			_, err := s.NewReader(1).Read()
			return err
		}
		blocked := background(read)
		stillBlocked(t, blocked)
		if batch, err := s.Poll(); len(batch) != 0 || err != nil {
			t.Fatalf("Poll beside a blocked Read: %v, %v", batch, err)
		}
		check(t, s.SetReadDeadline(time.Now()))
		wantError(t, outcome(t, blocked), os.ErrDeadlineExceeded)

		s.send(t, Datagram{Data: []byte("x"), Remote: s.Addr()})
		check(t, outcome(t, background(func() error {
			for {
				if batch, err := s.Poll(); len(batch) > 0 || err != nil {
					return err
				}
			}
		})))

		check(t, s.SetReadDeadline(time.Time{}))
		blocked = background(read)
		stillBlocked(t, blocked)
		s.Close()
		wantError(t, outcome(t, blocked), net.ErrClosed)
		_, err := s.Poll()
		wantError(t, err, net.ErrClosed)
	})
}

func TestUDPGroup(t *testing.T) {
	needLinux(t)
	group, err := ListenUDP(at("127.0.0.1")[0], 3)
	check(t, err)
	for _, u := range group {
		defer u.Close()
		check(t, u.SetReadDeadline(time.Now().Add(patience)))
	}
	for _, sockets := range []int{1, 2} {
		_, err = ListenUDP(group[0].Addr(), sockets)
		wantText(t, err, "choose another port")
	}
	for range 100 {
		c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(group[0].Addr()))
		check(t, err)
		_, err = c.Write([]byte("x"))
		check(t, err)
		c.Close()
	}
	for i := range 3 { // Each socket has had its share.
		_, err := group[i].NewReader(1).Read()
		check(t, err)
	}
}

func TestUDPCountsKernelDrops(t *testing.T) {
	needLinux(t)
	s := openSocket(t, "127.0.0.1", false)
	check(t, s.conn.SetReadBuffer(1))
	before := s.Drops()
	for range 100 {
		s.send(t, Datagram{Data: make([]byte, 1000), Remote: s.Addr()})
	}
	if after := s.Drops(); before != 0 || after == 0 || after >= 100 {
		t.Errorf("%d drops before, %d after", before, after)
	}
}

func TestUDPWriteGivesUpOnAFullBuffer(t *testing.T) {
	host := netns.New(t)
	netns.Veth(host, "192.0.2.1/24", netns.New(t), "192.0.2.2/24")
	var s socket
	host.Do(func() { s = openSocket(t, "192.0.2.1", false) })
	check(t, s.conn.SetWriteBuffer(1))
	// Nobody on the link has this address, so datagrams wait for ARP in the socket's buffer.
	batch := slices.Repeat([]Datagram{{Data: make([]byte, 1000), Remote: netip.MustParseAddrPort("192.0.2.3:9")}}, 100)
	if failed := s.Write(batch); failed < 50 || failed == 100 {
		t.Errorf("%d of 100 failed, want all but the first few", failed)
	}
}

// echo bounces a batch off the socket itself.
func echo(t testing.TB, s socket, batch []Datagram) {
	if s.Write(batch) != 0 {
		t.Fatal("a datagram failed")
	}
	for left := len(batch); left > 0; {
		got, err := s.Read()
		if err != nil {
			t.Fatal(err)
		}
		left -= len(got)
	}
}

func echoBatch(s socket) []Datagram {
	loopback := netip.MustParseAddr("127.0.0.1")
	batch := make([]Datagram, 32)
	for i := range batch {
		batch[i] = Datagram{make([]byte, 64), netip.AddrPortFrom(loopback, s.Addr().Port()), loopback}
	}
	return batch
}

func TestUDPDoesNotAllocate(t *testing.T) {
	needLinux(t)
	for _, bound := range []string{"127.0.0.1", "0.0.0.0", ""} {
		s := openSocket(t, bound, false)
		batch := echoBatch(s)
		allocations := testing.AllocsPerRun(100, func() {
			echo(t, s, batch)
			_, _ = s.Poll()
		})
		if allocations != 0 {
			t.Errorf("on %q: %v allocations a batch", bound, allocations)
		}
	}
}

// BenchmarkUDP sends and receives batches of 32.
func BenchmarkUDP(b *testing.B) {
	for _, test := range []struct {
		name, bound string
		portable    bool
	}{{"bound", "127.0.0.1", false}, {"wildcard", "", false}, {"portable", "127.0.0.1", true}} {
		b.Run(test.name, func(b *testing.B) {
			s := openSocket(b, test.bound, test.portable)
			check(b, s.SetReadDeadline(time.Time{}))
			batch := echoBatch(s)
			for b.Loop() {
				echo(b, s, batch)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(batch)), "ns/datagram")
		})
	}
}
