package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/lispms/lispms/wire"
)

// population numbers the hosts, and scatters them over a prefix by a seeded
// permutation that it can also run backwards. ETR e is home to the hosts from
// e*perETR on.
type population struct {
	prefix       wire.EID
	etrs, perETR int

	base   [16]byte
	mask   uint64
	shift  int
	rounds [3]struct{ add, factor, inverse uint64 }
}

// hostBits is how many bits of an address the permutation fills.
func hostBits(prefix wire.EID) int { return min(prefix.IP().Addr().BitLen()-prefix.Bits(), 64) }

func newPopulation(prefix wire.EID, etrs, perETR int, seed uint64) *population {
	bits := hostBits(prefix)
	p := &population{prefix: prefix, etrs: etrs, perETR: perETR, base: prefix.IP().Addr().As16(), mask: 1<<bits - 1, shift: (bits + 1) / 2}
	random := rand.New(rand.NewPCG(seed, 0))
	for i := range p.rounds {
		r := &p.rounds[i]
		r.add, r.factor = random.Uint64(), random.Uint64()|1
		r.inverse = r.factor
		for range 5 { // Each step of Newton's method doubles the correct bits.
			r.inverse *= 2 - r.factor*r.inverse
		}
	}
	return p
}

func (p *population) size() int { return p.etrs * p.perETR }

func (p *population) home(host int) int { return host / p.perETR }

func (p *population) address(host int) netip.Addr {
	x := uint64(host)
	for _, r := range &p.rounds {
		x = (x + r.add) * r.factor & p.mask
		x ^= x >> p.shift
	}
	a := p.base
	binary.BigEndian.PutUint64(a[8:], binary.BigEndian.Uint64(a[8:])|x)
	if p.prefix.Family() == wire.IPv4 {
		return netip.AddrFrom4([4]byte(a[12:]))
	}
	return netip.AddrFrom16(a)
}

func (p *population) eid(host int) wire.EID {
	a := p.address(host)
	return wire.IPEID(p.prefix.Instance(), netip.PrefixFrom(a, a.BitLen()))
}

// host is the inverse of eid, for the hosts below size.
func (p *population) host(eid wire.EID) (host int, ok bool) {
	a := eid.IP().Addr().As16()
	x := binary.BigEndian.Uint64(a[8:]) & p.mask
	for i := len(p.rounds) - 1; i >= 0; i-- {
		x ^= x >> p.shift
		x = (x*p.rounds[i].inverse - p.rounds[i].add) & p.mask
	}
	return int(x), x < uint64(p.size()) && p.eid(int(x)) == eid
}

// rlocOf lies in 198.18.0.0/15, which is set aside for benchmarks.
func rlocOf(etr int) netip.Addr {
	n := etr + 1
	return netip.AddrFrom4([4]byte{198, 18 + byte(n>>16), byte(n >> 8), byte(n)})
}

// isAt reports whether a record maps to that ETR and no other.
func isAt(record *wire.Record, etr int) bool {
	count, right := 0, false
	for l := range record.Locators.All() {
		count, right = count+1, l.Addr.IP() == rlocOf(etr)
	}
	return count == 1 && right && record.TTL > 0
}

func identityOf(group uint64, member int) (id wire.Identity) {
	binary.BigEndian.PutUint64(id.XTRID[:], group)
	binary.BigEndian.PutUint64(id.XTRID[8:], uint64(member)+1)
	return id
}

func describe(record *wire.Record) string {
	return fmt.Sprintf("%s at %v with TTL %d", record.String(), record.Locators.Strings(), record.TTL)
}
