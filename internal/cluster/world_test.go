package cluster

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// The world is real tables and ledgers around an etcd that is a list, in which
// every step of a link can be taken, put off or lost.

const (
	keys     = keyspace("/test/v1/")
	secret   = "s3cret"
	lifetime = time.Minute
)

type stored struct {
	key      string
	value    []byte // nil for a deletion
	revision int
}

type world struct {
	t     testing.TB
	now   time.Time
	log   []stored // one revision each
	state map[string]stored
	nodes []*simNode
	etrs  []*simETR
}

type simNode struct {
	*world
	*ledger
	skew     time.Duration
	revision int
	joined   int
	flight   *flight
}

// flight is a round on its way to etcd.
type flight struct {
	round
	self, dead   string
	base, joined int
	taken        []bool // nil until it has arrived
	end          int
}

type simETR struct {
	n     int
	hosts map[wire.EID]byte // the last byte of each one's locator
	node  *simNode
	*simSession
}

type simSession struct {
	table     *registration.Table
	session   *registration.Session
	refreshes int
	// notifications counts what the ETR was told of mappings.
	notifications int
}

func (s *simSession) Close(error) {}
func (s *simSession) Send(t wire.FrameType, _ []byte) {
	switch t {
	case wire.FrameRefresh:
		s.refreshes++
	case wire.FrameMappingNotification:
		s.notifications++
	}
}

type silence struct{}

func (silence) Send(netip.AddrPort, netip.Addr, []byte)                            {}
func (silence) Refused(registration.Refusal)                                       {}
func (silence) Conflict(time.Time, wire.EID, *registration.ETR, *registration.ETR) {}

func testSite() registration.Site {
	return registration.Site{
		Name: "campus", Keys: []registration.Key{{Secret: secret}},
		Prefixes: []registration.SitePrefix{{Prefix: wire.MustParseEID("10.0.0.0/8"), MoreSpecifics: true}},
	}
}

func host(n int) wire.EID { return wire.MustParseEID(fmt.Sprintf("10.0.%d.%d", n/256, n%256)) }

func newWorld(t testing.TB, nodes, outbox int) *world {
	w := &world{t: t, now: time.Unix(1_800_000_000, 0), state: map[string]stored{}}
	for i := range nodes {
		n := &simNode{world: w}
		w.nodes = append(w.nodes, n)
		n.start(fmt.Sprint("ms-", i), outbox)
	}
	return w
}

func (w *world) put(key string, value []byte) int {
	if _, found := w.state[key]; value == nil && !found {
		return 0
	}
	s := stored{key, value, len(w.log) + 1}
	if w.log, w.state[key] = append(w.log, s), s; value == nil {
		delete(w.state, key)
	}
	return s.revision
}

// sorted returns the keys under a prefix as they were at a revision.
func (w *world) sorted(prefix, from string, revision int) (events []event) {
	state := map[string][]byte{}
	for _, s := range w.log[:revision] {
		state[s.key] = s.value
	}
	for _, key := range slices.Sorted(maps.Keys(state)) {
		if state[key] != nil && key >= from && key < prefix+"~" {
			events = append(events, keys.parse([]byte(key), state[key], false))
		}
	}
	return events
}

func (w *world) commit(f *flight) {
	if f.taken != nil || w.state[keys.nodes()+f.self].revision != f.joined || w.state[keys.nodes()+f.dead].revision != 0 {
		return
	}
	f.taken = make([]bool, len(f.writes))
	for i, write := range f.writes {
		key := keys.key(write.ReplicaID)
		if f.taken[i] = w.state[key].revision <= f.base; !f.taken[i] {
			continue
		}
		var value []byte
		if write.Claim != nil {
			value = appendValue(nil, &write.Replica, cmp.Or(write.Node, f.self), write.Claim.Binary())
		}
		w.put(key, value)
	}
	f.end = w.put(keys.marks()+f.self, fmt.Append(nil, int64(f.mark)))
}

// time lets a little pass, and does what the engine does between calls.
func (n *simNode) time() time.Time {
	n.now = n.now.Add(time.Millisecond)
	now := n.now.Add(n.skew)
	n.table.Advance(now)
	n.follow(now)
	return now
}

func (n *simNode) start(name string, outbox int) {
	config := registration.DefaultConfig(testSite())
	config.Lifetime = lifetime
	n.ledger = newLedger(name, registration.NewTable(n.now.Add(n.skew), config, silence{}, silence{}), outbox)
	n.load()
	n.join()
}

func (n *simNode) load() {
	n.flight, n.revision = nil, len(n.log)
	_, _ = fmt.Sscan(string(n.state[keys.marks()+n.self].value), &n.mark)
	n.table.Observe(n.mark)
	n.enrol(n.time(), n.sorted(keys.nodes(), keys.nodes(), n.revision))
	n.readFrom(wire.EID{}, n.reconcile)
}

// readFrom settles all that etcd has from a prefix on, as one page.
func (n *simNode) readFrom(from wire.EID, step func(time.Time, *page) bool) {
	p := &page{from: from, events: n.sorted(keys.registrations(), keys.from(from), n.revision)}
	for done := false; !done; {
		done = step(n.time(), p)
	}
}

func (n *simNode) join() {
	n.flight, n.joined = nil, n.put(keys.nodes()+n.self, []byte(card{Started: 1}.String()))
	n.watch(n.joined)
	n.inheriting = false
}

func (n *simNode) watch(until int) {
	for ; n.revision < min(until, len(n.log)); n.revision++ {
		s := n.log[n.revision]
		e := keys.parse([]byte(s.key), s.value, s.value == nil)
		n.apply(n.time(), &e)
	}
}

// work takes the link's next step: it plans a round, or etcd gets it, or it ends.
func (n *simNode) work() {
	switch f := n.flight; {
	case n.state[keys.nodes()+n.self].revision != n.joined:
		n.join()
	case f == nil:
		if from, due := n.repairDue(); due {
			n.readFrom(from, n.repair)
		}
		f = &flight{self: n.self, base: n.revision, joined: n.joined}
		if n.plan(n.time(), &f.round, 5); len(f.writes) == 0 {
			f.dead, f.writes = n.planSweep(n.time(), 5)
		}
		n.flight = f
	case f.taken == nil:
		if n.commit(f); f.taken == nil {
			n.flight = nil
			n.watch(len(n.log))
		}
	default:
		if n.watch(f.end); f.dead == "" {
			n.time()
			n.finish(&f.round, f.taken)
		}
		n.flight = nil
	}
	n.table.AskAgain(n.time())
}

// settle lets the nodes that are given work until nothing is left to do.
func (w *world) settle(nodes ...*simNode) {
	for range 1000 {
		w.now = w.now.Add(50 * time.Millisecond)
		busy := false
		for _, n := range nodes {
			for _, e := range w.etrs {
				busy = e.answer() || busy
			}
			before := len(w.log)
			n.work()
			for n.flight != nil {
				n.work()
			}
			busy = busy || len(w.log) > before+1 || len(n.outbox.queue) > 0 || n.outbox.spilled
		}
		if !busy {
			return
		}
	}
	for _, n := range nodes {
		w.t.Logf("%s: %d pending, spilled %t from %s, %+v", n.self, len(n.outbox.queue), n.outbox.spilled, n.outbox.spilledFrom, n.counts)
	}
	w.t.Fatal("the nodes do not come to rest")
}

func (w *world) newETR(n *simNode) *simETR {
	e := &simETR{n: len(w.etrs) + 1, hosts: map[wire.EID]byte{}}
	w.etrs = append(w.etrs, e)
	e.connect(n)
	return e
}

// connect leaves the old session as it is.
func (e *simETR) connect(n *simNode) {
	e.node, e.simSession = n, &simSession{table: n.table}
	e.session = n.table.Open(n.time(), e.simSession, netip.AddrFrom4([4]byte{198, 51, 100, byte(e.n)}), false)
	e.answer()
}

func (e *simETR) answer() (asked bool) {
	for asked = e.refreshes > 0; e.refreshes > 0; e.refreshes-- {
		for _, eid := range slices.SortedFunc(maps.Keys(e.hosts), wire.EID.Compare) {
			e.register(eid, e.hosts[eid])
		}
	}
	return asked
}

// register withdraws if rloc is 0.
func (e *simETR) register(eid wire.EID, rloc byte) {
	locator := wire.Locator{Addr: wire.IPAddr(netip.AddrFrom4([4]byte{192, 0, byte(e.n), rloc})), Reachable: true}
	var m, parsed wire.MapRegister
	m.HasIdentity, m.Identity.XTRID[15] = true, byte(e.n)
	m.Records = []wire.Record{{Prefix: wire.Prefix{EID: eid}, TTL: uint32(min(rloc, 1)), Locators: wire.Locators{}.Append(locator)}}
	if err := parsed.Parse(m.Append(nil, wire.NewKey([]byte(secret)))); err != nil {
		e.node.t.Fatal(err)
	}
	if e.hosts[eid] = rloc; rloc == 0 {
		delete(e.hosts, eid)
	}
	e.table.Register(e.node.time(), e.session, &parsed)
	e.node.time()
}

// listing gives a node's registrations in the order of the table.
func (n *simNode) listing() (lines []string) {
	for r := range n.table.Replicas(wire.EID{}) {
		if r.Node == "" {
			r.Node = n.self
		}
		lines = append(lines, fmt.Sprint(r.EID, " ", r.Claim.Locators.Strings()[0], " ", r.Node))
	}
	return lines
}

func (w *world) want(lines ...string) {
	w.t.Helper()
	for _, n := range w.nodes {
		if got := n.listing(); !slices.Equal(got, lines) {
			w.t.Fatalf("%s has\n%q, want\n%q", n.self, got, lines)
		}
	}
	if got := len(w.sorted(keys.registrations(), keys.registrations(), len(w.log))); got != len(lines) {
		w.t.Fatalf("etcd has %d registrations, want %d", got, len(lines))
	}
}
