package registration

import (
	"flag"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/lispms/lispms/wire"
)

// Runs repeat, unless -rapid.seed asks for another.
func init() { _ = flag.Set("rapid.seed", "1") }

// The model is the mobility rules as a list, with nothing shared, indexed or
// put off. It has a site 10.0.0.0/24, of which a reload can take the upper half.

type modelRegistration struct {
	etr     int
	eid     wire.EID
	rlocs   []byte // last bytes of 192.0.2.x
	merge   bool
	held    bool // by the ETR's live session
	asked   bool // a Refresh has asked for it since it was last registered
	expires time.Time
}

type modelETR struct {
	session   *Session
	opened    time.Time
	withdrawn []wire.EID
	lost      bool
}

type model struct {
	*fixture
	list  []*modelRegistration // latest first
	etrs  [4]modelETR
	site  wire.EID
	known map[wire.EID]string // the table, as a reader of the journal sees it
	seen  uint64
}

func (m *model) find(etr int, eid wire.EID) int {
	return slices.IndexFunc(m.list, func(r *modelRegistration) bool { return r.etr == etr && r.eid == eid })
}

func (m *model) drop(gone func(*modelRegistration) bool) { m.list = slices.DeleteFunc(m.list, gone) }

func (m *model) put(r *modelRegistration, catchingUp bool) {
	if i := m.find(r.etr, r.eid); i >= 0 && catchingUp && slices.Equal(m.list[i].rlocs, r.rlocs) {
		m.list[i] = r
		return
	}
	m.drop(func(o *modelRegistration) bool { return o.etr == r.etr && o.eid == r.eid })
	m.list = slices.Insert(m.list, 0, r)
}

// mappings returns the locators of each registered prefix.
func (m *model) mappings() map[wire.EID]string {
	union, merging := map[wire.EID][]byte{}, map[wire.EID]bool{}
	for _, r := range m.list {
		if union[r.eid] == nil {
			merging[r.eid] = r.merge
		} else if !merging[r.eid] || !r.merge {
			continue
		}
		union[r.eid] = append(union[r.eid], r.rlocs...)
	}
	result := map[wire.EID]string{}
	for eid, rlocs := range union {
		slices.Sort(rlocs)
		result[eid] = fmt.Sprint(locators(slices.Compact(rlocs)...).Strings())
	}
	return result
}

func drawEID(t *rapid.T) wire.EID {
	last := rapid.SampledFrom([]byte{0, 1, 6, 7, 64, 130, 131}).Draw(t, "host")
	bits := rapid.SampledFrom([]int{32, 32, 32, 31, 29, 25, 24}).Draw(t, "length")
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, last}), bits))
}

func (m *model) register(t *rapid.T) {
	n, withdrawal := rapid.IntRange(0, len(m.etrs)-1).Draw(t, "etr"), rapid.IntRange(0, 3).Draw(t, "withdraw") == 0
	e := &m.etrs[n]
	r := &modelRegistration{etr: n, eid: drawEID(t), merge: rapid.IntRange(0, 3).Draw(t, "merge") == 0}
	r.rlocs = rapid.SampledFrom([][]byte{{byte(n)}, {byte(n)}, {byte(n)}, {byte(n), 9}, {0, 1}}).Draw(t, "locators")
	message := mapRegister(n, r.eid, r.rlocs...)
	if message.Merge = r.merge; withdrawal {
		message.Records[0].TTL = 0
	}
	var standing modelRegistration
	if i := m.find(n, r.eid); i >= 0 {
		standing = *m.list[i]
	}
	catchingUp := standing.asked
	if r.held = e.session != nil && rapid.IntRange(0, 4).Draw(t, "udp") > 0; r.held {
		m.onSession(e.session, message)
		if withdrawal && m.site.Contains(r.eid) {
			e.withdrawn = append(e.withdrawn, r.eid)
		}
	} else {
		message.Reliable = true
		m.overUDP(n, message)
		late := e.session != nil && slices.Contains(e.withdrawn, r.eid) && m.now.Sub(e.opened) <= lifetime
		if standing.held || late {
			return
		}
		r.expires, r.asked, catchingUp = m.now.Add(lifetime), true, e.lost || e.session != nil
	}
	if withdrawal || !m.site.Contains(r.eid) {
		m.drop(func(o *modelRegistration) bool { return o.etr == n && o.eid == r.eid })
	} else {
		m.put(r, catchingUp)
	}
}

func (m *model) ask(etr int, refresh wire.Refresh) {
	for _, r := range m.list {
		r.asked = r.asked || r.etr == etr && refresh.Covers(r.eid)
	}
}

func (m *model) session(t *rapid.T) {
	n := rapid.IntRange(0, len(m.etrs)-1).Draw(t, "etr")
	e := &m.etrs[n]
	if e.session != nil && rapid.Bool().Draw(t, "refresh") {
		refresh := wire.Refresh{Scope: wire.Scope(rapid.IntRange(0, 4).Draw(t, "scope")), EID: drawEID(t)}
		m.Refresh(m.now, e.session, refresh)
		m.ask(n, refresh)
	} else {
		if e.session != nil {
			m.Close(m.now, e.session)
			for _, r := range m.list {
				if r.etr == n && r.held {
					r.held, r.expires = false, m.now.Add(lifetime)
				}
			}
			e.session, e.lost = nil, true
		}
		if rapid.Bool().Draw(t, "connect") {
			e.session, e.opened, e.withdrawn = m.connect(n), m.now, nil
			m.ask(n, wire.Refresh{})
		}
	}
	m.wait(step) // A second answer to two Refreshes is a scenario of its own.
}

// step is longer than echoWindow, and than the slack with which leases expire.
const step = 25 * time.Second

func (m *model) wait(d time.Duration) {
	m.advance(d)
	m.drop(func(r *modelRegistration) bool { return !r.held && !r.expires.After(m.now) })
}

func (m *model) reload(t *rapid.T) {
	m.site = wire.MustParseEID(rapid.SampledFrom([]string{"10.0.0.0/24", "10.0.0.0/25"}).Draw(t, "site"))
	m.Reconfigure(m.now, siteConfig(m.site))
	for _, r := range m.list {
		if r.held && !m.site.Contains(r.eid) {
			m.ask(r.etr, wire.Refresh{})
		}
	}
	m.drop(func(r *modelRegistration) bool { return !m.site.Contains(r.eid) })
	m.wait(step)
}

func (m *model) check(t *rapid.T) {
	m.wait(0)
	for n := range m.etrs {
		if e := &m.etrs[n]; !slices.ContainsFunc(m.list, func(r *modelRegistration) bool { return r.etr == n }) {
			e.lost = false // The table forgets an ETR that has nothing.
		}
	}
	for ; m.seen < m.Journal().Head(); m.seen++ {
		if change := m.Journal().At(m.seen); change.Remapped && change.After == nil {
			delete(m.known, change.EID)
		} else if change.Remapped {
			m.known[change.EID] = fmt.Sprint(change.After.Locators.Strings())
		}
	}
	want := m.mappings()
	if fmt.Sprint(sorted(m.known)) != fmt.Sprint(sorted(want)) {
		t.Fatalf("the journal leads to %v, want %v", sorted(m.known), sorted(want))
	}
	if stats := m.Stats(); stats.Registrations != len(m.list) || m.SitesFrom(nil, 0, 1)[0].Registered != len(want) {
		t.Fatalf("%d registrations of %d prefixes, want %d of %d", stats.Registrations, m.SitesFrom(nil, 0, 1)[0].Registered, len(m.list), len(want))
	}
	host := wire.IPEID(0, netip.PrefixFrom(drawEID(t).IP().Addr(), 32))
	m.checkReply(t, host, want, rapid.SampledFrom([]int{0, 100, 500}).Draw(t, "room"))
}

func sorted(mappings map[wire.EID]string) (list []string) {
	for eid, rlocs := range mappings {
		list = append(list, eid.String()+rlocs)
	}
	slices.Sort(list)
	return list
}

func longest(mappings map[wire.EID]string, host wire.EID) (match wire.EID) {
	for eid := range mappings {
		if eid.Contains(host) && (!match.IsValid() || eid.Bits() > match.Bits()) {
			match = eid
		}
	}
	return match
}

// checkReply wants an ITR that caches the reply to route every address in it as
// the table does, and a reply of one record to be as wide as that allows.
func (m *model) checkReply(t *rapid.T, host wire.EID, mappings map[wire.EID]string, room int) {
	records, _ := m.Resolve(nil, &wire.Prefix{EID: host}, room)
	cache, size := map[wire.EID]string{}, 0
	for _, r := range records {
		if size += r.Len(); len(r.Locators) > 0 {
			cache[r.EID] = fmt.Sprint(r.Locators.Strings())
		}
	}
	first := records[0]
	if !first.EID.Contains(host) || len(records) > 1 && size > room {
		t.Fatalf("%s gets %v in %d bytes", host, sorted(cache), size)
	}
	for last := range 256 {
		other := wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(last)}), 32))
		if first.EID.Contains(other) && cache[longest(cache, other)] != mappings[longest(mappings, other)] {
			t.Fatalf("the reply for %s, %s and %v, misroutes %s", host, first.EID, sorted(cache), other)
		}
	}
	match, widest := longest(mappings, host), host
	for wider := host; wider.Bits() > match.Bits(); widest = wider {
		wider = wider.Truncate(wider.Bits() - 1)
		crossesSite := wider.Contains(m.site) && (wider != m.site || !m.site.Contains(host))
		if crossesSite || slices.ContainsFunc(m.list, func(r *modelRegistration) bool { return r.eid != match && wider.Contains(r.eid) }) {
			break
		}
	}
	if len(records) == 1 && first.EID != widest {
		t.Fatalf("%s gets %s, want %s", host, first.EID, widest)
	}
	if wantTTL := map[bool]uint32{true: 1, false: 15}[m.site.Contains(host)]; !match.IsValid() && first.TTL != wantTTL {
		t.Fatalf("%s is negative for %d minutes", host, first.TTL)
	}
}

func TestAgainstTheModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		site := wire.MustParseEID("10.0.0.0/24")
		m := &model{fixture: newFixture(siteConfig(site)), site: site, known: map[wire.EID]string{}}
		for range 150 {
			switch action := rapid.IntRange(0, 19).Draw(t, "action"); {
			case action < 15:
				m.register(t)
			case action < 18:
				m.session(t)
			case action < 19:
				m.wait(3 * step)
			default:
				m.reload(t)
			}
			m.check(t)
		}
		for _, e := range m.etrs {
			if e.session != nil {
				m.Close(m.now, e.session)
			}
		}
		m.wait(2 * lifetime)
		if left := m.Stats(); left != (Stats{Counts: left.Counts}) {
			t.Fatalf("left behind: %+v", left)
		}
	})
}
