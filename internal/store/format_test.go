package store

import (
	"bytes"
	"compress/gzip"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

var (
	newFixture = flag.Bool("new-fixture", false, "write the fixture of a new format")
	flips      = flag.Int("flips", 2, "bits to flip in each page of a store, one at a time")
)

// fixtureRig has the configuration under which the fixture was written, less its static mapping.
func fixtureRig(t testing.TB) *rig {
	r := newRig(t)
	r.config.Registration.Sites[0].CheckNonce = true
	return r
}

// fillFixture uses every kind of record.
func fillFixture(r *rig) {
	s, e := r.subscribe(), r.etr(1).connect()
	e.registerHosts(1, 3)
	e.register(wire.MustParseEID("2001:db8::7").WithInstance(4099))
	r.etr(4).register(wire.MACEID(8188, [6]byte{2, 0, 0, 0, 0, 7}))
	r.etr(2).register(host(1))
	r.reloadStatic(7, host(9))
	s.listen()
	e.withdraw(host(2))
}

func TestTheFixtureOfFormat1Loads(t *testing.T) {
	if *newFixture {
		writeFixture(t)
	}
	packed, err := os.ReadFile("testdata/format1.db.gz")
	must(t, err)
	unpacker, err := gzip.NewReader(bytes.NewReader(packed))
	must(t, err)
	data, err := io.ReadAll(unpacker)
	must(t, err)
	want, err := os.ReadFile("testdata/format1.txt")
	must(t, err)

	r := fixtureRig(t)
	r.writeFile(data)
	r.start().wantTable(strings.Split(strings.TrimSpace(string(want)), "\n"))
	s := r.subscriber()
	s.last, s.cache[host(2)], s.cache[host(9)] = 1010, "192.0.2.1", "192.0.2.7"
	s.wantCurrent()
	r.etr(2).withdraw(host(1)) // With nonce 1, a replay.
	r.wantAt(host(1), 2)
}

func writeFixture(t *testing.T) {
	r, name := fixtureRig(t).start(), fmt.Sprintf("testdata/format%d", format)
	if _, err := os.Stat(name + ".txt"); err == nil {
		t.Fatal("a fixture is never replaced")
	}
	fillFixture(r)
	restored := slices.DeleteFunc(r.dump(), func(line string) bool { return strings.HasPrefix(line, host(9).String()) })
	must(t, os.WriteFile(name+".txt", []byte(strings.Join(restored, "\n")+"\n"), 0o644))
	r.commit()
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, _ = packer.Write(r.readFile())
	must(t, packer.Close())
	must(t, os.WriteFile(name+".db.gz", packed.Bytes(), 0o644))
}

func fullSubscription() pubsub.Saved {
	a, b := netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("fe80::1%eth0")
	return pubsub.Saved{
		ID: pubsub.ID{XTRID: wire.XTRID{1}, Prefix: host(0).Truncate(8)}, SiteID: 2, Form: wire.Wrapped, Asked: []wire.EID{host(3)},
		RLOCs: []netip.Addr{a, b}, Proven: []netip.Addr{b}, Port: 4, Local: a,
		Key: pubsub.Key{ID: 5, Algorithm: wire.HMACSHA1, Secret: "six"}, Secured: true, Wrapping: pubsub.Key{ID: 7, Algorithm: wire.HMACSHA256, Secret: "eight"},
		Configured: true, Negative: true, Muted: true, Acked: 9, Reserved: 10, Removals: []wire.EID{host(11)},
	}
}

func TestEveryFieldOfASubscriptionIsStored(t *testing.T) {
	want := fullSubscription()
	for field, value := range reflect.ValueOf(want).Fields() {
		if value.IsZero() && field.Name != "Ended" && field.Name != "MoreRemovals" {
			t.Errorf("%s is not tested", field.Name)
		}
	}
	got, err := readSubscription(nil, subscriptionKey(want.ID), appendSubscription(nil, &want, want.Removals))
	if err != nil || !reflect.DeepEqual(got, []pubsub.Saved{want}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

// FuzzRecords gives a core whatever could stand behind a right checksum.
func FuzzRecords(f *testing.F) {
	seed, subscription := fixtureRig(f).start(), fullSubscription()
	fillFixture(seed)
	subscription.Key, subscription.Secured, subscription.Muted = seed.config.PubSub.Key, false, false
	f.Add(seed.store.buffer.open.data, subscriptionKey(subscription.ID), appendSubscription(nil, &subscription, subscription.Removals))

	f.Fuzz(func(t *testing.T, segment, key, value []byte) {
		r := &rig{t: t, now: time.Now(), config: testConfig()}
		r.newCore()
		l := &loader{Restorer: r.core.Table.Restore()}
		_, checked := replay(segment, nil)
		if _, err := replay(segment, l); (err == nil) != (checked == nil) {
			t.Fatalf("the check says %v, and the replay %v", checked, err)
		}
		if kept := l.Sift(0, func(wire.EID, *registration.ETR, registration.Kind) {}); kept != len(r.dump()) {
			t.Fatalf("kept %d of %v", kept, r.dump())
		}
		if subscriptions, err := readSubscription(nil, key, value); err == nil {
			r.core.Publisher.Restore(r.now, subscriptions[0])
		}
		l.Hold(r.now)
		r.settle()
		r.now = r.now.Add(lifetime)
		r.settle()
		if stats := r.core.Table.Stats(); stats.Prefixes+stats.ETRs+stats.Claims+stats.Leases != 0 {
			t.Fatalf("left after the hold: %+v", stats)
		}
	})
}
