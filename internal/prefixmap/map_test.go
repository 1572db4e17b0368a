package prefixmap

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"github.com/gaissmai/bart"

	"github.com/lispms/lispms/wire"
)

// randomEID draws from few enough addresses that prefixes nest and collide.
func randomEID(r *rand.Rand) wire.EID {
	a, b, instance := byte(r.IntN(64)), byte(r.IntN(256)), uint32(r.IntN(8)/7)
	var host wire.EID
	switch r.IntN(8) {
	case 0:
		host = wire.MACEID(instance, [6]byte{0: a, 5: b})
	case 1:
		host, _ = wire.NameEID(instance, fmt.Sprint(int(a)*int(b)))
	case 2:
		host = wire.IPEID(instance, netip.PrefixFrom(netip.AddrFrom16([16]byte{0: a & 1, 7: a, 15: b}), 128))
	default:
		host = wire.IPEID(instance, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, a, b}), 32))
	}
	if r.IntN(10) == 0 {
		return host.Truncate(r.IntN(host.Bits() + 1))
	}
	return host
}

func keys[V any](all func(func(wire.EID, V) bool)) (list []wire.EID) {
	for eid := range all {
		list = append(list, eid)
	}
	return list
}

func filter(list []wire.EID, keep func(wire.EID) bool) []wire.EID {
	return slices.DeleteFunc(slices.Clone(list), func(e wire.EID) bool { return !keep(e) })
}

func compare(t *testing.T, m *Map[int], model map[wire.EID]int, r *rand.Rand) {
	t.Helper()
	sorted := slices.SortedFunc(maps.Keys(model), wire.EID.Compare)
	if got := keys(m.From(wire.EID{})); !slices.Equal(got, sorted) || m.Len() != len(model) {
		t.Fatalf("%d keys (Len %d), want %d", len(got), m.Len(), len(sorted))
	}
	present, want := sorted[:min(len(sorted), 3*warmGroup)], 0
	for _, eid := range present {
		want += model[eid]
	}
	if got := m.Warm(present, func(v *int) uint64 { return uint64(*v) << 32 }) - m.Warm(present, func(*int) uint64 { return 0 }); got != uint64(want)<<32 {
		t.Fatal("Warm touches the wrong values")
	}
	for range 15 {
		q := randomEID(r)
		m.Warm([]wire.EID{q, {}}, func(*int) uint64 { return 0 })
		if want, present := model[q]; present != (m.Get(q) != nil) || present && *m.Get(q) != want {
			t.Fatalf("Get(%s) is wrong", q)
		}
		covering := filter(sorted, func(e wire.EID) bool { return e.Contains(q) })
		slices.Reverse(covering)
		if got := keys(m.Covering(q)); !slices.Equal(got, covering) {
			t.Fatalf("Covering(%s) = %v, want %v", q, got, covering)
		}
		if got, want := keys(m.Within(q)), filter(sorted, q.Contains); !slices.Equal(got, want) {
			t.Fatalf("Within(%s) = %v, want %v", q, got, want)
		}
		var want wire.EID
		match := append(covering, q.Truncate(0))[0]
		for bits := q.Bits(); bits >= match.Bits(); bits-- {
			gap := q.Truncate(bits)
			if slices.ContainsFunc(sorted, func(e wire.EID) bool { return gap.Contains(e) && e != match }) {
				break
			}
			want = gap
		}
		if got, ok := m.Gap(q); ok != want.IsValid() || ok && got != want {
			t.Fatalf("Gap(%s) = %s, %v; want %s", q, got, ok, want)
		}
	}
}

func TestAgainstAMapAndASortedSlice(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var m Map[int]
	model := map[wire.EID]int{}
	// Grow to three levels, then shrink to nothing, so that every split and merge runs.
	for step := range 15000 {
		if eid := randomEID(r); r.IntN(5) > 0 {
			m.Set(eid, step)
			model[eid] = step
		} else if _, present := model[eid]; m.Delete(eid) != present {
			t.Fatalf("Delete(%s) is not %v", eid, present)
		} else {
			delete(model, eid)
		}
		if step < 100 || step%1000 == 0 {
			compare(t, &m, model, r)
		}
	}
	left := slices.SortedFunc(maps.Keys(model), wire.EID.Compare)
	r.Shuffle(len(left)/2, func(i, j int) { left[i], left[j] = left[j], left[i] })
	for i, eid := range left {
		m.Delete(eid)
		if delete(model, eid); i%500 == 0 || len(model) < 20 {
			compare(t, &m, model, r)
		}
	}
	if len(m.spaces) != 0 {
		t.Errorf("%d spaces are left", len(m.spaces))
	}
}

func scattered(i int) netip.Prefix {
	n := uint32(i) * 2654435761
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}), 32)
}

func heapInUse() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkMillionHosts is the case for this package over a trie: the bytes a
// host, the time of a lookup, and that of a garbage collection.
func BenchmarkMillionHosts(b *testing.B) {
	const hosts = 1 << 20
	measure := func(name string, insert func(netip.Prefix), found func(netip.Prefix) bool) {
		before := heapInUse()
		for i := range hosts {
			insert(scattered(i))
		}
		size := (heapInUse() - before) / hosts
		b.Run(name+"/lookup", func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				if !found(scattered(i * 7919 % hosts)) {
					b.Fatal("a host is missing")
				}
			}
			b.ReportMetric(size, "B/host")
		})
		b.Run(name+"/collect", func(b *testing.B) {
			for b.Loop() {
				runtime.GC()
			}
		})
		runtime.KeepAlive(found)
	}
	m := new(Map[uint64])
	measure("prefixmap", func(p netip.Prefix) { m.Set(wire.IPEID(0, p), 1) }, func(p netip.Prefix) bool {
		_, value := m.Longest(wire.IPEID(0, p))
		return value != nil
	})
	b.Run("prefixmap/warmed-lookup", func(b *testing.B) {
		var batch [64]wire.EID
		for i := 0; b.Loop(); i++ {
			if i%len(batch) == 0 {
				for j := range batch {
					batch[j] = wire.IPEID(0, scattered((i+j)*7919%hosts))
				}
				m.Warm(batch[:], func(v *uint64) uint64 { return *v })
			}
			if _, value := m.Longest(batch[i%len(batch)]); value == nil {
				b.Fatal("a host is missing")
			}
		}
	})
	*m = Map[uint64]{}
	trie := new(bart.Table[uint64])
	measure("bart", func(p netip.Prefix) { trie.Insert(p, 1) }, func(p netip.Prefix) bool {
		_, ok := trie.Lookup(p.Addr())
		return ok
	})
}
