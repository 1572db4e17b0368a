package registration

import (
	"net/netip"
	"testing"
	"time"
	"unsafe"

	"github.com/lispms/lispms/wire"
)

const lifetime = 3 * time.Minute

// fixture is a table on a virtual clock, whose peers hear nothing.
type fixture struct {
	*Table
	now     time.Time
	key     *wire.Key
	message wire.MapRegister
	bytes   []byte
}

type deaf struct{}

func (deaf) Send(netip.AddrPort, netip.Addr, []byte)  {}
func (deaf) Refused(Refusal)                          {}
func (deaf) Conflict(time.Time, wire.EID, *ETR, *ETR) {}

type deafLink struct{}

func (deafLink) Send(wire.FrameType, []byte) {}
func (deafLink) Close(error)                 {}

func siteConfig(prefix wire.EID) Config {
	return DefaultConfig(Site{Name: "campus", Keys: []Key{{Secret: "k"}}, Prefixes: []SitePrefix{{prefix, true}}})
}

func newFixture(config Config) *fixture {
	now := time.Unix(1_800_000_000, 0)
	return &fixture{Table: NewTable(now, config, deaf{}, deaf{}), now: now, key: wire.NewKey([]byte("k"))}
}

func (f *fixture) advance(d time.Duration) {
	end := f.now.Add(d)
	for next := f.Advance(f.now); !next.IsZero() && !next.After(end); next = f.Advance(f.now) {
		if next.After(f.now) {
			f.now = next
		}
	}
	f.now = end
}

func rloc(n byte) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, n}) }

func locators(rlocs ...byte) (ls wire.Locators) {
	for _, n := range rlocs {
		ls = ls.Append(wire.Locator{Addr: wire.IPAddr(rloc(n)), Reachable: true})
	}
	return ls
}

func identityOf(etr int) wire.Identity { return wire.Identity{XTRID: wire.XTRID{1, byte(etr)}} }

func mapRegister(etr int, eid wire.EID, rlocs ...byte) *wire.MapRegister {
	return &wire.MapRegister{Proxy: true, WantNotify: true, Signed: wire.Signed{
		HasIdentity: true, Identity: identityOf(etr),
		Records: []wire.Record{{Prefix: wire.Prefix{EID: eid}, TTL: 60, Locators: locators(rlocs...)}},
	}}
}

func (f *fixture) received(m *wire.MapRegister) *wire.MapRegister {
	f.bytes = m.Append(f.bytes[:0], f.key)
	if err := f.message.Parse(f.bytes); err != nil {
		panic(err)
	}
	return &f.message
}

func (f *fixture) overUDP(etr int, m *wire.MapRegister) {
	f.RegisterUDP(f.now, f.received(m), Arrival{From: netip.AddrPortFrom(rloc(byte(etr)), wire.Port)}, func() bool { return true })
}

func (f *fixture) onSession(s *Session, m *wire.MapRegister) { f.Register(f.now, s, f.received(m)) }

func (f *fixture) connect(etr int) *Session {
	s := f.Open(f.now, deafLink{}, rloc(byte(etr)), false)
	f.Identify(f.now, s, identityOf(etr))
	return s
}

// host returns the nth of 2^24 scattered hosts in 10.0.0.0/8.
func host(n int) wire.EID {
	a := uint32(n) * 2654435761
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(a >> 16), byte(a >> 8), byte(a)}), 32))
}

func loaded(hosts int) (*fixture, *Session, *wire.MapRegister) {
	f := newFixture(siteConfig(wire.MustParseEID("10.0.0.0/8")))
	s, m := f.connect(1), mapRegister(1, host(0), 1)
	for n := range hosts {
		m.Records[0].EID = host(n)
		f.onSession(s, m)
	}
	return f, s, m
}

func TestAnEntryIsOneCacheLine(t *testing.T) {
	if size := unsafe.Sizeof(entry{}); size != 64 {
		t.Errorf("%d bytes", size)
	}
}

func TestHostsShareTheirClaimAndLease(t *testing.T) {
	f, _, _ := loaded(5000)
	if stats := f.Stats(); stats.Prefixes != 5000 || stats.Claims != 1 || stats.Leases != 1 {
		t.Errorf("%+v", stats)
	}
}

func TestMassExpiryGoesInSlices(t *testing.T) {
	f, s, _ := loaded(5000)
	f.Close(f.now, s)
	f.now = f.now.Add(lifetime)
	if next := f.Advance(f.now); f.Stats().Prefixes != 5000-stepBudget || next.After(f.now) {
		t.Fatalf("%d prefixes are left after one step", f.Stats().Prefixes)
	}
	if f.advance(0); f.Stats().Prefixes != 0 {
		t.Errorf("%d prefixes are left", f.Stats().Prefixes)
	}
}

func TestAReloadReachesEveryPrefixOfALargeTable(t *testing.T) {
	f, _, _ := loaded(5000)
	half := wire.MustParseEID("10.0.0.0/9")
	f.Reconfigure(f.now, siteConfig(half))
	f.advance(0)
	for n := range 5000 {
		if kept := f.Get(host(n)) != nil; kept != half.Contains(host(n)) {
			t.Fatalf("%s: kept is %v", host(n), kept)
		}
	}
}

func TestUnchangedUDPRefreshesStayOutOfTheJournal(t *testing.T) {
	f, _, _ := loaded(0)
	for range 10 {
		f.overUDP(2, mapRegister(2, host(0), 2, 3))
		f.overUDP(3, mapRegister(3, host(0), 3, 2))
		f.advance(time.Minute)
	}
	if head, stats := f.Journal().Head(), f.Stats(); head != 2 || stats.Registrations != 2 {
		t.Errorf("%d changes, %d registrations", head, stats.Registrations)
	}
}

func TestTheJournalKeepsTheLatestChanges(t *testing.T) {
	f, _, _ := loaded(20000)
	j := f.Journal()
	if j.Head() != 20000 || j.Oldest() != 20000-1<<14 || j.At(j.Oldest()).EID != host(int(j.Oldest())) || j.At(19999).EID != host(19999) {
		t.Errorf("it holds %d up to %d", j.Oldest(), j.Head())
	}
}

func TestAWallClockThatGoesBackKeepsTheOrder(t *testing.T) {
	f, _, _ := loaded(1)
	f.now = f.now.Add(-time.Hour)
	f.overUDP(2, mapRegister(2, host(0), 2))
	if got := f.Get(host(0)).Locators.Strings(); got[0] != "192.0.2.2" {
		t.Errorf("the earlier registration wins: %v", got)
	}
}

func TestManyNarrowRefreshesLoseNone(t *testing.T) {
	f, s, m := loaded(1)
	f.overUDP(2, mapRegister(2, host(0), 2))
	for n := range 3 * maxRecentRefreshes {
		f.Refresh(f.now, s, wire.Refresh{Scope: wire.ScopePrefix, EID: host(n)})
	}
	if f.onSession(s, m); f.Get(host(0)).Locators.Strings()[0] != "192.0.2.2" {
		t.Error("an answer to the first Refresh took the host back")
	}
}

func TestHotPathsDoNotAllocate(t *testing.T) {
	f, first, m := loaded(20000) // which fills the journal
	second, other, n := f.connect(2), mapRegister(2, host(0), 2), 0
	f.onSession(second, other)
	f.now = f.now.Add(2 * lifetime)
	periodic, records := mapRegister(3, host(30000), 3), make([]wire.Record, 0, 1)
	for name, operation := range map[string]func(){
		"a move and a withdrawal": func() {
			n++
			m.Records[0].EID, m.Records[0].TTL, other.Records[0].EID = host(n), 0, host(n)
			f.onSession(second, other)
			f.onSession(first, m)
		},
		"a UDP refresh":    func() { f.overUDP(3, periodic) },
		"a positive reply": func() { f.Resolve(records, &wire.Prefix{EID: host(7)}, 500) },
		"a negative reply": func() { f.Resolve(records, &wire.Prefix{EID: host(40000)}, 500) },
	} {
		if allocations := testing.AllocsPerRun(1000, operation); allocations > 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}

func FuzzParseClaim(f *testing.F) {
	table, _, _ := loaded(1)
	f.Add([]byte(table.Get(host(0)).Binary()))
	f.Fuzz(func(t *testing.T, b []byte) {
		claim, err := ParseClaim(b)
		if err != nil {
			return
		}
		record := claim.Record(host(0))
		if err := record.Parse(record.Append(nil)); err != nil {
			t.Fatalf("the claim makes a record that cannot be read: %v", err)
		}
	})
}
