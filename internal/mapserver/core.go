// Package mapserver joins the table, the publisher and the admissions into one
// Map-Server without I/O: datagrams, connections and frames go in with the time,
// and datagrams, frames and the next deadline come out. Package server runs it on
// sockets, and the simulation on a virtual network.
//
// A Core is single-threaded, except that Resolvers and the methods that say so
// only read, and may run together.
package mapserver

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/wire"
)

// Config is everything that a reload can change.
type Config struct {
	Registration registration.Config
	PubSub       pubsub.Config // whose Wrapping keys open every LISP-SEC request

	// OffersSessions says that some reliable transport is listening.
	OffersSessions     bool
	AdmitAuthenticated bool
	AdmissionTime      time.Duration
	MTU                int

	MaxSessions, MaxAdmissions, ReplyRate int
	// MaxSockets, unless zero, bounds the sessions that hold a file descriptor.
	MaxSockets int
	// QueuedBytes, unless zero, is the backlog at which a Link ends its session.
	QueuedBytes int
}

// Network is the Core's view of the UDP sockets.
type Network interface {
	registration.Network
	// Reaches reports whether some socket has the family of addr.
	Reaches(addr netip.Addr) bool
	// IsOurs reports whether a datagram to addr would come back to this server.
	IsOurs(addr netip.AddrPort) bool
}

// Guard is how other goroutines reach a running Core. Both methods hold a lock
// that Map-Requests wait for, so f must be brief: long jobs go in slices.
type Guard interface {
	// Read runs f beside other readers.
	Read(f func())
	// Update runs f alone, and then Advance.
	Update(f func(now time.Time))
}

// Follower reads the journal. Advance is called after every slice of changes,
// under the same lock, and returns when it next needs to be, as Core.Advance does.
type Follower interface {
	Advance(now time.Time) time.Time
}

// Core is one Map-Server.
type Core struct {
	Table     *registration.Table
	Publisher *pubsub.Publisher

	config     Config
	wrapping   map[uint8]wrappingKey // by ID
	network    Network
	log        *logbook
	followers  []Follower
	admissions *session.Admissions
	withoutR   map[netip.Addr]time.Time // who authenticated without the r bit, until when
	sessions   sessionList
	replyLimit *replyLimiter
	counts     counters
	refusals   refusalLog
	pace       pace

	// Scratch space for Control.
	register wire.MapRegister
	parsed   readAhead
	notify   wire.MapNotify
	resolver *Resolver
}

// wrappingKey is a LISP-SEC key, ready for use.
type wrappingKey struct {
	configured pubsub.Key
	secret     *wire.Key
}

func wrappingKeys(configured []pubsub.Key) map[uint8]wrappingKey {
	keys := map[uint8]wrappingKey{}
	for _, k := range configured {
		keys[k.ID] = wrappingKey{k, wire.NewKey([]byte(k.Secret))}
	}
	return keys
}

// New returns a Core with an empty table.
func New(now time.Time, config Config, network Network, random *rand.Rand, log zerolog.Logger) *Core {
	c := &Core{
		config:     config,
		wrapping:   wrappingKeys(config.PubSub.Wrapping),
		network:    network,
		log:        newLogbook(log),
		admissions: session.NewAdmissions(),
		withoutR:   map[netip.Addr]time.Time{},
		sessions:   sessionList{closedBy: map[string]uint64{}},
		replyLimit: newReplyLimiter(now, random),
		refusals:   refusalLog{byPeer: map[netip.Addr][]Refusal{}},
	}
	c.Table = registration.NewTable(now, config.Registration, network, observer{c})
	c.Publisher = pubsub.NewPublisher(now, config.PubSub, c.Table, network, random, log)
	c.resolver = c.NewResolver(network)
	c.followers = []Follower{c.Publisher}
	return c
}

// Follow adds a reader of the journal.
func (c *Core) Follow(f Follower) { c.followers = append(c.followers, f) }

// Reconfigure applies a validated configuration.
func (c *Core) Reconfigure(now time.Time, config Config) {
	c.config, c.wrapping = config, wrappingKeys(config.PubSub.Wrapping)
	c.Table.Reconfigure(now, config.Registration)
	c.Publisher.Reconfigure(now, config.PubSub)
}

// Advance does some of the work that is due. Call it after every short run of
// other calls, and again at the time that it returns, unless that is zero.
func (c *Core) Advance(now time.Time) time.Time {
	next := deadline.Earlier(c.advanceTable(now), c.admissions.Advance(now))
	for _, f := range c.followers {
		next = deadline.Earlier(next, f.Advance(now))
	}
	return next
}
