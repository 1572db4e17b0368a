// Package admintest runs a real server and real ETRs on loopback, for the tests
// of the admin interface and of the commands that use it.
package admintest

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// Secret is every key in Config.
const Secret = "k3y-n0t-f0r-0utput"

// Config has the site "campus", with 10.0.0.0/8 in instances 0 and 7 and with
// 2001:db8::/32, the strict site "lab", and a static mapping.
func Config() server.Config {
	const anyPort = "127.0.0.1:0"
	keys := []server.Key{{Secret: Secret}}
	open := func(prefix string) server.SitePrefix {
		return server.SitePrefix{Prefix: wire.MustParseEID(prefix), MoreSpecifics: true}
	}
	return server.Config{
		Listen: server.Listen{UDP: []string{anyPort}, TCP: []string{anyPort}},
		Admin:  server.Admin{Listen: anyPort},
		PubSub: server.PubSub{Key: keys[0]},
		Sites: []server.Site{
			{Name: "campus", Keys: keys, Prefixes: []server.SitePrefix{open("10.0.0.0/8"), open("[7]10.0.0.0/8"), open("2001:db8::/32")}},
			{
				Name: "lab", Keys: keys, Prefixes: []server.SitePrefix{{Prefix: wire.MustParseEID("172.16.0.0/24")}},
				AllowedLocators: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
			},
		},
		Static: []server.StaticMapping{{
			Prefix:   wire.MustParseEID("203.0.113.0/24"),
			Locators: []server.StaticLocator{{Address: netip.MustParseAddr("192.0.2.254"), Priority: 1, Weight: 100}},
		}},
	}
}

// Fabric is a server that runs until its test ends.
type Fabric struct {
	server.Addrs
	// Stop ends the server early, and waits for it.
	Stop func()
	t    testing.TB
}

func background(t testing.TB, run func(context.Context) error, ready <-chan struct{}) (stop func()) {
	t.Helper()
	stop, done := testenv.Run(t, run)
	if ready != nil {
		select {
		case <-ready:
		case <-done:
			t.FailNow()
		}
	}
	return stop
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Start returns once the server is ready.
func Start(t testing.TB, config server.Config) *Fabric {
	t.Helper()
	s, err := server.New(config)
	must(t, err)
	stop := background(t, s.Run, s.Ready())
	return &Fabric{s.Addrs(), stop, t}
}

// ID returns the xTR-ID of router n.
func ID(n byte) wire.XTRID { return wire.XTRID{15: n} }

// ETR runs router n, whose locator is 192.0.2.n, and returns once it has a
// session and an answer for each of eids, of which it needs one to authenticate.
func (f *Fabric) ETR(n byte, eids ...string) *xtr.ETR {
	f.t.Helper()
	etr := f.RunETR(xtr.ETRConfig{XTRID: ID(n), RLOCs: []xtr.RLOC{{Addr: netip.AddrFrom4([4]byte{192, 0, 2, n}), Priority: 1, Weight: 100}}})
	f.Add(etr, eids...)
	return etr
}

// RunETR completes config with the server and its key, and runs that ETR.
func (f *Fabric) RunETR(config xtr.ETRConfig) *xtr.ETR {
	f.t.Helper()
	config.Servers, config.Key.Secret = f.UDP, Secret
	etr, err := xtr.NewETR(config)
	must(f.t, err)
	background(f.t, etr.Run, etr.Ready())
	return etr
}

// Add gives an ETR hosts, and waits for the server's answers.
func (f *Fabric) Add(etr *xtr.ETR, eids ...string) {
	f.t.Helper()
	for _, eid := range eids {
		must(f.t, etr.Add(wire.MustParseEID(eid)))
	}
	Eventually(f.t, "the server's answers", func() bool {
		s := etr.Status().Servers[0]
		return s.State == xtr.ServerSession && s.Pending+s.AckWait == 0
	})
}

// Subscribe runs subscriber n, and returns once it is confirmed.
func (f *Fabric) Subscribe(n byte, prefixes ...string) {
	f.t.Helper()
	s, err := xtr.NewSubscriber(xtr.SubscriberConfig{Servers: f.UDP, Key: xtr.Key{Secret: Secret}, XTRID: ID(n)})
	must(f.t, err)
	background(f.t, s.Run, nil)
	for _, prefix := range prefixes {
		must(f.t, s.Subscribe(wire.MustParseEID(prefix)))
		must(f.t, s.Wait(f.t.Context(), wire.MustParseEID(prefix)))
	}
}

// Register sends one Map-Register without the r bit, from router n.
func (f *Fabric) Register(n, keyID byte, secret, eid, rloc string) {
	f.t.Helper()
	var m wire.MapRegister
	m.Proxy, m.Auth.KeyID, m.Identity.XTRID, m.HasIdentity = true, keyID, ID(n), true
	m.Records = []wire.Record{{
		Prefix: wire.Prefix{EID: wire.MustParseEID(eid)}, TTL: 10,
		Locators: wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(netip.MustParseAddr(rloc)), Priority: 1, Reachable: true}),
	}}
	conn, err := net.Dial("udp", f.UDP[0].String())
	must(f.t, err)
	defer conn.Close()
	_, err = conn.Write(m.Append(nil, wire.NewKey([]byte(secret))))
	must(f.t, err)
}

// Eventually waits for something that nothing signals.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
