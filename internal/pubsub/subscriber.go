package pubsub

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

const (
	// DefaultRenew is how often a Subscriber renews, unless told otherwise.
	DefaultRenew = 30 * time.Second
	// renewPerEntry stretches that for a large cache, which each renewal feeds anew.
	renewPerEntry = 300 * time.Microsecond

	requestWait = time.Second
	leaveWait   = 250 * time.Millisecond
	refusedWait = 5 * time.Second
	triesBefore = 3 // a server counts as silent

	mostOutstanding = 64 // requests, and apart from them the queries of sweeps
)

// Server is a Map-Server, and the address and port at which it reaches us.
type Server struct{ Addr, RLOC netip.AddrPort }

// SubscriberConfig needs at least one server, an xTR-ID and a key.
type SubscriberConfig struct {
	Servers  []Server // one is used at a time
	Identity wire.Identity
	Key      Key
	// Secured makes Key the LISP-SEC key that wraps one-time keys, and not the
	// PubSubKey itself.
	Secured     bool
	SingleNonce bool
	Renew       time.Duration
}

// Host takes a Subscriber's output. Its methods must not call the Subscriber's
// methods that take the time.
type Host interface {
	// Send copies datagram.
	Send(to netip.AddrPort, datagram []byte)
	// Changed follows each real change of the cache.
	Changed(eid wire.EID, before, after Mapping)
	Noticed(Notice)
}

// Condition is how a subscription fares, or what else a Notice tells of.
type Condition uint8

const (
	NotWanted  Condition = iota
	Requested            // and not yet answered
	Confirmed            // by the server
	Unanswered           // after three tries
	Refused              // with a Map-Reply
	WrongKey             // the answer has the request's nonce, and does not verify
	Dropped              // by the server
	Replayed             // a Notice only: a publication's nonce was not greater than the last
	Forged               // a Notice only: a publication does not verify
	FailedOver           // a Notice only: Server is the new one
)

// Notice reports a change of Condition, a dropped publication or a change of server.
type Notice struct {
	Condition Condition
	EID       wire.EID
	Server    netip.AddrPort
}

// SubscriberStats count what a Subscriber has received and removed.
type SubscriberStats struct {
	Publications uint64
	Replays      uint64
	Unauthentic  uint64
	Stray        uint64 // unreadable, or about nothing that was asked for
	Swept        uint64
}

// Subscriber keeps a map-cache equal to a Map-Server's table, within the prefixes
// that it wants. Call Advance after each other method that takes the time.
type Subscriber struct {
	cfg    SubscriberConfig
	host   Host
	random *rand.Rand
	key    *signer
	stats  SubscriberStats

	server    int // in cfg.Servers
	lastHeard time.Time

	wants       prefixmap.Map[*want]
	renewals    deadline.Queue[*want]
	due         fifo[*want]
	outstanding []*want

	nonceOffset, lastRequest uint64
	single                   line // the one sequence of nonces, under SingleNonce

	cache      prefixmap.Map[entry]
	spans      prefixmap.Map[*span]
	generation uint32 // counts confirmations
	sweeps     deadline.Queue[*span]
	probes     deadline.Queue[*span]
	queries    []query

	notify wire.MapNotify
	reply  wire.MapReply
	buffer []byte
}

// want is a prefix that the user has asked for, or a cover of one.
type want struct {
	eid       wire.EID
	condition Condition
	leaving   bool
	cover     bool // the user has not asked for it: see keepCover
	span      *span
	key       *signer // of its last confirmation
	flipped   bool
	timer     deadline.Timer[*want]
	queued    bool // in Subscriber.due

	// The request that is outstanding, if any.
	asking           bool
	question         Question
	askedKey         *signer
	askedFlipped     bool
	tries, triesHere int
	firstTry         time.Time // of triesHere
}

// NewSubscriber returns a Subscriber that wants nothing yet. One-time keys come
// from random, which must then be fit for cryptography.
func NewSubscriber(cfg SubscriberConfig, host Host, random *rand.Rand) *Subscriber {
	if cfg.Renew <= 0 {
		cfg.Renew = DefaultRenew
	}
	offset := hmac.New(sha256.New, []byte(cfg.Key.Secret))
	offset.Write(append([]byte("nonce offset "), cfg.Identity.XTRID[:]...))
	return &Subscriber{cfg: cfg, host: host, random: random, key: newSigner(cfg.Key), nonceOffset: binary.BigEndian.Uint64(offset.Sum(nil))}
}

// Subscribe makes s want a valid EID until Unsubscribe.
func (s *Subscriber) Subscribe(now time.Time, eid wire.EID) { s.want(now, eid, false) }

func (s *Subscriber) want(now time.Time, eid wire.EID, cover bool) *want {
	slot, added := s.wants.Insert(eid)
	if added {
		*slot = &want{eid: eid}
		(*slot).timer.Owner = *slot
	}
	w := *slot
	if added || w.leaving || w.cover && !cover {
		w.leaving, w.cover, w.condition, w.tries = false, cover, Requested, 0
		s.renew(now, w)
	}
	return w
}

// Unsubscribe tells the server, and removes from the cache what no other
// subscription covers.
func (s *Subscriber) Unsubscribe(now time.Time, eid wire.EID) {
	if w := s.wants.Get(eid); w != nil && !(*w).cover {
		s.giveUp(now, *w, eid)
		s.releaseCovers(now, eid)
	}
}

// giveUp ends w, and keeps no cover inside unwanted, which may be the zero EID.
func (s *Subscriber) giveUp(now time.Time, w *want, unwanted wire.EID) {
	sp := w.span
	s.leave(now, w)
	if s.detach(now, w); sp != nil && len(sp.wants) == 0 {
		sp.unwanted = unwanted
	}
}

// Close unsubscribes from everything and keeps the cache. It is done when Idle.
func (s *Subscriber) Close(now time.Time) {
	for _, w := range s.allWants() {
		s.leave(now, w)
	}
}

// Idle reports whether nothing is wanted or still being unsubscribed.
func (s *Subscriber) Idle() bool { return s.wants.Len() == 0 }

// Condition returns how the subscription to eid fares, and with which server.
func (s *Subscriber) Condition(eid wire.EID) Notice {
	notice := Notice{NotWanted, eid, s.cfg.Servers[s.server].Addr}
	if w := s.wants.Get(eid); w != nil && !(*w).leaving && !(*w).cover {
		notice.Condition = (*w).condition
	}
	return notice
}

// Stats returns the counters.
func (s *Subscriber) Stats() SubscriberStats { return s.stats }

// Advance runs timers and sends. It returns when to call it next: the zero time
// for never, and now or earlier if it has more to do at once.
func (s *Subscriber) Advance(now time.Time) (next time.Time) {
	for range mostOutstanding {
		w, ok := s.renewals.Due(now)
		if !ok {
			break
		}
		s.renewals.Stop(&w.timer)
		if w.asking {
			s.unanswered(now, w)
		} else if !w.queued {
			w.queued = true
			s.due.push(w)
		}
	}
	for s.due.len() > 0 && len(s.outstanding) < mostOutstanding {
		if w := s.due.pop(); w.condition != NotWanted {
			if w.queued = false; s.isSpareCover(w) {
				s.giveUp(now, w, wire.EID{})
			} else {
				s.request(now, w)
			}
		}
	}
	return deadline.Earlier(s.sweep(now), s.renewals.Next())
}

func (s *Subscriber) allWants() []*want {
	wants := make([]*want, 0, s.wants.Len())
	for _, w := range s.wants.From(wire.EID{}) {
		wants = append(wants, *w)
	}
	return wants
}

// renew sends a new request for w as soon as there is room.
func (s *Subscriber) renew(now time.Time, w *want) {
	s.settle(w)
	w.triesHere = 0
	s.renewals.Set(&w.timer, now)
}

// settle forgets w's outstanding request.
func (s *Subscriber) settle(w *want) {
	if w.asking {
		w.asking = false
		s.outstanding = slices.DeleteFunc(s.outstanding, func(other *want) bool { return other == w })
	}
}

func (s *Subscriber) leave(now time.Time, w *want) {
	switch {
	case w.leaving:
	case w.key == nil: // Without our acknowledgement the server holds nothing.
		s.forget(now, w)
	default:
		w.leaving, w.tries = true, 0
		s.renew(now, w)
	}
}

// forget ends a want. The server may have ended or muted part of an overlapping
// subscription with it, so those are renewed.
func (s *Subscriber) forget(now time.Time, w *want) {
	s.settle(w)
	s.renewals.Stop(&w.timer)
	s.wants.Delete(w.eid)
	w.condition = NotWanted
	for _, sp := range s.spans.Covering(w.eid) {
		for _, other := range (*sp).wants {
			if w.key != nil && !other.leaving && other != w {
				s.renew(now, other)
			}
		}
	}
}

func (s *Subscriber) report(w *want, condition Condition) {
	if w.condition != condition && !w.leaving && !w.cover {
		w.condition = condition
		s.host.Noticed(Notice{condition, w.eid, s.cfg.Servers[s.server].Addr})
	}
}

func (s *Subscriber) request(now time.Time, w *want) {
	if !w.asking {
		w.asking, s.outstanding = true, append(s.outstanding, w)
	}
	if w.triesHere == 0 {
		w.firstTry = now
	}
	w.question = s.ask(s.requestNonce(now, w), w.eid)
	w.question.Identity, w.question.Subscribe, w.question.Unsubscribe = s.cfg.Identity, true, w.leaving
	if w.askedKey = s.key; s.cfg.Secured {
		w.askedKey = derivedSigner(w.question.OTK, Key{})
	}
	s.send(&w.question)

	wait := requestWait << min(w.tries/(triesBefore*len(s.cfg.Servers)), 3)
	if w.leaving {
		wait = leaveWait
	}
	w.tries, w.triesHere = w.tries+1, w.triesHere+1
	s.renewals.Set(&w.timer, now.Add(wait))
}

func (s *Subscriber) ask(nonce uint64, eid wire.EID) Question {
	q := Question{Nonce: nonce, EID: eid}
	if s.cfg.Secured {
		q.Key, q.KeyID = s.key.mac, s.key.key.ID
		binary.BigEndian.PutUint64(q.OTK[:], s.random.Uint64())
		binary.BigEndian.PutUint64(q.OTK[8:], s.random.Uint64())
	}
	return q
}

func (s *Subscriber) send(q *Question) {
	server := s.cfg.Servers[s.server]
	s.buffer = q.Append(s.buffer[:0], server)
	s.host.Send(server.Addr, s.buffer)
}

func (s *Subscriber) unanswered(now time.Time, w *want) {
	if w.leaving && w.tries > triesBefore {
		s.forget(now, w)
		return
	}
	if w.triesHere >= triesBefore && !w.leaving {
		if w.condition != WrongKey {
			s.report(w, Unanswered)
		}
		if s.lastHeard.Before(w.firstTry) && s.failOver(now) {
			return
		}
	}
	s.request(now, w)
}

// failOver moves every subscription to the next server, if there is another.
func (s *Subscriber) failOver(now time.Time) bool {
	if len(s.cfg.Servers) == 1 {
		return false
	}
	s.server = (s.server + 1) % len(s.cfg.Servers)
	s.host.Noticed(Notice{Condition: FailedOver, Server: s.cfg.Servers[s.server].Addr})
	s.outstanding = nil
	for _, w := range s.allWants() {
		w.asking = false
		s.renew(now, w)
	}
	return true
}
