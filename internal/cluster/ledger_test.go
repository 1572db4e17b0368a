package cluster

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

var seeds = flag.Int("seeds", 300, "how many random histories to try")

// With ETRs that stay where they are, the outcome must be a single server's: the
// latest registration first. With failovers, restarts and skewed clocks, the nodes
// must agree, on exactly what the ETRs want.
func TestRandomHistoriesConverge(t *testing.T) {
	for seed := range *seeds {
		if !t.Run(fmt.Sprint(seed), func(t *testing.T) { runHistory(t, rand.New(rand.NewPCG(uint64(seed), 0)), seed%3 > 0) }) {
			break
		}
	}
}

func runHistory(t *testing.T, random *rand.Rand, roaming bool) {
	outbox := []int{2, 1000}[random.IntN(2)]
	w := newWorld(t, 3, outbox)
	for i := range 4 {
		w.newETR(w.nodes[i%3])
		if roaming && i < 3 {
			w.nodes[i].skew = time.Duration(random.IntN(2)*random.IntN(200)) * time.Millisecond
		}
	}
	type claim struct {
		eid wire.EID
		etr *simETR
	}
	order := map[claim]int{}
	var late []*flight
	var stale []*simSession
	for step := range 300 {
		n, e := w.nodes[random.IntN(3)], w.etrs[random.IntN(4)]
		switch action := random.IntN(100); {
		case action < 30:
			eid := host(random.IntN(6))
			e.answer()
			e.register(eid, byte(random.IntN(3)))
			order[claim{eid, e}] = step
		case action < 70:
			n.work()
		case action < 80 && n.flight == nil:
			n.watch(n.revision + random.IntN(10))
		case action < 80:
		case action < 83 && n.flight != nil: // It gives up on a write, which may yet arrive.
			late, n.flight = append(late, n.flight), nil
		case action < 86 && len(late) > 0:
			w.commit(late[random.IntN(len(late))])
		case action < 88:
			n.load()
		case action < 90:
			w.put(keys.nodes()+n.self, nil)
		case action < 93:
			w.now = w.now.Add(lifetime * time.Duration(random.IntN(12)) / 10)
		case roaming && action < 99:
			if stale = append(stale, e.simSession); random.IntN(2) == 0 {
				e.table.Close(e.node.time(), e.session)
			}
			e.connect(n)
		case roaming:
			n.start(n.self, outbox)
			for _, e := range w.etrs {
				if e.node == n {
					e.connect(w.nodes[random.IntN(3)])
				}
			}
		}
		if len(n.outbox.queue) > outbox || len(n.outbox.items) != len(n.outbox.queue) {
			t.Fatalf("the outbox has %d items and %d in its queue", len(n.outbox.items), len(n.outbox.queue))
		}
	}
	w.settle(w.nodes...)
	for _, s := range stale {
		s.table.Close(w.now.Add(time.Second), s.session)
	}
	for range 4 {
		w.now = w.now.Add(lifetime + 2*time.Second)
		w.settle(w.nodes...)
	}

	var claims []claim
	for _, e := range w.etrs {
		for eid := range e.hosts {
			claims = append(claims, claim{eid, e})
		}
	}
	slices.SortFunc(claims, func(a, b claim) int { return cmp.Or(a.eid.Compare(b.eid), order[b]-order[a]) })
	var want []string
	for _, c := range claims {
		want = append(want, fmt.Sprintf("%s 192.0.%d.%d %s", c.eid, c.etr.n, c.etr.hosts[c.eid], c.etr.node.self))
	}
	if got := w.nodes[0].listing(); roaming && slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		want = got
	}
	w.want(want...)
}

func TestRevisionOrderBeatsAClockThatIsAhead(t *testing.T) {
	w := newWorld(t, 2, 10)
	w.nodes[0].skew = time.Hour
	w.newETR(w.nodes[0]).register(host(1), 1)
	w.settle(w.nodes...)
	w.newETR(w.nodes[1]).register(host(1), 1)
	w.settle(w.nodes...)
	w.want("10.0.0.1/32 192.0.2.1 ms-1", "10.0.0.1/32 192.0.1.1 ms-0")
}

func TestWithdrawalElsewhereBeatsADelayedWrite(t *testing.T) {
	for _, compacted := range []bool{false, true} {
		w := newWorld(t, 2, 10)
		a, b := w.nodes[0], w.nodes[1]
		e := w.newETR(a)
		e.register(host(1), 1)
		w.settle(a, b)
		e.register(host(1), 2)
		a.work() // The write is planned, and then a is cut off.
		delayed := a.flight
		a.flight = nil
		e.table.Close(a.time(), e.session)
		e.connect(b)
		e.register(host(1), 0)
		w.settle(b)

		w.commit(delayed)
		if compacted {
			// Without the history it could be new, and so it lasts as a lost session's.
			a.load()
			w.settle(a, b)
			w.now = w.now.Add(lifetime)
		}
		w.settle(a, b)
		w.want()
	}
}

func TestOldNodesExpiryCrossesAFailover(t *testing.T) {
	for first := range 2 {
		w := newWorld(t, 2, 10)
		a, b := w.nodes[0], w.nodes[1]
		e := w.newETR(a)
		e.register(host(1), 1)
		w.newETR(b).register(host(1), 1)
		w.settle(a, b)
		e.table.Close(a.time(), e.session)
		w.now = w.now.Add(lifetime + time.Second)
		e.connect(b)
		w.settle(w.nodes[first])
		w.settle(a, b)
		w.want("10.0.0.1/32 192.0.2.1 ms-1", "10.0.0.1/32 192.0.1.1 ms-1")
	}
}

func TestBurstBeyondTheOutboxIsFoundByComparing(t *testing.T) {
	w := newWorld(t, 2, 40)
	e := w.newETR(w.nodes[0])
	for i := range 300 {
		e.register(host(i), 1)
	}
	w.settle(w.nodes...)
	var want []string
	for i := range 300 {
		if e.register(host(i), byte(i%3)); i%3 > 0 {
			want = append(want, fmt.Sprintf("%s 192.0.1.%d ms-0", host(i), i%3))
		}
	}
	if o := &w.nodes[0].outbox; len(o.queue) != 40 || !o.spilled {
		t.Fatalf("%d changes wait, and spilled is %t", len(o.queue), o.spilled)
	}
	w.settle(w.nodes...)
	w.want(want...)
}

func TestInheritsOnlyWhatThePolicyAllows(t *testing.T) {
	w := newWorld(t, 1, 10)
	n := w.nodes[0]
	w.newETR(n).register(host(1), 1)
	w.settle(n)
	forbidden := n.table.Replica(w.sorted(keys.registrations(), keys.registrations(), len(w.log))[0].replica.ReplicaID)
	forbidden.EID = wire.MustParseEID("172.16.0.1")
	w.put(keys.key(forbidden.ReplicaID), appendValue(nil, &forbidden, n.self, forbidden.Claim.Binary()))
	n.start(n.self, 10)
	w.settle(n)
	w.want("10.0.0.1/32 192.0.1.1 ms-0")
	w.now = w.now.Add(lifetime)
	w.settle(n)
	w.want()
}

func TestAHostThatKeepsChangingHoldsUpNoOther(t *testing.T) {
	w := newWorld(t, 2, 100)
	a, b := w.nodes[0], w.nodes[1]
	e := w.newETR(a)
	const busy = 5 // a whole round
	for i := range busy + 1 {
		e.register(host(i), 1)
	}
	began := w.now
	for round := range 3 {
		a.work()
		for i := range busy {
			e.register(host(i), byte(2+round))
		}
		for a.flight != nil {
			a.work()
		}
	}
	if b.watch(len(w.log)); b.table.Get(host(busy)) == nil {
		t.Error("the host behind the busy ones was never written")
	}
	if since := a.outbox.queue[0].since; !since.After(began) {
		t.Errorf("a host that has been written since counts as waiting from %s", since)
	}
}

// The host comes back to its first ETR, which then repeats itself to a node that
// has not heard of that.
func TestAFailoverKeepsARankThatTheNewNodeHadNotSeen(t *testing.T) {
	for _, written := range []bool{false, true} {
		for _, compacted := range []bool{false, true} {
			w := newWorld(t, 3, 10)
			a, b := w.nodes[0], w.nodes[1]
			e := w.newETR(a)
			e.register(host(1), 1)
			w.newETR(w.nodes[2]).register(host(1), 1)
			w.settle(w.nodes...)
			e.register(host(1), 1)
			prompt, late := b, a
			if written {
				prompt, late = a, b
				w.settle(a)
			}
			e.table.Close(a.time(), e.session)
			e.connect(b)
			w.settle(prompt)
			told := e.notifications
			if compacted {
				late.load()
			}
			w.settle(w.nodes...)
			w.settle(w.nodes...)
			w.want("10.0.0.1/32 192.0.1.1 ms-1", "10.0.0.1/32 192.0.2.1 ms-2")
			if told != 1 || e.notifications != 2 {
				t.Errorf("the ETR was told %d times, and then %d: want once that the host is gone, and once that it is not", told, e.notifications)
			}
		}
	}
}
