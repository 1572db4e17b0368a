package demo

import (
	"context"
	"fmt"
	"net/netip"
	"strings"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

const (
	siteSecret   = "demo-site"
	pubsubSecret = "demo-pubsub"
	sitePrefix   = "10.0.0.0/8"
	hostsPerEdge = 1000
)

// fabric is the running parts, and where each host really is.
type fabric struct {
	addrs  server.Addrs
	edges  []*edge
	border *xtr.Subscriber
	hosts  []host
}

type host struct {
	eid wire.EID
	at  *edge
}

type edge struct {
	*xtr.ETR
	name      string
	transport xtr.Transport
	rloc      netip.Addr
	told      chan wire.EID // hosts that have moved away
}

func (e *edge) String() string {
	return fmt.Sprintf("%s (%s, %s)", e.name, strings.ToUpper(e.transport.String()), e.rloc)
}

func (f *fabric) startServer(ctx context.Context, group *errgroup.Group, log zerolog.Logger) error {
	anyPort := []string{"127.0.0.1:0"}
	config := server.Config{
		Listen: server.Listen{UDP: anyPort, TCP: anyPort, QUIC: anyPort},
		Admin:  server.Admin{Listen: anyPort[0]},
		Sites: []server.Site{{
			Name: "campus", Keys: []server.Key{{Secret: siteSecret}},
			Prefixes: []server.SitePrefix{{Prefix: wire.MustParseEID(sitePrefix), MoreSpecifics: true}},
		}},
		PubSub: server.PubSub{Key: server.Key{Secret: pubsubSecret}},
		Logger: log,
	}
	if transport.Check(transport.SCTP, transport.Options{}) == nil {
		config.Listen.SCTP = anyPort
	}
	s, err := server.New(config)
	if err != nil {
		return err
	}
	group.Go(func() error { return s.Run(ctx) })
	select {
	case <-s.Ready():
		f.addrs = s.Addrs()
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// addEdge starts an ETR with hosts of its own.
func (f *fabric) addEdge(ctx context.Context, group *errgroup.Group, kind xtr.Transport, session xtr.SessionOptions) error {
	n := byte(len(f.edges) + 1)
	e := &edge{name: fmt.Sprintf("edge-%d", n), transport: kind, rloc: netip.AddrFrom4([4]byte{192, 0, 2, n}), told: make(chan wire.EID, 1)}
	var err error
	e.ETR, err = xtr.NewETR(xtr.ETRConfig{
		Servers: f.addrs.UDP, Key: xtr.Key{Secret: siteSecret}, Transport: kind, Session: session,
		RLOCs: []xtr.RLOC{{Addr: e.rloc, Priority: 1, Weight: 100}},
		OnEvent: func(event xtr.ETREvent) {
			if event.Kind == xtr.ETRMoved {
				select {
				case e.told <- event.EID:
				default: // The demo waits for each move, so this is someone else's.
				}
			}
		},
	})
	if err != nil {
		return err
	}
	var eids []wire.EID
	for i := range hostsPerEdge {
		eids = append(eids, wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, n, byte(i / 250), byte(i%250 + 1)}), 32)))
		f.hosts = append(f.hosts, host{eids[i], e})
	}
	// Before Run, or "has stopped" could hide why that failed.
	if err := e.AddAll(eids); err != nil {
		return err
	}
	f.edges = append(f.edges, e)
	group.Go(func() error { return e.Run(ctx) })
	return nil
}

func (f *fabric) startEdges(ctx context.Context, group *errgroup.Group) error {
	type plan struct {
		kind    xtr.Transport
		session xtr.SessionOptions
	}
	plans := []plan{
		{kind: xtr.TCP},
		{kind: xtr.UDP},
		{xtr.QUIC, xtr.SessionOptions{Port: f.addrs.QUIC[0].Port(), QUIC: xtr.QUICTrust{Fingerprints: []string{f.addrs.QUICFingerprint}}}},
		{kind: xtr.TCP},
	}
	for _, addr := range f.addrs.SCTP {
		plans = append(plans, plan{xtr.SCTP, xtr.SessionOptions{Port: addr.Port()}})
	}
	for _, p := range plans {
		if err := f.addEdge(ctx, group, p.kind, p.session); err != nil {
			return err
		}
	}
	return nil
}

func (f *fabric) startBorder(ctx context.Context, group *errgroup.Group, log zerolog.Logger) (err error) {
	f.border, err = xtr.NewSubscriber(xtr.SubscriberConfig{Servers: f.addrs.UDP, Key: xtr.Key{Secret: pubsubSecret}, Logger: log})
	if err != nil {
		return err
	}
	group.Go(func() error { return f.border.Run(ctx) })
	return f.border.Subscribe(wire.MustParseEID(sitePrefix))
}

func (h host) isAt(m *xtr.Mapping) bool {
	return m != nil && m.EID == h.eid && len(m.Locators) == 1 && m.Locators[0].Address == h.at.rloc.String()
}

// borderAgrees reports whether the subscriber has every host where it really is.
func (f *fabric) borderAgrees() bool {
	for _, h := range f.hosts {
		if m, _ := f.border.Lookup(h.eid); !h.isAt(&m) {
			return false
		}
	}
	return true
}
