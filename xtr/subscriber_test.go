package xtr_test

import (
	"context"
	"errors"
	"iter"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

var fabricPrefix = wire.MustParseEID("10.0.0.0/8")

// fabric is a real server on loopback, and a socket that registers with it.
type fabric struct {
	*testing.T
	ctx    context.Context
	server netip.AddrPort
	etr    *net.UDPConn
}

// background runs f until the test ends or stop is called.
func background(t *testing.T, f func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- f(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func startFabric(t *testing.T, change ...func(*server.Config)) *fabric {
	config := server.Config{
		Listen: server.Listen{UDP: []string{"127.0.0.1:0"}},
		Sites: []server.Site{{
			Name: "campus", Keys: []server.Key{{Secret: "site"}},
			Prefixes: []server.SitePrefix{{Prefix: fabricPrefix, MoreSpecifics: true}},
		}},
		PubSub:  server.PubSub{Key: server.Key{Secret: "pub5ub"}},
		LISPSec: server.LISPSec{Keys: []server.Key{{ID: 1, Secret: "wrap"}}},
	}
	for _, f := range change {
		f(&config)
	}
	s, err := server.New(config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	background(t, s.Run)
	select {
	case <-s.Ready():
	case <-ctx.Done():
		t.Fatal("the server did not start")
	}
	return &fabric{t, ctx, s.Addrs().UDP[0], bareSocket(t)}
}

func bareSocket(t *testing.T) *net.UDPConn {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err == nil {
		t.Cleanup(func() { conn.Close() })
		err = conn.SetDeadline(time.Now().Add(2 * time.Minute))
	}
	if err != nil {
		t.Fatal(err)
	}
	return conn
}

func addrOfSocket(conn *net.UDPConn) netip.AddrPort {
	return conn.LocalAddr().(*net.UDPAddr).AddrPort()
}

// register maps EIDs to an RLOC or, with none, withdraws them.
func (f *fabric) register(rloc string, eids ...wire.EID) {
	f.Helper()
	for batch := range slices.Chunk(eids, 200) {
		m := wire.MapRegister{Proxy: true, WantNotify: true}
		for _, eid := range batch {
			record := wire.Record{Prefix: wire.Prefix{EID: eid}}
			if rloc != "" {
				record.TTL = 60
				record.Locators = record.Locators.Append(wire.Locator{Addr: wire.IPAddr(netip.MustParseAddr(rloc)), Priority: 1, Reachable: true})
			}
			m.Records = append(m.Records, record)
		}
		datagram := m.Append(nil, wire.NewKey([]byte("site")))
		if _, err := f.etr.WriteToUDPAddrPort(datagram, f.server); err != nil {
			f.Fatal(err)
		}
		if _, err := f.etr.Read(datagram); err != nil {
			f.Fatal(err)
		}
	}
}

func (f *fabric) subscribe(config xtr.SubscriberConfig, eid wire.EID) (s *xtr.Subscriber, stop func()) {
	f.Helper()
	if config.Servers == nil {
		config.Servers = []netip.AddrPort{f.server}
	}
	s, err := xtr.NewSubscriber(config)
	if err != nil {
		f.Fatal(err)
	}
	stop = background(f.T, s.Run)
	if err := s.Subscribe(eid); err != nil {
		f.Fatal(err)
	}
	return s, stop
}

func fabricHosts(n int) (hosts []wire.EID) {
	for addr := netip.MustParseAddr("10.0.0.1"); len(hosts) < n; addr = addr.Next() {
		hosts = append(hosts, wire.IPEID(0, netip.PrefixFrom(addr, 32)))
	}
	return hosts
}

func placeOf(m *xtr.Mapping) string {
	if m == nil || len(m.Locators) == 0 {
		return "nowhere"
	}
	return m.Locators[0].Address
}

func TestSubscriberFollowsAHost(t *testing.T) {
	for name, config := range map[string]xtr.SubscriberConfig{
		"shared key": {Key: xtr.Key{Secret: "pub5ub"}},
		"LISP-SEC":   {Key: xtr.Key{ID: 1, Secret: "wrap"}, LISPSec: true},
	} {
		t.Run(name, func(t *testing.T) {
			f := startFabric(t, func(c *server.Config) { c.Limits.Subscriptions = 1 })
			host := fabricHosts(1)[0]
			f.register("192.0.2.1", host)
			s, stop := f.subscribe(config, host)
			if err := s.Wait(f.ctx, host); err != nil {
				t.Fatal(err)
			}
			next, done := iter.Pull(s.Changes(f.ctx))
			defer done()
			var moves []string
			for _, rloc := range []string{"192.0.2.2", "", "192.0.2.3", "192.0.2.3"} {
				change, _ := next()
				moves = append(moves, placeOf(change.Before)+" to "+placeOf(change.After))
				f.register(rloc, host)
			}
			if got := strings.Join(moves, ", "); got != "nowhere to 192.0.2.1, 192.0.2.1 to 192.0.2.2, 192.0.2.2 to nowhere, nowhere to 192.0.2.3" {
				t.Error(got)
			}
			stop()
			if m, ok := s.Lookup(host); !ok || placeOf(&m) != "192.0.2.3" {
				t.Errorf("cached: %+v", m)
			}
			if change, more := next(); more {
				t.Errorf("after the end: %+v", change)
			}

			// The server has room for one subscription, so the first has left.
			second, _ := f.subscribe(config, host)
			f.await(func() bool { return second.Wait(f.ctx, host) == nil })
		})
	}
}

func TestSubscriberDoesNotWaitForItsReader(t *testing.T) {
	f := startFabric(t)
	hosts := fabricHosts(20_000)
	f.register("192.0.2.1", hosts...)
	s, _ := f.subscribe(xtr.SubscriberConfig{Key: xtr.Key{Secret: "pub5ub"}}, fabricPrefix)
	f.await(func() bool { return s.Len() == len(hosts) })
	f.register("192.0.2.2", hosts...)
	f.register("", hosts[:100]...)
	f.register("192.0.2.3", hosts[100:]...)
	f.await(func() bool {
		cached := slices.Collect(s.All())
		return len(cached) == len(hosts)-100 && !slices.ContainsFunc(cached, func(m xtr.Mapping) bool { return placeOf(&m) != "192.0.2.3" })
	})

	places, changes, settled := map[wire.EID]string{}, 0, 0
	for change := range s.Changes(f.ctx) {
		if before, known := places[change.EID]; known != (change.Before != nil) || known && before != placeOf(change.Before) {
			t.Fatalf("%s was at %q, and the change is from %s", change.EID, before, placeOf(change.Before))
		}
		places[change.EID] = placeOf(change.After)
		if changes++; change.After == nil || places[change.EID] == "192.0.2.3" {
			settled++
		}
		if settled == len(hosts) {
			break
		}
	}
	if settled != len(hosts) || changes > 16384+len(hosts) {
		t.Errorf("%d changes, of which %d were final", changes, settled)
	}
}

func (f *fabric) await(done func() bool) {
	f.Helper()
	for !done() {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-f.ctx.Done():
			f.Fatal("waited in vain")
		}
	}
}

func TestSubscriberSaysWhyItFails(t *testing.T) {
	for want, config := range map[error]xtr.SubscriberConfig{
		xtr.ErrWrongKey: {Key: xtr.Key{Secret: "typo"}},
		xtr.ErrRefused:  {Key: xtr.Key{Secret: "pub5ub"}, XTRID: wire.XTRID{13}},
		xtr.ErrNoAnswer: {Key: xtr.Key{Secret: "pub5ub"}, Servers: []netip.AddrPort{addrOfSocket(bareSocket(t))}},
	} {
		t.Run(want.Error(), func(t *testing.T) {
			t.Parallel()
			f := startFabric(t, func(c *server.Config) { c.PubSub.Deny = []wire.XTRID{{13}} })
			s, _ := f.subscribe(config, fabricPrefix)
			if err := s.Wait(f.ctx, fabricPrefix); !errors.Is(err, want) || strings.Contains(err.Error(), config.Key.Secret) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestSubscriberConfigIsChecked(t *testing.T) {
	servers, key := []netip.AddrPort{addrOfSocket(bareSocket(t))}, xtr.Key{Secret: "pub5ub"}
	for want, config := range map[string]xtr.SubscriberConfig{
		"needs a server": {Key: key},
		"has no secret":  {Servers: servers},
		"not an address": {Servers: []netip.AddrPort{{}}, Key: key},
		"another family": {Servers: servers, Key: key, Source: netip.IPv6Loopback()},
		"too often":      {Servers: servers, Key: key, Renew: time.Millisecond},
		"in use":         {Servers: servers, Key: key, Port: servers[0].Port()},
	} {
		if _, err := xtr.NewSubscriber(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
