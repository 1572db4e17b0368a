package cluster

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// sampleValue is version 1 of the format, written out from docs/cluster.md.
func sampleValue() []byte {
	b, _ := hex.DecodeString("0000000000000005" + "0000000000000006" + "0000000000000007" +
		"04" + hex.EncodeToString([]byte("ms-1")) + "0e" + hex.EncodeToString([]byte("192.0.2.1:4342")) +
		"000005a0" + "0000" + "00" + "00" + "01" + "00" + "02" + "20" + "aabbccdd" + "01" + "73" +
		"0164ff000001" + "0001c0000201")
	return b
}

const sampleKey = string(keys) + "reg/00001003010a01000720/0000000000000000000000000000002a"

func TestVersion1StaysReadable(t *testing.T) {
	e := keys.parse([]byte(sampleKey), sampleValue(), false)
	r := &e.replica
	if e.damaged || r.EID != wire.MustParseEID("[4099]10.1.0.7") || r.ETR.XTRID[15] != 42 || r.Node != "ms-1" ||
		r.Stamp != 5 || r.Heard != 6 || r.SiteID != 7 || r.Addr.String() != "192.0.2.1:4342" ||
		r.Claim.TTL != 1440 || r.Claim.Site != "s" || !slices.Equal(r.Claim.Locators.Strings(), []string{"192.0.2.1"}) {
		t.Fatalf("read %+v", e)
	}
	value := sampleValue()
	if got := appendValue(nil, r, r.Node, string(value[44:])); !slices.Equal(got, value) {
		t.Errorf("wrote %x, want %x", got, value)
	}
	for size := range len(value) - 12 {
		if e := keys.parse([]byte(sampleKey), value[:size], false); !e.damaged || e.replica.Claim != nil {
			t.Errorf("its first %d bytes pass for a value", size)
		}
	}
}

func TestVersion1NamesItselfAndItsNodes(t *testing.T) {
	k, own := newKeyspace("/lispms/"), card{Started: 5, Sites: digest([]registration.Site{testSite()})}
	const value = `{"started":"5","sites":"3172041b"}`
	got := []string{k.format(), format, k.marks(), k.nodes(), own.String()}
	if want := []string{"/lispms/format", "1", "/lispms/v1/marks/", "/lispms/v1/nodes/", value}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if e := k.parse([]byte("/lispms/v1/nodes/ms-1"), []byte(value), false); e.node != "ms-1" || e.card != own {
		t.Errorf("read %+v", e)
	}
}

func TestKeysSortAsTheTableDoes(t *testing.T) {
	name, _ := wire.NameEID(0, "printer")
	eids := []wire.EID{name, name.Truncate(0)}
	for _, text := range strings.Fields("0.0.0.0/0 10.0.0.0/8 10.0.0.0/16 10.0.0.0 10.0.0.1 11.0.0.0/9 ::/0 2001:db8::1 00:11:22:33:44:55 [1]9.0.0.0/8 [256]::1") {
		eids = append(eids, wire.MustParseEID(text))
	}
	slices.SortFunc(eids, wire.EID.Compare)
	last := ""
	for _, eid := range eids {
		for _, etr := range []registration.ETRID{{XTRID: wire.XTRID{1}}, {Addr: netip.MustParseAddr("192.0.2.1")}, {Addr: netip.MustParseAddr("fe80::1%eth0")}} {
			id := registration.ReplicaID{EID: eid, ETR: etr}
			key := keys.key(id)
			if back, ok := keys.parseKey(key); !ok || back != id || key <= last {
				t.Errorf("%s, after %s, reads as %v", key, last, back)
			}
			last = key
		}
	}
}

func FuzzKeysAndValues(f *testing.F) {
	f.Add(sampleKey, sampleValue())
	f.Add(keys.nodes()+"ms-1", []byte(`{"started":"1","sites":"00"}`))
	f.Add(keys.registrations()+"0000000004ff/::", []byte{})
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		e := keys.parse([]byte(key), value, false)
		if e.subject == aboutRegistration && (keys.key(e.replica.ReplicaID) != key || e.damaged != (e.replica.Claim == nil)) {
			t.Fatalf("read %+v", e)
		}
		n := newWorld(t, 1, 10).nodes[0]
		n.apply(n.time(), &e)
		if e.replica.Claim == nil || e.replica.Node == n.self {
			return
		}
		held := n.table.Replica(e.replica.ReplicaID)
		again := keys.parse([]byte(key), appendValue(nil, &held, held.Node, held.Claim.Binary()), false)
		if again.damaged || !same(&held, &again.replica) || !same(&held, &e.replica) {
			t.Fatalf("%+v came back as %+v", e, again)
		}
		n.table.Resolve(nil, &wire.Prefix{EID: held.EID}, 1000)
	})
}

func TestDigestIgnoresOnlyOrder(t *testing.T) {
	a, b := testSite(), testSite()
	b.Name = "branch"
	want := digest([]registration.Site{a, b})
	if got := digest([]registration.Site{b, a}); got != want {
		t.Error("the order of the sites matters")
	}
	for name, change := range map[string]func(*registration.Site){
		"secret":         func(s *registration.Site) { s.Keys[0].Secret = "other" },
		"more-specifics": func(s *registration.Site) { s.Prefixes[0].MoreSpecifics = false },
		"instance":       func(s *registration.Site) { s.Prefixes[0].Prefix = s.Prefixes[0].Prefix.WithInstance(1) },
		"locators":       func(s *registration.Site) { s.AllowedLocators = []netip.Prefix{netip.MustParsePrefix("::/0")} },
		"proxy":          func(s *registration.Site) { s.ProxyReply = true },
	} {
		changed := testSite()
		if change(&changed); digest([]registration.Site{changed, b}) == want {
			t.Errorf("%s does not matter", name)
		}
	}
}

func TestBatchesKeepWithinEtcdsLimits(t *testing.T) {
	w := newWorld(t, 1, 1000)
	n, r := w.nodes[0], new(round)
	for e, i := w.newETR(n), 0; i < 300; i++ {
		e.register(host(i), 1)
	}
	n.plan(n.time(), r, 300)
	for self, want := range map[string][]int{"ms-1": {126, 126, 48}, strings.Repeat("x", 10_000): {102, 102, 96}} {
		var got []int
		for _, batch := range (&etcd{keys: keys, self: self}).batches(r.writes, 1) {
			got = append(got, len(batch))
		}
		if !slices.Equal(got, want) {
			t.Errorf("batches of %v, want %v", got, want)
		}
	}
}
