package store

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

func TestACrashKeepsTheLastCommitAndAStopKeepsAll(t *testing.T) {
	for seed := range uint64(4) {
		r, random := newRig(t).start(), rand.New(rand.NewPCG(seed, 0))
		for range 8 {
			etrs := []*etr{r.etr(1).connect(), r.etr(2).connect(), r.etr(3), r.etr(4)}
			churn := func() {
				for range random.IntN(300) {
					e, eid := etrs[random.IntN(len(etrs))], host(random.IntN(100)).Truncate(30+random.IntN(3))
					if random.IntN(3) == 0 {
						e.withdraw(eid)
					} else {
						e.send(e.message(eid, 1+random.Uint32N(3)))
					}
				}
			}
			churn()
			r.pass(time.Duration(random.Int64N(int64(lifetime * 3 / 2))))
			if random.IntN(2) == 0 {
				r.store.loseLog() // The next start reads a checkpoint, or a part of one.
				r.commit()
			}
			churn()
			r.commit()
			want := r.dump()
			if churn(); random.IntN(2) == 0 {
				r.crash()
			} else {
				want = r.dump()
				r.stop(etrs[:2]...)
			}
			r.start().wantTable(want)
		}
		r.pass(lifetime)
		if stats := r.core.Table.Stats(); stats.Prefixes+stats.Registrations+stats.ETRs+stats.Claims+stats.Leases != 0 {
			t.Fatalf("left after the hold: %+v", stats)
		}
	}
}

func TestRestoringIsNoNews(t *testing.T) {
	r := newRig(t).start()
	r.etr(1).register(host(1))
	r.etr(2).register(host(1))
	r.stop()
	r.start().settle()
	if stats := r.core.Table.Stats(); stats.Counts != (registration.Counts{}) || r.core.Table.Journal().Head() != 0 || len(r.sent) != 0 {
		t.Errorf("counts %+v, %d changes, %d datagrams", stats.Counts, r.core.Table.Journal().Head(), len(r.sent))
	}
	if got := r.core.Table.SitesFrom(nil, 0, 1)[0].Registered; got != 1 {
		t.Errorf("the site has %d prefixes", got)
	}
	r.wantMetric("restored_registrations", 2)
}

func TestAHostKeepsItsOwnerInAnyOrder(t *testing.T) {
	for bits := range 8 {
		r := newRig(t).start()
		returning := func(n int) *etr {
			if bits&n != 0 {
				return r.etr(n).connect()
			}
			return r.etr(n)
		}
		returning(1).register(host(1))
		returning(2).register(host(1))
		r.commit()
		r.crash()
		r.now = r.now.Add(-time.Hour) // Nor does the order depend on the clock.
		r.start()
		for _, n := range [][]int{{1, 2}, {2, 1}}[bits/4] {
			returning(n).register(host(1))
			r.wantAt(host(1), 2)
		}
		r.etr(3).register(host(1))
		r.wantAt(host(1), 3)
	}
}

func TestAPlainUDPETRIsPlainAgainAfterTheHold(t *testing.T) {
	r := newRig(t).start()
	r.etr(1).register(host(1))
	r.stop()
	r.start()
	for range 2 {
		r.pass(lifetime * 2 / 3)
		r.etr(1).register(host(1))
	}
	if r.core.Table.Registrations(nil, host(1))[0].Lost {
		t.Error("it still counts as having lost a session")
	}
}

func TestTheUnconfirmedExpireAfterTheHold(t *testing.T) {
	r := newRig(t).start()
	s, e := r.subscribe(), r.etr(1).connect()
	e.registerHosts(1, 3)
	s.listen()
	r.stop(e)
	r.now = r.now.Add(time.Hour)
	r.start()
	r.etr(99).connect().register(wire.MustParseEID("10.0.0.0/8"))
	r.etr(1).connect().register(host(1))
	s.listen()
	r.pass(lifetime - time.Millisecond)
	r.wantAt(host(2), 1)
	r.pass(time.Millisecond)
	r.wantAt(host(1), 1)
	r.wantAt(host(2), 0)
	s.wantCurrent()
	r.crash()
	r.start().wantAt(host(2), 0)
}

func TestWhatCouldNotHaveLivedThroughTheOutageIsDropped(t *testing.T) {
	const udp, live, lost, byTTL, upgraded = 1, 2, 3, 5, 6
	for name, c := range map[string]struct {
		down          time.Duration
		crash, noMark bool
		dropped       []int
	}{
		"short":           {down: lifetime},
		"short, by crash": {down: lifetime, crash: true},
		"long":            {down: time.Hour, dropped: []int{udp, lost}},
		"long, by crash":  {down: time.Hour, crash: true, dropped: []int{udp, lost}},
		"past the TTL":    {down: 25 * time.Hour, dropped: []int{udp, lost, byTTL}},
		"unknown":         {down: time.Hour, noMark: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			if c.noMark {
				r.now = r.now.Add(-time.Hour - lifetime) // A new mark bears the real time.
			}
			s := r.start().subscribe()
			etrs := map[int]*etr{udp: r.etr(udp), live: r.etr(live).connect(), lost: r.etr(lost).connect(), byTTL: r.etr(byTTL), upgraded: r.etr(upgraded)}
			etrs[byTTL].useTTL = true
			for n, e := range etrs {
				e.register(host(n))
			}
			etrs[upgraded].connect().register(host(upgraded))
			etrs[lost].disconnect()
			s.listen()
			r.commit()
			if r.pass(time.Minute); c.crash {
				r.crash()
			} else {
				r.stop(etrs[live], etrs[upgraded])
			}
			if c.noMark {
				must(t, os.Remove(filepath.Join(r.dir, aliveName)))
			}
			r.now = r.now.Add(c.down)
			r.start().wantMetric("dropped_registrations", float64(len(c.dropped)))
			r.crash() // What was dropped stays so, and is still published.
			r.start()
			for _, n := range c.dropped {
				r.wantAt(host(n), 0)
				delete(etrs, n)
			}
			for n := range etrs {
				r.wantAt(host(n), n)
			}
			s.wantCurrent()
		})
	}
}

func TestThePresentPolicyDecides(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*registration.Site)
		at     int
	}{
		"site renamed":      {func(s *registration.Site) { s.Name = "other" }, 2},
		"key changed":       {func(s *registration.Site) { s.Keys[0].Secret = "new" }, 0},
		"prefix gone":       {func(s *registration.Site) { s.Prefixes = s.Prefixes[1:] }, 0},
		"no more-specifics": {func(s *registration.Site) { s.Prefixes[0].MoreSpecifics = false }, 0},
		"owner's locator":   {func(s *registration.Site) { s.AllowedLocators = []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")} }, 1},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start()
			s := r.subscribe()
			r.etr(1).register(host(1))
			r.etr(2).register(host(1))
			s.listen()
			r.stop()
			c.change(&r.config.Registration.Sites[0])
			r.start().wantAt(host(1), c.at)
			s.wantCurrent()
			if got, want := r.core.Table.SitesFrom(nil, 0, 1)[0].Registered, r.core.Table.Stats().Prefixes; got != want {
				t.Errorf("the site counts %d of %d prefixes", got, want)
			}
			r.crash()
			r.config = testConfig()
			r.start().wantAt(host(1), c.at)
		})
	}
}

func TestStaticMappingsAreNotStored(t *testing.T) {
	r := newRig(t).start()
	locators := wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(r.etr(7).addr.Addr())})
	r.config.Registration.Static = []wire.Record{{Prefix: wire.Prefix{EID: host(1)}, TTL: 5, Locators: locators}}
	r.Update(func(now time.Time) { r.core.Reconfigure(now, r.config) })
	r.etr(1).register(host(1))
	r.store.loseLog()
	r.stop()
	r.start().wantAt(host(1), 1)
	r.pass(lifetime)
	r.wantAt(host(1), 7)
	r.stop()
	r.config = testConfig()
	r.start().wantTable(nil)
}

func TestRFC9301_5_6_AReplayIsRefusedAfterARestart(t *testing.T) {
	r := newRig(t)
	r.config.Registration.Sites[0].CheckNonce = true
	r.start()
	for _, viaCheckpoint := range []bool{false, true} {
		old := r.etr(1).message(host(1), 1440)
		r.etr(1).send(old)
		r.etr(1).withdraw(host(1))
		if viaCheckpoint {
			r.store.loseLog()
		}
		r.stop()
		r.start().etr(1).send(old)
		r.wantAt(host(1), 0)
	}
	r.etr(1).register(host(1))
	r.wantAt(host(1), 1)
}

func TestUnchangedRefreshesWriteNothing(t *testing.T) {
	r := newRig(t).start()
	s := r.subscribe()
	r.etr(1).registerHosts(0, 50)
	s.listen()
	r.commit()
	for range 2 { // Before a restart, and after it.
		before, commits := r.readFile(), r.metric("commit_seconds")
		for range 2 {
			r.pass(time.Minute)
			r.etr(1).registerHosts(0, 50)
			s.listen()
			r.commit()
		}
		if r.wantMetric("commit_seconds", commits); !bytes.Equal(r.readFile(), before) {
			t.Fatal("the file has changed")
		}
		r.stop()
		r.start()
		s.listen()
	}
}

func TestASubscriberHearsWhatItHadNotAcknowledged(t *testing.T) {
	for _, removals := range []int{1, 1000} { // Many are stored in several lists.
		r := newRig(t).start()
		s, e := r.subscribe(), r.etr(1).connect()
		e.registerHosts(0, 2000)
		s.listen()
		for n := range removals {
			if e.withdraw(host(n)); n%100 == 0 {
				r.commit()
			}
		}
		r.etr(2).register(host(1500))
		r.etr(2).register(host(3000))
		r.commit()
		for range 3 {
			r.crash()
			r.start().settle()
		}
		s.wantCurrent()
		r.commit()
		r.crash()
		if subscriptions := r.storedSubscriptions(); len(subscriptions) != 1 || len(subscriptions[0].Removals) != 0 {
			t.Errorf("stored after the acknowledgements: %+v", subscriptions)
		}
	}
}

func TestARemovalThatThePublisherHadNotReachedIsPublished(t *testing.T) {
	r := newRig(t).start()
	s := r.subscribe()
	r.etr(1).register(host(1))
	s.listen()
	r.commit()
	r.core.Table.Clear(r.now, host(1), func(*registration.ETR) bool { return true })
	r.stop()
	r.start().wantAt(host(1), 0)
	s.wantCurrent()
}

func TestASubscriptionThatHasEndedStaysEnded(t *testing.T) {
	r := newRig(t).start()
	r.subscribe()
	r.stop()
	r.config.PubSub.Key.Secret = "new"
	r.start().settle()
	r.stop()
	if subscriptions := r.storedSubscriptions(); len(subscriptions) != 0 {
		t.Errorf("stored: %+v", subscriptions)
	}
}

func TestCheckpointsBoundTheLog(t *testing.T) {
	r := newRig(t).start()
	e := r.etr(1).connect()
	e.registerHosts(0, 2000)
	messages := [][]byte{e.message(host(5000), 1), e.message(host(5000), 0)}
	for i := range 3 * leastGarbage {
		if e.send(messages[i%2]); i%10000 == 0 {
			r.commit()
		}
	}
	r.wantMetric("checkpoints_total", 2)
	want := r.dump()
	r.stop(e)
	r.now = r.now.Add(time.Hour) // The checkpoints have kept the session.
	if r.start().wantTable(want); r.store.weight > 2*leastGarbage {
		t.Errorf("the log has %d records", r.store.weight)
	}
}

// slicedGuard changes the table between the slices of a checkpoint.
type slicedGuard struct {
	*rig
	between func()
}

func (g slicedGuard) Read(f func()) {
	f()
	g.between()
}

func TestACheckpointRunsAmongChanges(t *testing.T) {
	const hosts = 10 * exportSlice
	r, random := newRig(t).start(), rand.New(rand.NewPCG(1, 1))
	r.etr(1).registerHosts(0, hosts)
	r.store.loseLog()
	for r.metric("checkpoints_total") == 0 {
		r.store.step(r.now, slicedGuard{r, func() {
			for range 100 {
				r.etr(1).withdraw(host(random.IntN(hosts)))
				r.etr(2).register(host(random.IntN(hosts)))
			}
		}})
	}
	want := r.dump()
	r.crash()
	r.start().wantTable(want)
}
