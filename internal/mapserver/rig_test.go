package mapserver

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

var serverAddr = netip.MustParseAddrPort("192.0.2.100:4342")

const (
	siteSecret   = "s3cret"
	pubsubSecret = "pub5ub"
	itrSecret    = "itr"
)

func testConfig() Config {
	return Config{
		Registration: registration.DefaultConfig(registration.Site{
			Name: "campus", Keys: []registration.Key{{Secret: siteSecret}},
			Prefixes: []registration.SitePrefix{{Prefix: wire.MustParseEID("10.0.0.0/8"), MoreSpecifics: true}},
		}),
		PubSub: pubsub.Config{
			Key: pubsub.Key{Secret: pubsubSecret}, Retransmit: 3 * time.Second, GiveUp: 15 * time.Minute,
			Wrapping: []pubsub.Key{{Secret: itrSecret}},
			Limits:   pubsub.Limits{Subscriptions: 100, PerXTR: 100, Pending: 100, Rate: 100, Removals: 100},
		},
		OffersSessions: true, AdmissionTime: 30 * time.Second, MaxSessions: 100, MaxAdmissions: 100, ReplyRate: 1000,
	}
}

// rig is a Core on a virtual clock, which writes down all that leaves it.
type rig struct {
	t        testing.TB
	now      time.Time
	config   Config
	core     *Core
	resolver *Resolver
	routers  map[string]*router
	last     *router // who spoke last
	out      strings.Builder
	later    []func() // what the routers do once the Core has returned
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, now: time.Unix(1_800_000_000, 0), config: testConfig(), routers: map[string]*router{}}
	r.core = New(r.now, r.config, r, rand.New(rand.NewPCG(1, 1)), zerolog.New(r).Level(zerolog.WarnLevel))
	r.resolver = r.core.NewResolver(r)
	return r
}

func (r *rig) printf(format string, args ...any) { fmt.Fprintf(&r.out, format+"\n", args...) }

// Write takes a line of the log.
func (r *rig) Write(line []byte) (int, error) {
	var fields struct{ Reason, Message, ETR, Other string }
	if _ = json.Unmarshal(line, &fields); fields.Reason != "" {
		r.printf("log: %s", fields.Reason)
	} else {
		r.printf("log: %s", strings.TrimSpace(fields.Message+" "+fields.ETR+" "+fields.Other))
	}
	return len(line), nil
}

func (*rig) Reaches(addr netip.Addr) bool    { return addr.Is4() }
func (*rig) IsOurs(addr netip.AddrPort) bool { return addr == serverAddr }

// advance runs the Core's timers up to a time, and the routers' reactions.
func (r *rig) advance(until time.Time) {
	for {
		next := r.core.Advance(r.now)
		switch {
		case len(r.later) > 0:
			react := r.later[0]
			r.later = r.later[1:]
			react()
		case next.IsZero() || next.After(until):
			r.now = until
			return
		case next.After(r.now):
			r.now = next
		}
	}
}

func (r *rig) deliver(from netip.AddrPort, data []byte) {
	if d := (&transport.Datagram{Data: data, Remote: from, Local: serverAddr.Addr()}); r.resolver.Answer(r.now, d) {
		r.core.Control(r.now, d)
	}
	r.resolver.Flush()
}

// router is a peer. A is at 192.0.2.1 with xTR-ID 1, B at 192.0.2.2, and so on.
type router struct {
	*rig
	name     string
	addr     netip.AddrPort
	identity wire.Identity
	session  *Session
	nonce    uint64
	notice   []byte // the last Map-Notify that it was sent
	otk      wire.OTK
}

func (r *rig) router(name string) *router {
	if r.routers[name] == nil {
		n := name[0] - 'A' + 1
		r.routers[name] = &router{
			rig: r, name: name, identity: wire.Identity{XTRID: wire.XTRID{15: n}},
			addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, n}), 5000+uint16(n)),
		}
	}
	return r.routers[name]
}

func describe(records ...wire.Record) string {
	var texts []string
	for _, r := range records {
		text := r.String()
		if r.Form&wire.EUI48 != 0 {
			text += " (AFI 16389)"
		}
		if text += fmt.Sprintf(" ttl=%d ", r.TTL); len(r.Locators) == 0 {
			text += r.Action.String()
		}
		texts = append(texts, text+strings.Join(r.Locators.Strings(), ","))
	}
	return strings.Join(texts, "; ")
}

// Send describes a datagram from the Core.
func (r *rig) Send(to netip.AddrPort, _ netip.Addr, data []byte) {
	if len(data) > 1232 {
		r.t.Errorf("a datagram of %d bytes could fragment", len(data))
	}
	name, peer := to.String(), r.last
	for _, candidate := range r.routers {
		if candidate.addr == to {
			name, peer = candidate.name, candidate
		}
	}
	var (
		reply  wire.MapReply
		notify wire.MapNotify
		ecm    wire.ECM
	)
	switch {
	case reply.Parse(data) == nil:
		r.printf("%s <- reply%s %s", name, word(reply.Verify(peer.otk) == nil, "signed"), describe(reply.Records...))
	case ecm.Parse(data) == nil:
		r.printf("%s <- forwarded request of %s for %s%s", name, ecm.Source, ecm.Destination, word(len(ecm.Security.Authorization) > 0, "with MS-OTK"))
	case notify.Parse(data) != nil:
		r.t.Errorf("cannot parse %x", data)
	case notify.Verify(wire.NewKey([]byte(pubsubSecret))):
		r.printf("%s <- publication %s", name, describe(notify.Records...))
		notify.Ack = true
		ack := notify.Append(nil, wire.NewKey([]byte(pubsubSecret)))
		r.later = append(r.later, func() { r.deliver(to, ack) })
	default:
		peer.notice = append([]byte(nil), data...)
		r.printf("%s <- map-notify%s%s%s %s", name, word(notify.Nonce != peer.nonce, "unsolicited"), word(notify.Reliable, "r"),
			word(notify.Auth != wire.Auth{Algorithm: 2, Length: 32}, fmt.Sprintf("auth=%d/%d/%d", notify.Auth.KeyID, notify.Auth.Algorithm, notify.Auth.Length)),
			describe(notify.Records...))
	}
}

func word(when bool, text string) string {
	if when {
		return " " + text
	}
	return ""
}

// link is one connection of a router.
type link struct {
	*router
	session *Session
}

func (*link) Stats() session.Stats { return session.Stats{} }
func (*link) RTT() time.Duration   { return 0 }

func (l *link) Close(cause error) {
	l.printf("%s <- closed: %v", l.name, cause)
	l.later = append(l.later, func() { l.core.Disconnect(l.now, l.session, cause) })
}

// Send describes a frame from the Core.
func (l *link) Send(t wire.FrameType, data []byte) {
	var (
		ack          wire.Prefix
		rejection    wire.Rejection
		refresh      wire.Refresh
		notification wire.MappingNotification
	)
	switch {
	case t == wire.FrameAck && ack.Parse(data) == nil:
		l.printf("%s <- ack %s", l.name, &ack)
	case t == wire.FrameRejection && rejection.Parse(data) == nil:
		l.printf("%s <- rejection %d %s", l.name, rejection.Reason, &rejection.Prefix)
	case t == wire.FrameRefresh && refresh.Parse(data) == nil:
		l.printf("%s <- refresh scope=%d%s%s", l.name, refresh.Scope, word(refresh.RejectedOnly, "rejected-only"), word(refresh.Scope > 0, refresh.EID.String()))
	case t == wire.FrameMappingNotification && notification.Parse(data) == nil:
		l.printf("%s <- mapping %s by %c", l.name, describe(notification.Record), '@'+notification.Identity.XTRID[15])
	default:
		l.t.Errorf("cannot parse frame %d: %x", t, data)
	}
}
