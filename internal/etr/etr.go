// Package etr is the registering side of a tunnel router, without I/O: one
// database of EID prefixes, and for each Map-Server the state machine of the
// reliable transport draft, section 6.2.
//
// One goroutine at a time calls an ETR. Inputs note what is due, and Tick sends
// it a bounded amount at a time, so Tick must follow every input, every
// deadline that it returned, and every time that a session regains room. Given
// the same inputs and the same Config.Rand, an ETR gives the same output.
package etr

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

// Key is the secret that the Map-Servers share.
type Key struct {
	ID        uint8
	Algorithm wire.Algorithm
	Secret    string
}

// Config is fixed for the life of an ETR. Zero timers take their defaults.
type Config struct {
	// Servers are all registered with at once. Each is a list of the nodes of
	// one cluster, of which one is used at a time.
	Servers  [][]netip.AddrPort
	Key      Key
	Identity wire.Identity
	Locators wire.Locators // of the hosts that have none of their own
	TTL      uint32        // of records, in minutes; a day by default
	Period   time.Duration // of UDP registration; a minute by default
	DeadPeer time.Duration // how long a server takes to notice a dead session
	MTU      int           // 0 for an unknown path
	Reliable bool          // ask for sessions
	Proxy    bool
	Merge    bool
	UseTTL   bool
	Rand     *rand.Rand
}

// SessionID names one attempt at a session, and the session that it becomes.
type SessionID struct {
	Server int // index into Config.Servers
	Serial uint32
}

// Network carries what an ETR sends. Its methods must not block or call the
// ETR, and must copy the bytes that they keep.
type Network interface {
	SendDatagram(to netip.AddrPort, data []byte)
	// Reaches tells whether a datagram can be sent to the family of addr.
	Reaches(addr netip.Addr) bool
	// LocalAddr is where a server's datagrams reach the ETR, if that is known.
	LocalAddr(server netip.AddrPort) netip.AddrPort

	// Dial is answered by Connected or Disconnected, within a bounded time.
	Dial(id SessionID, server netip.AddrPort)
	// Room is how many more bytes the session should be given for now.
	Room(id SessionID) int
	SendFrame(id SessionID, t wire.FrameType, data []byte)
	// Close ends a session or an attempt. Later inputs for it are ignored.
	Close(id SessionID)
}

// ETR registers a database with Map-Servers.
type ETR struct {
	config  Config
	network Network
	report  func(Event)
	key     *wire.Key
	started bool
	epoch   epoch

	db       database
	defaults locatorSet
	links    []*link
	answerer answerer
	dropped  Dropped

	// Reused for every message.
	register wire.MapRegister
	notify   wire.MapNotify
	locators wire.Locators
	buffer   []byte
}

// New returns an ETR that sends nothing until Start. Like the methods of
// network, report must not block or call the ETR.
func New(config Config, network Network, report func(Event)) *ETR {
	config.TTL = cmp.Or(config.TTL, 24*60)
	config.Period = cmp.Or(config.Period, time.Minute)
	config.DeadPeer = cmp.Or(config.DeadPeer, 30*time.Second)
	e := &ETR{config: config, network: network, report: report, defaults: intern(config.Locators)}
	e.register = wire.MapRegister{Proxy: config.Proxy, Merge: config.Merge, UseTTL: config.UseTTL, WantNotify: true}
	e.SetIdentity(config.Identity)
	for i, nodes := range config.Servers {
		e.links = append(e.links, newLink(e, i, nodes))
	}
	e.SetKey(config.Key)
	return e
}

// SetIdentity replaces Config.Identity before Start.
func (e *ETR) SetIdentity(id wire.Identity) {
	e.register.Identity, e.register.HasIdentity = id, id != wire.Identity{}
}

// Start ends the loading of the database. A host that was added before is one
// that the ETR remembers, and it stays with whoever has registered it since the
// ETR's last run. A host that is added from now on has just been seen, and wins.
func (e *ETR) Start() {
	e.started = true
	for _, l := range e.links {
		l.expectSession()
	}
}

// Stop closes the sessions without a word. No input but Add and Remove may follow,
// apart from those for these sessions, which are ignored.
func (e *ETR) Stop() {
	e.started = false
	for _, l := range e.links {
		if l.session.phase != down {
			l.session.phase = down
			e.network.Close(l.session.id)
		}
	}
}

// SetKey replaces the key, which is a change to every prefix (section 6.2).
func (e *ETR) SetKey(key Key) {
	if e.key != nil && key == e.config.Key {
		return
	}
	e.config.Key, e.key = key, wire.NewKey([]byte(key.Secret))
	e.register.Auth = wire.Auth{KeyID: key.ID, Algorithm: key.Algorithm}
	for _, l := range e.links {
		l.restartRetries()
		l.applyToAll(dbChange)
	}
}

// Tick does a bounded amount of what is due, and returns when to call it again:
// now if more is due, and the zero time if nothing is planned.
func (e *ETR) Tick(now time.Time) (next time.Time) {
	if e.started {
		for _, l := range e.links {
			next = deadline.Earlier(next, l.tick(now))
		}
	}
	return next
}

// Datagram takes a UDP payload.
func (e *ETR) Datagram(now time.Time, from netip.AddrPort, data []byte) {
	switch wire.TypeOf(data) {
	case wire.TypeMapNotify:
		e.mapNotify(now, from, data)
	case wire.TypeMapReply:
		e.mapReply(data)
	case wire.TypeECM, wire.TypeMapRequest:
		e.mapRequest(now, from, data)
	default:
		e.dropped.Malformed++
	}
}

func (e *ETR) mapNotify(now time.Time, from netip.AddrPort, data []byte) {
	m := &e.notify
	switch l := e.linkOf(from); {
	case l == nil:
		e.dropped.Unexpected++
	case m.Parse(data) != nil:
		e.dropped.Malformed++
	case !m.Verify(e.key):
		e.dropped.Unauthentic++
	case isOwnNonce(m.Nonce):
		l.acknowledged(now, m)
	default:
		l.unsolicited(now, from, m)
	}
}

// linkOf finds the server that sent a datagram, by its address alone if need be.
func (e *ETR) linkOf(from netip.AddrPort) (found *link) {
	for _, l := range e.links {
		if slices.Contains(l.nodes, from) {
			return l
		}
		if l.server().Addr() == from.Addr() {
			found = l
		}
	}
	return found
}

// record returns a host's record, or its withdrawal. The locators are valid
// until beginMessage.
func (e *ETR) record(id hostID, withdrawal bool) wire.Record {
	h := e.db.host(id)
	record := wire.Record{Prefix: wire.Prefix{EID: h.eid}, Authoritative: true}
	if !withdrawal {
		start := len(e.locators)
		e.locators = append(e.locators, h.locators.Value()...)
		record.TTL, record.Locators = e.config.TTL, e.locators[start:]
	}
	return record
}

func (e *ETR) beginMessage() *wire.MapRegister {
	e.locators, e.register.Records = e.locators[:0], e.register.Records[:0]
	return &e.register
}

// between returns a random duration from low up to high.
func (e *ETR) between(low, high time.Duration) time.Duration {
	return low + time.Duration(e.config.Rand.Int64N(int64(high-low)+1))
}

// jitter shortens d by up to a fifth, so that a limit on d still holds.
func (e *ETR) jitter(d time.Duration) time.Duration { return e.between(d-d/5, d) }

// backOff is a second, doubled n times, and at most a minute (RFC 9301, section 5.7).
func backOff(n int) time.Duration { return min(time.Second<<min(n, 6), time.Minute) }

// due reports whether a timer is running and has run out.
func due(at, now time.Time) bool { return !at.IsZero() && !at.After(now) }
