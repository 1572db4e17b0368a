package xtr

import (
	"context"
	crypto "crypto/rand"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

const (
	// subscriberBuffer holds the windows of several subscriptions, where the
	// system grants it.
	subscriberBuffer = 4 << 20
	// leaveWithin bounds how long Run unsubscribes after its context has ended.
	leaveWithin = 2 * time.Second
)

// SubscriberConfig describes a Subscriber. Servers and Key are required.
type SubscriberConfig struct {
	// Servers are used one at a time: the next when one falls silent.
	Servers []netip.AddrPort
	// Key is the shared PubSubKey. With LISPSec it is the key that wraps one-time
	// keys (RFC 9303), from which each subscription derives its own.
	Key     Key
	LISPSec bool

	// XTRID is random if it is zero. No two running subscribers may share one.
	XTRID  wire.XTRID
	SiteID uint64

	// Source and Port are where publications arrive. The system chooses what is
	// left unset.
	Source netip.Addr
	Port   uint16

	// SingleNonce must match the servers' setting of that name.
	SingleNonce bool
	// Renew is how often subscriptions are renewed, and so how soon the cache
	// heals after a server has lost them: 30 s by default, and at least 300 µs
	// for each cached prefix.
	Renew time.Duration

	// Logger is told of silence, refusals, replays, forgeries and changes of
	// server. The zero Logger discards that. Lines are written under the
	// Subscriber's lock, so its writer and hooks must not block or call the
	// Subscriber.
	Logger zerolog.Logger
}

// Subscriber keeps a map-cache equal to a Map-Server's table, within the
// prefixes that it subscribes to. Its methods are safe from any goroutine,
// before Run and during it.
type Subscriber struct {
	conn *net.UDPConn
	// Drops have a rate of their own, so that a flood hides no other warning.
	log, dropLog zerolog.Logger
	// secured only words the errors.
	secured bool

	mu       sync.RWMutex
	core     *pubsub.Subscriber
	wakeAt   time.Time // the socket's read deadline
	changes  changeQueue
	progress chan struct{} // closed when a subscription's condition changes
	started  bool
	leaving  bool
	done     chan struct{}
}

// NewSubscriber checks a configuration and opens a socket, which Run closes.
func NewSubscriber(config SubscriberConfig) (*Subscriber, error) {
	switch {
	case len(config.Servers) == 0:
		return nil, errors.New("a subscriber needs a server")
	case config.Renew != 0 && config.Renew < 100*time.Millisecond:
		return nil, fmt.Errorf("renewing every %s is too often: the least is 100ms", config.Renew)
	}
	if err := config.Key.check(); err != nil {
		return nil, err
	}
	conn, servers, err := listenFor(config.Servers, config.Source, config.Port)
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(subscriberBuffer) // A smaller one only costs resends.
	if config.XTRID.IsZero() {
		crypto.Read(config.XTRID[:])
	}
	var seed [32]byte
	crypto.Read(seed[:])
	s := &Subscriber{
		conn: conn, secured: config.LISPSec,
		log:      config.Logger.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second}),
		dropLog:  config.Logger.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second}),
		changes:  changeQueue{ready: make(chan struct{}, 1)},
		progress: make(chan struct{}), done: make(chan struct{}),
	}
	s.core = pubsub.NewSubscriber(pubsub.SubscriberConfig{
		Servers: servers, Identity: wire.Identity{XTRID: config.XTRID, SiteID: config.SiteID},
		Key:     pubsub.Key{ID: config.Key.ID, Algorithm: config.Key.Algorithm, Secret: config.Key.Secret},
		Secured: config.LISPSec, SingleNonce: config.SingleNonce, Renew: config.Renew,
	}, subscriberHost{s}, rand.New(rand.NewChaCha8(seed)))
	return s, nil
}

// Run keeps the cache current until ctx ends. It then unsubscribes, which takes
// a round trip or at worst two seconds, and returns nil. A server that is
// unreachable is no error: see Wait. A Subscriber runs once.
func (s *Subscriber) Run(ctx context.Context) error {
	s.mu.Lock()
	again := s.started
	s.started = true
	s.wake()
	s.mu.Unlock()
	if again {
		return errors.New("the subscriber has already run")
	}
	defer close(s.done)
	defer s.conn.Close()
	defer context.AfterFunc(ctx, s.leave)()

	buffer := make([]byte, transport.MaxDatagram)
	var giveUp time.Time
	for {
		n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		now := time.Now()
		s.mu.Lock()
		if err == nil {
			s.core.Receive(now, buffer[:n], unmapped(from))
		}
		if next := s.core.Advance(now); !next.Equal(s.wakeAt) {
			s.wakeAt = next
			_ = s.conn.SetReadDeadline(next) // If it is closed, the next read says so.
		}
		leaving, idle := s.leaving, s.core.Idle()
		s.mu.Unlock()
		if leaving && giveUp.IsZero() {
			giveUp = now.Add(leaveWithin)
		}
		if leaving && (idle || now.After(giveUp)) {
			return nil
		}
	}
}

// wake makes Run advance the core at once. The caller holds the lock.
func (s *Subscriber) wake() {
	s.wakeAt = time.Now()
	_ = s.conn.SetReadDeadline(s.wakeAt)
}

func (s *Subscriber) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leaving = true
	s.core.Close(time.Now())
	s.wake()
}

// Subscribe adds prefixes, without waiting for the network. A subscription covers
// the prefix that the server answers with, which may be wider than the one asked
// for, and all its more-specifics.
func (s *Subscriber) Subscribe(eids ...wire.EID) error {
	if slices.ContainsFunc(eids, func(eid wire.EID) bool { return !eid.IsValid() }) {
		return errors.New("cannot subscribe to the zero EID")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.leaving {
		return errors.New("the subscriber has stopped")
	}
	now := time.Now()
	for _, eid := range eids {
		s.core.Subscribe(now, eid)
	}
	s.wake()
	return nil
}

// Unsubscribe undoes Subscribe. Mappings that are no longer covered leave the
// cache, as changes.
func (s *Subscriber) Unsubscribe(eids ...wire.EID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, eid := range eids {
		s.core.Unsubscribe(now, eid)
	}
	s.announceProgress()
	s.wake()
}

// Wait returns nil once the subscription to eid is confirmed. The more-specifics
// of a prefix arrive after that. While the subscription is failing it returns
// [ErrNoAnswer], [ErrWrongKey] or [ErrRefused], and the Subscriber goes on trying.
func (s *Subscriber) Wait(ctx context.Context, eid wire.EID) error {
	for {
		s.mu.RLock()
		notice, progress := s.core.Condition(eid), s.progress
		s.mu.RUnlock()
		if notice.Condition != pubsub.Requested && notice.Condition != pubsub.Dropped {
			return s.failure(notice)
		}
		select {
		case <-progress:
		case <-s.done:
			return errors.New("the subscriber has stopped")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Subscriber) failure(n pubsub.Notice) error {
	switch n.Condition {
	case pubsub.NotWanted:
		return fmt.Errorf("%s is not subscribed to", n.EID)
	case pubsub.Unanswered:
		cause := "it is down or unreachable, or has paused its answers to this address for a minute after too many went unacknowledged"
		if s.secured {
			cause = "it is down or unreachable, or has another LISP-SEC key"
		}
		return fmt.Errorf("subscribing to %s: %w from %s: %s", n.EID, ErrNoAnswer, n.Server, cause)
	case pubsub.WrongKey:
		return fmt.Errorf("subscribing to %s at %s: %w: check its secret, ID and algorithm", n.EID, n.Server, ErrWrongKey)
	case pubsub.Refused:
		return fmt.Errorf("subscribing to %s at %s: %w: the server has no PubSub key, denies this xTR-ID or is at a limit, or the mapping has no proxy replies", n.EID, n.Server, ErrRefused)
	}
	return nil
}

func (s *Subscriber) announceProgress() {
	close(s.progress)
	s.progress = make(chan struct{})
}

// subscriberHost takes the core's output, under the lock.
type subscriberHost struct{ *Subscriber }

func (h subscriberHost) Send(to netip.AddrPort, datagram []byte) {
	if _, err := h.conn.WriteToUDPAddrPort(datagram, to); err != nil {
		h.log.Warn().Err(err).Msg("cannot send to the Map-Server")
	}
}

func (h subscriberHost) Changed(eid wire.EID, before, after pubsub.Mapping) {
	h.changes.add(queuedChange{time.Now(), eid, before, after})
}

func (h subscriberHost) Noticed(n pubsub.Notice) {
	switch n.Condition {
	case pubsub.Replayed:
		h.dropLog.Info().Stringer("eid", n.EID).Uint64("total", h.core.Stats().Replays).
			Msg("dropped a Map-Notify whose nonce is out of sequence: reordered, or a replay")
		return
	case pubsub.Forged:
		h.dropLog.Info().Stringer("eid", n.EID).Uint64("total", h.core.Stats().Unauthentic).
			Msg("dropped a Map-Notify that does not verify: signed with another key, or forged")
		return
	case pubsub.FailedOver:
		h.log.Warn().Stringer("server", n.Server).Msg("trying the next Map-Server")
	case pubsub.Dropped:
		h.log.Warn().Stringer("eid", n.EID).Stringer("server", n.Server).Msg("the Map-Server has dropped the subscription: subscribing again")
	case pubsub.Confirmed:
		h.log.Debug().Stringer("eid", n.EID).Stringer("server", n.Server).Msg("subscribed")
	default:
		h.log.Warn().Msg(h.failure(n).Error())
	}
	h.announceProgress()
}
