package sim

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/transport"
)

const (
	lifetime = 3 * time.Minute

	wrappingKeyID  = 7
	wrappingSecret = "one-time keys"
)

// server drives a mapserver.Core as package server does, and is its Network.
type server struct {
	*fabric
	addr     netip.AddrPort
	core     *mapserver.Core // nil while it is down
	resolver *mapserver.Resolver
	alarm    alarm
	disk     *disk // nil without a store
	stopping bool

	// The configuration.
	removed              []bool // by index into fabric.ranges
	oldestKey, newestKey int    // generations of the site's key
	pubSubKey            int
	singleNonce          bool
}

func siteSecret(generation int) string { return fmt.Sprint("site key ", generation) }

func (s *server) sharedKey() pubsub.Key {
	return pubsub.Key{Secret: fmt.Sprint("pubsub key ", s.pubSubKey)}
}

func (s *server) config() mapserver.Config {
	campus := registration.Site{Name: "campus"}
	for g := s.oldestKey; g <= s.newestKey; g++ {
		campus.Keys = append(campus.Keys, registration.Key{Secret: siteSecret(g)})
	}
	for i, prefix := range s.ranges {
		if !s.removed[i] {
			campus.Prefixes = append(campus.Prefixes, registration.SitePrefix{Prefix: prefix, MoreSpecifics: true})
		}
	}
	const ample = 1000
	return mapserver.Config{
		Registration: registration.DefaultConfig(campus),
		PubSub: pubsub.Config{
			Key: s.sharedKey(), Retransmit: 3 * time.Second, GiveUp: giveUp, SingleNonce: s.singleNonce,
			Wrapping: []pubsub.Key{{ID: wrappingKeyID, Secret: wrappingSecret}},
			Limits:   pubsub.Limits{Subscriptions: ample, PerXTR: ample, Pending: ample, Rate: ample, Removals: ample},
		},
		OffersSessions: true, AdmissionTime: 30 * time.Second,
		MaxSessions: ample, MaxAdmissions: ample, ReplyRate: ample,
	}
}

func (s *server) start() {
	s.logf("the server starts")
	s.core = mapserver.New(s.now, s.config(), s, s.random, zerolog.Nop())
	s.resolver, s.alarm.ring = s.core.NewResolver(s), s.advance
	if s.stopping = false; s.disk != nil {
		s.disk.load()
	}
	s.core.Follow(s.newReferee())
	s.advance()
}

func (s *server) crash() {
	s.logf("the server is down")
	for _, sub := range s.subscribers {
		sub.noteHearing()
	}
	s.core, s.alarm.at = nil, time.Time{}
	for _, r := range s.routers {
		if r.conn != nil {
			r.conn.die(deadPeer)
		}
	}
}

func (s *server) reload() {
	s.logf("the server reloads: removed %v, site keys %d to %d, PubSub key %d", s.removed, s.oldestKey, s.newestKey, s.pubSubKey)
	if s.core != nil {
		s.core.Reconfigure(s.now, s.config())
		s.advance()
	}
}

func (s *server) advance() { s.set(&s.alarm, s.core.Advance(s.now)) }

func (s *server) receive(from netip.AddrPort, data []byte) {
	d := transport.Datagram{Data: data, Remote: from, Local: s.addr.Addr()}
	if s.core != nil && s.resolver.Answer(s.now, &d) {
		s.core.Control(s.now, &d)
		s.advance()
	}
}

func (s *server) Send(to netip.AddrPort, _ netip.Addr, datagram []byte) { s.sendDown(to, datagram) }
func (s *server) Reaches(netip.Addr) bool                               { return true }
func (s *server) IsOurs(addr netip.AddrPort) bool                       { return addr == s.addr }
