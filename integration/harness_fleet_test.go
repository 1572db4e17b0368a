package integration

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/internal/testenv/netns"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// allHosts covers every hostNumber, and none of the bystander's hosts.
const allHosts = "10.128.0.0/9"

func hostNumber(n int) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 128 + byte(n>>16), byte(n >> 8), byte(n)}), 32))
}

// locatorOf and loopbackOf give each of many ETRs addresses of its own.
func locatorOf(n int) netip.Addr  { return netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}) }
func loopbackOf(n int) netip.Addr { return netip.AddrFrom4([4]byte{127, 1, byte(n >> 8), byte(n)}) }

// embeddedETR runs ETR number n in the test's process.
func (s *mapServer) embeddedETR(n int, transport xtr.Transport, hosts ...wire.EID) *xtr.ETR {
	s.t.Helper()
	config := xtr.ETRConfig{
		Servers: []netip.AddrPort{s.udp}, Key: xtr.Key{Secret: siteSecret}, Transport: transport,
		RLOCs: []xtr.RLOC{{Addr: locatorOf(n), Priority: 1, Weight: 100}}, Source: []netip.Addr{loopbackOf(n)},
		XTRID: wire.XTRID{0: 1, 14: byte(n >> 8), 15: byte(n)},
	}
	if transport == xtr.QUIC {
		config.Session = xtr.SessionOptions{Port: s.quic.Port(), QUIC: xtr.QUICTrust{Insecure: true}}
	}
	etr, err := xtr.NewETR(config)
	if err == nil {
		err = etr.AddAll(hosts)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	testenv.Run(s.t, etr.Run)
	return etr
}

// cache is a running subscriber.
type cache struct {
	*xtr.Subscriber
	stop func()
}

func (s *mapServer) subscribe(prefix string) cache {
	s.t.Helper()
	c := newCache(s.t, s.udp, netip.Addr{})
	c.follow(s.t, prefix)
	return c
}

func newCache(t testing.TB, server netip.AddrPort, source netip.Addr) cache {
	t.Helper()
	subscriber, err := xtr.NewSubscriber(xtr.SubscriberConfig{Servers: []netip.AddrPort{server}, Key: xtr.Key{Secret: pubsubSecret}, Source: source})
	if err != nil {
		t.Fatal(err)
	}
	stop, _ := testenv.Run(t, subscriber.Run)
	return cache{subscriber, stop}
}

func (c cache) follow(t testing.TB, prefix string) {
	t.Helper()
	eid := wire.MustParseEID(prefix)
	if err := c.Subscribe(eid); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	eventually(t, func() error { return c.Wait(ctx, eid) })
}

func (c cache) has(host, rloc string) error {
	if m, _ := c.Lookup(wire.MustParseEID(host)); len(m.Locators) != 1 || m.Locators[0].Address != rloc {
		return fmt.Errorf("the subscriber has %s at %v, want %s", host, m.Locators, rloc)
	}
	return nil
}

// placement says at which ETR each host really is, by their numbers.
type placement map[int]int

// inCache checks that a subscriber has these hosts and no others.
func (p placement) inCache(c cache) error {
	if c.Len() != len(p) {
		return fmt.Errorf("the subscriber has %d prefixes, want %d", c.Len(), len(p))
	}
	for host, etr := range p {
		if err := c.has(hostNumber(host).String(), locatorOf(etr).String()); err != nil {
			return err
		}
	}
	return nil
}

// inTable checks the same of the server, by asking it for every host.
func (p placement) inTable(r *router) error {
	if err := r.server.equals(len(p), "prefixes")(); err != nil {
		return err
	}
	for host, etr := range p {
		eid := hostNumber(host).String()
		if got := r.resolve(eid); got != eid+" "+locatorOf(etr).String() {
			return fmt.Errorf("%s resolves to %s, want %s", eid, got, locatorOf(etr))
		}
	}
	return nil
}

// registrations returns the frames that register count hosts, from first on.
func (r *router) registrations(first, count int) (frames []byte) {
	m := r.mapRegister(1440, allHosts)
	m.WantNotify = false
	for n := range count {
		m.Records[0].EID = hostNumber(first + n)
		frames = append(frames, r.registration(m)...)
	}
	return frames
}

// discard reads the session from now on, and keeps nothing.
func (r *router) discard() {
	_ = r.tcp.SetReadDeadline(time.Time{})
	go func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }(r.tcp)
}

// post runs an action under /api/v1/, and returns the status.
func (s *mapServer) post(action string) int {
	s.t.Helper()
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true, DialContext: s.dialHTTP}}
	response, err := client.Post("http://"+s.admin.String()+"/api/v1/"+action, "", nil)
	if err != nil {
		s.t.Fatal(err)
	}
	response.Body.Close()
	return response.StatusCode
}

// remote is a server at 192.0.2.1, and a host at 192.0.2.2 for its routers.
type remote struct {
	*mapServer
	near, far *netns.Host
	// local asks from the server's own loopback, whatever happens to the link.
	local *router
}

const remoteServer = "192.0.2.1:4342"

// serveRemote takes two hosts that are already joined.
func serveRemote(t testing.TB, near, far *netns.Host, config string) *remote {
	t.Helper()
	s := serveWith(t, near.Command, "listen: {udp: [127.0.0.1:0, "+remoteServer+"], tcp: 192.0.2.1, quic: 192.0.2.1}\n"+config)
	s.dialHTTP = func(_ context.Context, network, address string) (conn net.Conn, err error) {
		near.Do(func() { conn, err = net.Dial(network, address) })
		return conn, err
	}
	r := &remote{mapServer: s, near: near, far: far}
	near.Do(func() { r.local = s.router(1) })
	return r
}

func serveOverVeth(t testing.TB, config string) *remote {
	t.Helper()
	near, far := netns.New(t), netns.New(t)
	netns.Veth(near, "192.0.2.1/24", far, "192.0.2.2/24")
	return serveRemote(t, near, far, config)
}

// farETR starts `lispms etr` number n across the link.
func (r *remote) farETR(n int, transport string, args ...string) *process {
	r.t.Helper()
	args = append(args, "--server", remoteServer, "--key", siteSecret, "--rloc", locatorOf(n).String(), "--transport", transport)
	if transport == "quic" {
		args = append(args, "--quic-insecure")
	}
	return startCommand(r.t, r.far.Command(binary, append([]string{"etr"}, args...)...))
}
