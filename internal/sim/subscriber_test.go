package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/wire"
)

const (
	giveUp = 15 * time.Minute
	never  = 1000 * time.Hour
)

// subscriber drives a pubsub.Subscriber, and is its Host.
type subscriber struct {
	*fabric
	*site
	config       pubsub.SubscriberConfig
	core         *pubsub.Subscriber
	alarm        alarm
	wants        []wire.EID
	lastInterest wire.EID
	startedAt    time.Time
	// When it last asked for a subscription, and when the server last took an acknowledgement.
	askedAt, heardAt time.Time
	askedNonce       uint64
	// mirror is the cache as its stream of changes tells it.
	mirror map[wire.EID]pubsub.Mapping
}

func (f *fabric) newSubscriber(index int) *subscriber {
	s := &subscriber{fabric: f}
	addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(index + 1)}), 40000)
	s.site, s.alarm.ring = f.newSite(fmt.Sprint("sub", index+1), addr, s.datagram), s.advance
	s.config = pubsub.SubscriberConfig{
		Servers: []pubsub.Server{{Addr: f.server.addr, RLOC: addr}}, Identity: wire.Identity{XTRID: wire.XTRID{1, 15: byte(index + 1)}},
		Secured: f.chance(0.4), SingleNonce: f.server.singleNonce, Renew: pick(f, pubsub.DefaultRenew, 2*time.Minute, 2*time.Minute),
	}
	// A renewal mends whatever the publisher has got wrong, and so would hide it.
	if !f.forgetful && f.chance(0.7) {
		s.config.Renew = never
	}
	f.logf("%s: LISP-SEC %t, single nonce %t, renews every %v", s.name, s.config.Secured, s.config.SingleNonce, s.config.Renew)
	for range 1 + f.random.IntN(2) {
		if eid := s.interest(); !slices.Contains(s.wants, eid) {
			s.wants = append(s.wants, eid)
		}
	}
	return s
}

// interest returns a host or a prefix around one. A subscriber that never renews
// has the same for life, as its nonces must form one sequence.
func (s *subscriber) interest() wire.EID {
	if s.config.Renew != never || !s.lastInterest.IsValid() {
		s.lastInterest = s.newInterest()
	}
	return s.lastInterest
}

func (s *subscriber) newInterest() wire.EID {
	eid := pick(s.fabric, s.hosts...).eid
	if !eid.IP().IsValid() {
		return eid
	}
	return eid.Truncate(min(eid.Bits(), pick(s.fabric, 0, 16, 30, 128, 128)))
}

// start begins with an empty cache and the server's present key.
func (s *subscriber) start() {
	s.logf("%s starts, and wants %v", s.name, s.wants)
	s.startedAt = s.now
	if s.config.Key = s.server.sharedKey(); s.config.Secured {
		s.config.Key = pubsub.Key{ID: wrappingKeyID, Secret: wrappingSecret}
	}
	s.core, s.mirror = pubsub.NewSubscriber(s.config, s, s.random), map[wire.EID]pubsub.Mapping{}
	for _, eid := range s.wants {
		s.core.Subscribe(s.now, eid)
	}
	s.advance()
}

// restart leaves a millisecond between two starts, since the clock orders their nonces.
func (s *subscriber) restart() {
	if s.now.Sub(s.startedAt) >= time.Millisecond {
		s.start()
	}
}

// toggle subscribes to eid, or unsubscribes if it has.
func (s *subscriber) toggle(eid wire.EID) {
	if i := slices.Index(s.wants, eid); i >= 0 {
		s.logf("%s unsubscribes from %v", s.name, eid)
		s.wants = slices.Delete(s.wants, i, i+1)
		s.core.Unsubscribe(s.now, eid)
	} else {
		s.logf("%s subscribes to %v", s.name, eid)
		s.wants = append(s.wants, eid)
		s.core.Subscribe(s.now, eid)
	}
	s.advance()
}

func (s *subscriber) advance() { s.set(&s.alarm, s.core.Advance(s.now)) }

func (s *subscriber) datagram(from netip.AddrPort, data []byte) {
	s.core.Receive(s.now, data, from)
	s.advance()
}

func (s *subscriber) Send(_ netip.AddrPort, datagram []byte) {
	if request, ok := parseRequest(datagram); ok && request.Queries[0].Subscribe {
		s.askedAt, s.askedNonce = s.now, request.Nonce
	}
	s.sendUp(s.site, datagram)
}

func (s *subscriber) Changed(eid wire.EID, before, after pubsub.Mapping) {
	if s.mirror[eid] != before || before == after {
		failf("%s reports a change of %v that does not follow from the last", s.name, eid)
	}
	if s.mirror[eid] = after; !after.Exists() {
		delete(s.mirror, eid)
	}
	if s.trace != nil {
		s.logf("%s caches %s", s.name, describeRecords(after.Record(eid)))
	}
}

func (s *subscriber) Noticed(pubsub.Notice) {}

// resubscribe stands in for the renewal that mends a confirmation of which every
// acknowledgement was lost. The subscriber cannot know of that.
func (s *subscriber) resubscribe() {
	if s.noteHearing(); s.config.Renew == never && !s.heardAt.After(s.askedAt) && s.check() != nil {
		s.tally.resubscribed++
		s.restart()
	}
}

// noteHearing reads heardAt from the server, which a restart makes forget it.
func (s *subscriber) noteHearing() {
	for status := range s.server.core.Publisher.From(s.now, pubsub.ID{}) {
		// An acknowledgement from before the request may have been on its way.
		late := status.LastAck.Sub(s.askedAt) <= longestDelay && status.Nonce-s.askedNonce > 1<<40
		if status.XTRID == s.config.Identity.XTRID && status.LastAck.After(s.heardAt) && !late {
			s.heardAt = status.LastAck
		}
	}
}
