package sim

import (
	"fmt"
	"io"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/lispms/lispms/wire"
)

// fabric is one seed's world.
type fabric struct {
	clock
	random *rand.Rand
	trace  io.Writer // nil for none
	tally  *tally

	weather weather
	calmAt  time.Duration
	// forgetful lets the server lose state, which only a renewing subscriber survives.
	forgetful bool
	restless  *host // the last to move

	ranges      []wire.EID // the site's prefixes
	hosts       []*host
	server      *server
	routers     []*router
	subscribers []*subscriber
	sites       []*site
}

// tally counts what the seeds have covered.
type tally struct{ events, moves, seenAgain, resubscribed int }

// failure ends a run from wherever it is noticed.
type failure string

func failf(format string, args ...any) { panic(failure(fmt.Sprintf(format, args...))) }

// simulate runs one seed.
func simulate(seed uint64, trace io.Writer, total *tally) (err error) {
	f := &fabric{random: rand.New(rand.NewPCG(seed, 0x6c6973706d73)), trace: trace, tally: total}
	defer func() {
		total.events += f.scheduled
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = fmt.Errorf("at %.4f: %s", f.elapsed.Seconds(), cause)
		default:
			err = fmt.Errorf("at %.4f: panic: %v\n%s", f.elapsed.Seconds(), cause, debug.Stack())
		}
	}()
	f.build()
	for range 2 {
		f.storm()
		f.settle(f.checkAll)
	}
	f.dismantle()
	return nil
}

func (f *fabric) build() {
	f.now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	f.forgetful = f.chance(0.4)
	f.ranges = parseEIDs("10.1.0.0/16", "10.2.0.0/16", "[7]2001:db8::/32")
	f.server = &server{
		fabric: f, addr: netip.MustParseAddrPort("192.0.2.1:4342"),
		removed: make([]bool, len(f.ranges)), singleNonce: f.chance(0.15),
	}
	if f.chance(0.6) {
		f.server.disk = &disk{server: f.server}
	}
	for i := range 2 + f.random.IntN(3) {
		f.routers = append(f.routers, f.newRouter(i))
	}
	eids := parseEIDs("10.1.0.0/24", "10.1.0.1", "10.1.0.2", "10.1.0.200", "10.1.9.1", "10.2.0.1", "[7]2001:db8::1")
	for _, i := range f.random.Perm(len(eids))[:1+f.random.IntN(len(eids))] {
		h := &host{fabric: f, eid: eids[i]}
		for _, r := range f.routers {
			h.stays = append(h.stays, stay{host: h, router: r})
		}
		if f.hosts = append(f.hosts, h); f.chance(0.7) {
			h.move(pick(f, f.routers...))
		}
	}
	for i := range 1 + f.random.IntN(2) {
		f.subscribers = append(f.subscribers, f.newSubscriber(i))
	}
	f.server.start()
	for _, r := range f.routers {
		r.start()
	}
	for _, s := range f.subscribers {
		s.start()
	}
}

// dismantle takes away the hosts and then everybody else, and looks for leaks.
func (f *fabric) dismantle() {
	for _, h := range f.hosts {
		h.move(nil)
	}
	f.settle(f.checkEmpty)
	for _, r := range f.routers {
		r.crash(false)
	}
	for _, s := range f.subscribers {
		s.core.Close(f.now)
		s.advance()
	}
	f.runFor(2 * giveUp)
	f.checkDeserted()
}

func parseEIDs(texts ...string) (eids []wire.EID) {
	for _, text := range texts {
		eids = append(eids, wire.MustParseEID(text))
	}
	return eids
}

func (f *fabric) chance(p float64) bool { return p > 0 && f.random.Float64() < p }

func (f *fabric) between(low, high time.Duration) time.Duration {
	return low + time.Duration(f.random.Int64N(int64(high-low)+1))
}

// spread makes each order of magnitude from low to high about as likely as any
// other. It uses no floating point, whose last digit differs between processors.
func (f *fabric) spread(low, high time.Duration) time.Duration {
	low <<= f.random.IntN(bits.Len64(uint64(high / low)))
	return f.between(low, min(2*low, high))
}

func pick[T any](f *fabric, from ...T) T { return from[f.random.IntN(len(from))] }
