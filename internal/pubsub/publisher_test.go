package pubsub

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

var campus = eid("10.0.0.0/8")

// subscribed returns a world whose strict subscriber follows host 1, at place 1, from nonce 100.
func subscribed(t *testing.T, tune ...func(*Config)) (*world, *strict) {
	w := newWorld(t, 1, tune...)
	w.put(host(1), 1)
	s := w.newStrict(1)
	s.subscribe(100, host(1))
	w.expect(s.news(), "[100 [10.0.0.1/32 at 1]]", "the confirmation")
	return w, s
}

// border returns a world whose strict subscriber has been fed all hosts.
func border(t *testing.T, hosts int, tune ...func(*Config)) (*world, *strict) {
	w := newWorld(t, 1, tune...)
	w.fill(hosts, 1)
	s := w.newStrict(1)
	s.subscribe(100, campus)
	w.run(time.Minute)
	w.must(w.differs(s.cache, s.named))
	w.expect(s.news()[0], "100 [10.0.0.0/8 ttl 0 act 2]", "a confirmation that caches nothing")
	return w, s
}

func TestPS5_OneConfirmationThenSilence(t *testing.T) {
	w, _ := subscribed(t)
	w.run(time.Hour)
	w.expect(len(w.sent), 1, "datagrams")
	w.expect(w.Advance(w.now).IsZero(), true, "no deadline")
}

func TestPS6_EachRealChangeAddsOneToTheNonce(t *testing.T) {
	w, s := subscribed(t)
	w.move(host(1), 2)
	w.move(host(1), 2)
	w.move(host(2), 2)
	w.move(host(1), 0)
	w.move(host(1), 3)
	w.run(time.Minute)
	w.expect(s.news(), "[101 [10.0.0.1/32 at 2] 102 [10.0.0.1/32 ttl 0 act 0] 103 [10.0.0.1/32 at 3]]", "publications")
	w.expect(s.replays, 0, "replays")
}

func TestPS6_NoncesWrapAround(t *testing.T) {
	w := newWorld(t, 1)
	w.put(host(1), 1)
	s := w.newStrict(1)
	s.subscribe(1<<64-1, host(1))
	w.move(host(1), 2)
	s.subscribe(5, host(1))
	w.expect(s.news()[1:], "[0 [10.0.0.1/32 at 2] 5 [10.0.0.1/32 at 2]]", "past the wrap")
}

func TestPS4_SeveralRecords(t *testing.T) {
	w := newWorld(t, 1)
	w.fill(200, 1)
	s := w.newStrict(1)
	var hosts []wire.EID
	for i := range 200 {
		hosts = append(hosts, host(i+1))
	}
	s.subscribe(100, hosts...)
	w.expect(w.Stats().Subscriptions, 200, "subscriptions")
	s.news()
	w.move(host(150), 2)
	w.expect(s.news(), "[101 [10.0.0.150/32 at 2]]", "each record has its own nonce")
}

func TestPS5_TheConfirmationSaysWhatIsCovered(t *testing.T) {
	w := newWorld(t, 1)
	w.put(eid("10.200.0.0/16"), 1)
	negative, inSubnet := w.newStrict(1), w.newStrict(2)
	negative.subscribe(100, host(1))
	inSubnet.subscribe(200, eid("10.200.0.1"))
	w.move(host(9), 2)
	w.move(eid("10.200.7.7"), 3)
	w.expect(negative.news(), "[100 [10.0.0.0/9 ttl 1 act 1] 101 [10.0.0.9/32 at 2]]", "under a negative prefix")
	w.expect(inSubnet.news(), "[200 [10.200.0.0/16 at 1] 201 [10.200.7.7/32 at 3]]", "under a subnet")

	w.move(campus, 4)
	w.expect(negative.news(), "[102 [10.0.0.0/9 ttl 0 act 0]]", "a wider mapping retracts the negative one")
	negative.unsubscribe(300, host(1))
	inSubnet.unsubscribe(400, eid("10.200.0.0/16"))
	w.expect(w.Stats().Subscriptions, 0, "subscriptions, unsubscribed by either name")
}

func TestPS5_Unsubscribe(t *testing.T) {
	w, s := subscribed(t)
	s.unsubscribe(200, host(1))
	w.expect(s.news(), "[200 [10.0.0.1/32 at 1]]", "the confirmation")
	w.move(host(1), 2)
	s.subscribe(100, host(1))
	w.expect(w.refusal, StaleNonce, "a replay of the first request")
	w.expect(len(w.sent), 2, "datagrams")
	w.expect(w.Stats().Subscribers+len(w.budget.proven), 0, "state")
}

func TestPS5_UnsubscribingInsideMutes(t *testing.T) {
	w, s := border(t, 2)
	s.unsubscribe(200, host(1))
	s.news()
	w.move(host(1), 2)
	w.move(host(2), 2)
	w.expect(s.news(), "[102 [10.0.0.2/32 at 2]]", "with host 1 muted")
	s.subscribe(300, host(1))
	w.move(host(1), 3)
	w.expect(s.news(), "[300 [10.0.0.1/32 at 2] 301 [10.0.0.1/32 at 3]]", "subscribed again")
}

func TestPS5_AGreaterNonceOverwrites(t *testing.T) {
	w, old := subscribed(t)
	moved := w.newStrict(2)
	moved.id = old.id
	moved.subscribe(100, host(1))
	w.expect([]any{w.refusal, moved.replies, moved.news()}, "[stale_nonce 0 []]", "the same nonce")
	moved.subscribe(5000, host(1))
	w.move(host(1), 2)
	w.expect(moved.news(), "[5000 [10.0.0.1/32 at 1] 5001 [10.0.0.1/32 at 2]]", "the new ITR-RLOC")
	w.expect(old.news(), "[]", "the old one")
}

func TestPS5_RefusalsFallBackToAMapReply(t *testing.T) {
	for want, tune := range map[Refusal]func(*Config){
		Denied:               func(c *Config) { c.Deny = []wire.XTRID{xtrID(1)} },
		NoKey:                func(c *Config) { c.Key = Key{} },
		TooManySubscriptions: func(c *Config) { c.Limits.Subscriptions = 1 },
		TooManyForXTR:        func(c *Config) { c.Limits.PerXTR = 1 },
		TooManyPending:       func(c *Config) { c.Limits.Pending = 1 },
		RateLimited:          func(c *Config) { c.Limits.Rate = 1 },
		NoProxy:              func(*Config) {},
		NoXTRID:              func(*Config) {},
	} {
		t.Run(want.String(), func(t *testing.T) {
			w := newWorld(t, 1, tune)
			w.fill(2, 1)
			s := w.newStrict(1)
			s.mute = want == TooManyPending
			s.subscribe(100, host(1))
			before, replies := w.Stats(), s.replies
			switch want {
			case NoProxy:
				w.registerRecord(wire.Record{Prefix: wire.Prefix{EID: host(2)}, TTL: 1, Locators: locatorsAt(1)}, false)
			case NoXTRID:
				s.id = wire.XTRID{}
			}
			s.subscribe(200, host(2))
			after := w.Stats()
			w.expect([]any{w.refusal, s.replies - replies, after.Refused[want] - before.Refused[want], after.Subscriptions},
				[]any{want, 1, 1, before.Subscriptions}, "reason, replies, count and subscriptions")
		})
	}
}

func TestPS5_AllowListAndOwnKeys(t *testing.T) {
	w := newWorld(t, 1, func(c *Config) {
		c.Allow = []wire.XTRID{xtrID(1)}
		c.Subscribers = []Configured{{XTRID: xtrID(1), Key: Key{Secret: "own"}}}
	})
	listed, other := w.newStrict(1), w.newStrict(2)
	other.subscribe(100, host(1))
	w.expect(w.refusal, Denied, "an xTR that is not listed")
	listed.subscribe(100, host(1))
	w.expect(w.Stats().Subscriptions, 0, "with the shared key")
	listed.secret = "own"
	listed.subscribe(200, host(1))
	w.expect(w.Stats().Subscriptions, 1, "with its own")
}

func TestPS5_ConfiguredSubscription(t *testing.T) {
	var first []uint64
	for seed := range uint64(2) {
		w := newWorld(t, seed)
		w.fill(1000, 1)
		s := w.newStrict(1)
		s.named, w.listeners[netip.AddrPortFrom(s.rlocs[0], wire.Port)] = []wire.EID{campus}, s
		w.cfg.Subscribers = []Configured{{XTRID: s.id, RLOCs: s.rlocs, Prefixes: s.named}}
		w.cut(s.rlocs[0])
		w.restart()
		w.run(time.Hour) // It is neither given up nor held to the budget.
		w.filter = nil
		w.run(time.Minute)
		w.must(w.differs(s.cache, s.named))
		first = append(first, s.nonces[campus])

		w.cfg.Subscribers = nil
		w.Reconfigure(w.now, w.cfg)
		w.run(time.Second)
		w.expect(w.Stats().Subscriptions, 0, "subscriptions after its removal")
	}
	if first[0] == first[1] {
		t.Error("the nonce is not random")
	}
}

func TestPS5_SingleNonce(t *testing.T) {
	w, s := subscribed(t, func(c *Config) { c.SingleNonce = true })
	w.put(host(2), 1)
	s.subscribe(200, host(2))
	w.move(host(1), 2)
	w.put(host(2), 3)
	w.move(host(1), 3)
	w.expect(s.news()[1:], "[201 [10.0.0.1/32 at 2] 202 [10.0.0.2/32 at 3 10.0.0.1/32 at 3]]", "publications")
}

func TestPS6_AFeedIsPackedAndPacedByAcks(t *testing.T) {
	w, s := border(t, 5000)
	w.expect([]any{len(w.sent), s.replays}, []any{1 + (5000+16)/17, 0}, "datagrams and replays")
	s.mute, w.sent = true, nil
	w.fill(5000, 2)
	w.expect(len(w.sent), mostWindow, "datagrams without an acknowledgement")
}

func TestPS6_ALossIsMendedWithTheCurrentStateAndAFreshNonce(t *testing.T) {
	w, s := subscribed(t)
	s.mute = true
	w.move(host(1), 2)
	oldAck := s.lastAck
	w.cut(s.rlocs[0])
	w.move(host(1), 3)
	s.mute, w.filter = false, nil
	w.carry(s.addr, serverAddr, oldAck)
	w.run(2900 * time.Millisecond)
	w.expect(s.news(), "[101 [10.0.0.1/32 at 2]]", "before the timeout")
	w.run(time.Minute)
	w.expect(s.news(), "[103 [10.0.0.1/32 at 3]]", "an old acknowledgement clears nothing newer")
}

func TestPS6_TheTimerFollowsTheRoundTripOnlyAfterALoss(t *testing.T) {
	w, s := border(t, 1000)
	s.mute, w.sent = true, nil
	w.move(host(1), 2)
	w.run(2900 * time.Millisecond)
	w.expect(len(w.sent), 1, "datagrams while a subscriber that has lost nothing is slow")
	s.mute = false
	w.run(time.Second)

	w.cut(s.rlocs[0])
	w.move(host(1), 3)
	w.filter = nil
	w.run(2 * leastWait)
	w.must(w.differs(s.cache, s.named))
}

func TestPS5_LostConfirmationsAndTheirAcks(t *testing.T) {
	for lost, want := range map[wire.Type]string{
		wire.TypeMapNotify:    "[100 [10.0.0.1/32 at 2] 102 [10.0.0.1/32 at 2]]",
		wire.TypeMapNotifyAck: "[100 [10.0.0.1/32 at 1] 101 [10.0.0.1/32 at 2] 102 [10.0.0.1/32 at 2]]",
	} {
		w := newWorld(t, 1)
		w.put(host(1), 1)
		s := w.newStrict(1)
		w.filter = func(p packet) bool { return wire.TypeOf(p.data) != lost }
		s.subscribe(100, host(1))
		w.filter = nil
		w.move(host(1), 2)
		w.run(time.Minute)
		w.expect(s.news(), want, "what it hears")
	}
}

func TestPS5_AChangeBeforeTheAckIsNotLost(t *testing.T) {
	w := newWorld(t, 1)
	w.put(host(1), 1)
	s := w.newStrict(1)
	s.mute = true
	s.subscribe(100, host(1))
	w.move(host(1), 2)
	w.carry(s.addr, serverAddr, s.lastAck)
	w.run(time.Second)
	w.expect(s.news(), "[100 [10.0.0.1/32 at 1] 101 [10.0.0.1/32 at 2]]", "what it hears")
}

func TestPS5_ARenewalWhoseAcksAreAllLost(t *testing.T) {
	w, s := subscribed(t)
	s.mute = true
	s.subscribe(1<<40, host(1))
	w.run(2 * time.Minute)
	s.mute = false
	w.move(host(1), 2)
	w.run(time.Minute)
	w.must(w.differs(s.cache, s.named))
}

func TestPS5_AnInnerConfirmationWhoseAcksAreAllLost(t *testing.T) {
	for _, single := range []bool{false, true} {
		w, s := border(t, 2, func(c *Config) { c.SingleNonce = single })
		s.mute = true
		s.subscribe(1<<40, host(1))
		w.run(2 * time.Minute)
		s.mute = false
		w.move(host(1), 2)
		w.run(time.Minute)
		w.must(w.differs(s.cache, s.named))
	}
}

func TestPS6_OverlappingSubscriptionsPublishOnce(t *testing.T) {
	w, s := border(t, 2)
	s.subscribe(5, host(1))
	s.news()
	w.move(host(1), 2)
	w.move(host(2), 2)
	w.expect(s.news(), "[6 [10.0.0.1/32 at 2] 102 [10.0.0.2/32 at 2]]", "publications")
}

func TestPS6_ALateDatagramOfTheWiderSubscriptionLeavesNothingStale(t *testing.T) {
	for _, inner := range []uint64{5, 5000} {
		w, s := border(t, 2)
		w.delay = time.Second
		w.put(host(2), 2)
		w.move(host(1), 2)
		w.delay = time.Millisecond
		s.subscribe(inner, host(1))
		w.move(host(1), 3)
		w.run(time.Minute)
		w.must(w.differs(s.cache, s.named))
	}
}

func TestPS6_OtherITRRLOCsAreTried(t *testing.T) {
	w := newWorld(t, 1)
	w.fill(1000, 1)
	s := w.newStrict(1)
	s.rlocs, w.listeners[endpoint(2)] = append(s.rlocs, endpoint(2).Addr()), s
	s.subscribe(100, campus)
	w.expect(w.bytesTo(s.rlocs[1]), 0, "bytes to the spare")
	w.cut(s.rlocs[0])
	s.ackFrom = endpoint(2)
	w.fill(1000, 2)
	w.run(5 * time.Second)
	w.must(w.differs(s.cache, s.named))
}

func TestPS6_ASilentSubscriberIsRetriedSlowlyAndThenTold(t *testing.T) {
	w, s := subscribed(t)
	s.mute = true
	w.move(host(1), 2)
	w.run(15*time.Minute - time.Second)
	if status := slices.Collect(w.Covering(w.now, host(1))); len(w.sent) > 50 || len(status) != 1 || status[0].Backlog != 1 || status[0].Lag < 14*time.Minute {
		t.Fatalf("%d datagrams, status %+v", len(w.sent), status)
	}
	s.news()
	w.run(2 * time.Second)
	w.expect(s.news()[0][4:], "[10.0.0.1/32 ttl 0 act 5]", "the goodbye")
	w.expect([]any{w.Stats().Subscribers, w.Stats().Ended[Silent]}, "[0 1]", "subscribers and endings")
}

func TestPS6_ASlowSubscriberCostsBoundedMemory(t *testing.T) {
	w, s := border(t, 5000, func(c *Config) { c.Limits.Removals = 100 })
	w.cut(s.rlocs[0])
	w.fill(5000, 2)
	w.fill(100, 0)
	w.run(time.Minute)
	if status := slices.Collect(w.From(w.now, ID{}))[0]; status.Backlog > 1500 || w.Stats().Resyncs == 0 {
		t.Fatalf("status %+v", status)
	}
	w.filter = nil
	w.run(time.Minute)
	w.must(w.differs(s.cache, s.named))

	s.mute = true
	w.fill(2000, 0)
	w.run(time.Second)
	heard := s.news()
	w.expect(heard[len(heard)-1][4:], "[10.0.0.0/8 ttl 0 act 5]", "past the cap on removals")
	w.expect([]any{w.Stats().Subscriptions, w.Stats().Ended[TooManyRemovals]}, "[0 1]", "subscriptions and endings")
}

func TestPS6_KeepsUpWithAThousandMovesASecondAtTenPercentLoss(t *testing.T) {
	w, s := border(t, 10_000)
	w.loss = 0.1
	for range 10_000 {
		w.put(host(1+w.random.IntN(10_000)), 1+w.random.IntN(200))
		w.run(time.Millisecond)
	}
	w.run(500 * time.Millisecond)
	w.must(w.differs(s.cache, s.named))
}

func TestPS09_7_2_Pacing(t *testing.T) {
	w, s := border(t, 10, func(c *Config) { c.Pace = time.Second })
	w.sent = nil
	for place := range 50 {
		w.fill(10, 2+place)
		w.run(100 * time.Millisecond)
	}
	s.subscribe(1000, campus)
	w.run(900 * time.Millisecond)
	w.run(5 * time.Second)
	w.must(w.differs(s.cache, s.named))
	for i := 1; i < len(w.sent); i++ {
		if gap := w.sent[i].at.Sub(w.sent[i-1].at); gap < time.Second {
			t.Fatalf("Map-Notifies %v apart", gap)
		}
	}
	s.subscribe(2000, host(1))
	s.subscribe(3000, host(2))
	w.expect([]any{w.refusal, s.replies}, "[rate_limit 1]", "a second request within the second")
}

func TestReconfigureEndsOnlyWhatItRevokes(t *testing.T) {
	w, kept := subscribed(t)
	denied, rekeyed, unwrapped := w.newStrict(2), w.newStrict(3), w.newOurs(4, secured)
	denied.subscribe(200, host(1))
	unwrapped.Subscribe(w.now, host(1))
	rekeyed.subscribe(300, host(1))
	w.cfg.Deny, w.cfg.Wrapping = []wire.XTRID{denied.id}, nil
	w.cfg.Subscribers = []Configured{{XTRID: rekeyed.id, Key: Key{Secret: "new"}}}
	w.Reconfigure(w.now, w.cfg)
	w.move(host(1), 2)
	w.expect(kept.news(), "[101 [10.0.0.1/32 at 2]]", "the one unaffected")
	w.expect(denied.news()[1:], "[201 [10.0.0.1/32 ttl 0 act 5]]", "the one denied")
	w.expect(rekeyed.news()[1:], "[301 [10.0.0.1/32 ttl 0 act 5]]", "the one with a new key")
	w.expect(w.Stats().Ended[Revoked], 3, "revoked")
}

func TestFallingOffTheJournalIsNotHidden(t *testing.T) {
	w, all := border(t, 2)
	one := w.newStrict(2)
	one.subscribe(200, host(1))
	for i := range 5000 {
		w.put(host(i+1), 2)
	}
	w.run(time.Second)
	w.expect(all.news(), "[102 [10.0.0.0/8 ttl 0 act 5]]", "the border")
	w.expect(one.news()[1:], "[201 [10.0.0.1/32 at 2]]", "the follower of one host")
}

func TestAChangeReachesManySubscribersInSlices(t *testing.T) {
	const subscribers = 3000
	w := newWorld(t, 1)
	w.put(host(1), 1)
	var all []*strict
	for i := range subscribers {
		all = append(all, w.newStrict(i+1))
		all[i].request(w.random.Uint64(), all[i].rlocs, host(1))
	}
	w.nodes = nil
	w.run(time.Second)
	w.sent = nil
	w.put(host(1), 2)
	if next := w.Advance(w.now); !next.Equal(w.now) || len(w.sent) > 40 {
		t.Fatalf("one call sent %d datagrams, and asked for the next at %v", len(w.sent), next)
	}
	w.run(time.Second)
	w.expect(len(w.sent), subscribers, "publications")
	for _, s := range all {
		w.must(w.differs(s.cache, s.named))
	}
	page := slices.Collect(w.From(w.now, ID{XTRID: xtrID(subscribers - 1)}))
	w.expect([]any{len(page), page[1].XTRID, page[1].SiteID}, []any{2, xtrID(subscribers), 7}, "the last page")
}
