package bench

import (
	"testing"

	"github.com/lispms/lispms/wire"
)

func TestHostsAreAPermutationOfThePrefix(t *testing.T) {
	for text, size := range map[string]int{"10.0.0.7/32": 1, "10.0.0.0/31": 2, "10.0.0.0/21": 2048, "[7]10.0.0.0/8": 5000, "2001:db8::/32": 5000} {
		prefix := wire.MustParseEID(text)
		hosts, seen := newPopulation(prefix, 1, size, 1), map[wire.EID]bool{}
		for host := range size {
			eid := hosts.eid(host)
			if back, ok := hosts.host(eid); !ok || back != host || seen[eid] || !eid.IsHost() || !prefix.Contains(eid) {
				t.Fatalf("%s: host %d is %s, which reads back as %d, %t", text, host, eid, back, ok)
			}
			seen[eid] = true
		}
		if host, ok := hosts.host(hosts.eid(0).WithInstance(99)); ok {
			t.Errorf("%s: an EID of another instance is host %d", text, host)
		}
	}
}

func TestHostsAreScatteredByTheSeed(t *testing.T) {
	prefix := wire.MustParseEID("10.0.0.0/8")
	hosts, others, subnets := newPopulation(prefix, 10, 100, 1), newPopulation(prefix, 10, 100, 2), map[wire.EID]bool{}
	shared := 0
	for host := range hosts.size() {
		subnets[hosts.eid(host).Truncate(24)] = true
		if _, ok := others.host(hosts.eid(host)); ok {
			shared++
		}
	}
	if len(subnets) < 970 || shared > 2 {
		t.Errorf("1000 hosts lie in %d subnets, and another seed has %d of them", len(subnets), shared)
	}
}

func TestAMoveIsFoundByItsHost(t *testing.T) {
	for _, movers := range []int{1, 12} {
		hosts := newPopulation(wire.MustParseEID("10.0.0.0/8"), 3, 4, 1)
		m := &mover{audience: &audience{fleet: &fleet{hosts: hosts}}, movers: movers, window: make([]move, 1)}
		at := map[int]int{}
		for host := range hosts.size() {
			at[host] = hosts.home(host)
		}
		for n := range 50 {
			moved, from, to := m.route(n)
			if from != at[moved] || to == from {
				t.Fatalf("move %d takes host %d from %d to %d, but it is at %d", n, moved, from, to, at[moved])
			}
			at[moved], m.oldest, m.next = to, n, n+1
			for host, want := range at {
				if mv, _, got := m.latest(host); got != want || (mv != nil) != (host == moved) {
					t.Fatalf("after move %d host %d is at %d, want %d; in flight: %t", n, host, got, want, mv != nil)
				}
			}
		}
	}
}
