package pubsub

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

var seeds = flag.Int("seeds", 35, "how many simulations to run")

func TestEverySubscriberConverges(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			simulate(t, uint64(seed))
		})
	}
}

func TestSimulationReplays(t *testing.T) {
	digest := func() string {
		h := sha256.New()
		for _, p := range simulate(t, 1).sent {
			fmt.Fprint(h, p.at, p.to)
			h.Write(p.data)
		}
		return string(h.Sum(nil))
	}
	if first := digest(); first != digest() {
		t.Error("one seed gave two runs")
	}
}

// simulate moves hosts while the network loses up to 30% of the packets,
// duplicates, reorders and fails, and then lets it settle under the same loss.
func simulate(t *testing.T, seed uint64) *world {
	w := newWorld(t, seed, func(c *Config) {
		c.SingleNonce = seed%5 == 1
		if seed%7 == 2 {
			c.Pace = 20 * time.Millisecond
		}
	})
	const hosts = 200
	all, subnet := eid("10.0.0.0/8"), eid("10.0.0.64/26")
	churn := func() {
		prefix := host(1 + w.random.IntN(hosts))
		switch w.random.IntN(20) {
		case 0:
			prefix = prefix.Truncate(27 + w.random.IntN(3))
		case 1, 2:
			prefix = host(70)
		}
		w.put(prefix, w.random.IntN(4))
	}
	w.fill(hosts, 1)
	loss := 0.3 * float64(seed%4) / 3
	w.duplication, w.jitter = 0.1, time.Duration(w.random.IntN(200))*time.Millisecond

	// Two of the strict subscribers use the same nonces, and one acknowledges from elsewhere.
	stricts := []*strict{w.newStrict(1), w.newStrict(2), w.newStrict(3)}
	stricts[1].ackFrom = endpoint(102)
	mine := []*ours{w.newOurs(4), w.newOurs(5, secured)}
	for _, s := range stricts {
		s.insists = true
		s.request(1000, s.rlocs, all)
	}
	// One that never renews cannot outlive a confirmation whose every acknowledgement is lost.
	w.loss = loss / 2
	for range 100 {
		churn()
		w.run(400 * time.Millisecond)
	}
	w.loss = loss
	mine[0].Subscribe(w.now, all)
	mine[1].Subscribe(w.now, subnet)
	mine[1].Subscribe(w.now, host(200))

	nonce := uint64(1000)
	var outageEnds time.Time
	for step := range 240 {
		if !w.now.Before(outageEnds) {
			w.filter = nil
		}
		nonce += 1 << 32
		switch step {
		case 40:
			stricts[2].request(nonce, stricts[2].rlocs, subnet)
			mine[0].Subscribe(w.now, host(70))
		case 80:
			stricts[0].request(nonce, stricts[0].rlocs, all)
			mine[1].Subscribe(w.now, all)
		case 160:
			mine[0].Unsubscribe(w.now, host(70))
		}
		if w.random.IntN(40) == 0 {
			w.cut(endpoint(1 + w.random.IntN(5)).Addr())
			outageEnds = w.now.Add(time.Duration(w.random.IntN(100)) * time.Second)
		}
		for range 1 + 40*w.random.IntN(20)/19 {
			churn()
		}
		w.run(time.Duration(w.random.IntN(300)) * time.Millisecond)
	}
	w.filter = nil

	converged := func() error {
		for i, s := range stricts {
			if err := w.differs(s.cache, []wire.EID{all}); err != nil {
				return fmt.Errorf("strict subscriber %d, with nonces %v: %w\n%+v", i, s.nonces, err, w.Stats())
			}
		}
		for i, o := range mine {
			if err := w.differs(o.mirror, []wire.EID{all}); err != nil {
				return fmt.Errorf("our subscriber %d: %w", i, err)
			}
		}
		return nil
	}
	for range 30 {
		if w.run(20 * time.Second); converged() == nil {
			break
		}
	}
	w.must(converged())
	w.loss = 0
	w.run(40 * time.Second)
	w.must(converged())

	for _, o := range mine {
		o.Close(w.now)
	}
	w.run(2 * time.Minute)
	for _, s := range stricts {
		s.insists = false
		s.unsubscribe(nonce+1<<32, all, subnet)
		nonce += 1 << 32
	}
	w.run(time.Hour)
	if stats := w.Stats(); stats.Pending+stats.InFlight+len(w.acks.addressed)+len(w.acks.content)+len(w.budget.accounts) > 0 {
		t.Errorf("left behind: %+v", stats)
	}
	return w
}
