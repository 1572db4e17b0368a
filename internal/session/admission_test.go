package session

import (
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/lispms/lispms/wire"
)

// However ETRs behind one address interleave, each gets its connection, none is
// certain to be another, and nothing is left for a stranger.
func TestRT4_ETRsBehindOneAddress(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		as, addr, until := NewAdmissions(), netip.MustParseAddr("192.0.2.1"), time.Unix(30, 0)
		var steps [4]int
		var borrowed [4]bool
		for _, etr := range rapid.Permutation([]int{0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3}).Draw(t, "order") {
			identity := wire.Identity{XTRID: wire.XTRID{byte(etr + 1)}}
			switch steps[etr]++; steps[etr] {
			case 1:
				as.Grant(addr, identity, until, 10)
			case 2:
				if !as.Admits(addr) {
					t.Fatalf("ETR %d is not admitted", etr)
				}
				got, certain := as.Take(addr)
				if borrowed[etr] = !certain; certain && got != identity {
					t.Fatalf("ETR %d is taken for %v", etr, got)
				}
			default:
				if borrowed[etr] {
					as.Confirm(addr, identity.XTRID)
				}
			}
		}
		if as.Admits(addr) || as.Len() > 0 || len(as.byAddr) > 0 || !as.Advance(time.Time{}).IsZero() {
			t.Fatalf("%d admissions are left", as.Len())
		}
	})
}
