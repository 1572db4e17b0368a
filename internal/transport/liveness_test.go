package transport

import (
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv/netns"
)

// deadPeer is the shortest bound that the package promises to keep.
const deadPeer = 5 * time.Second

func (r *rig) watchedPair() (cable *netns.Cable, server, client Conn) {
	r.server.DeadPeer, r.client.DeadPeer = deadPeer, deadPeer
	cable = r.cable()
	server, client = r.pair()
	return cable, server, client
}

// wantDeath requires every end to fail within deadPeer of the fault, and one to say why.
func wantDeath(r *rig, fault time.Time, ends ...Conn) {
	r.Helper()
	const loadedMachine = time.Second
	var all error
	for _, c := range ends {
		err := outcome(r, background(func() error {
			_, err := io.Copy(io.Discard, c)
			return err
		}))
		took := time.Since(fault).Round(10 * time.Millisecond)
		r.Logf("ended after %v: %v", took, err)
		if err == nil || took > deadPeer+loadedMachine {
			r.Errorf("want an error within %v", deadPeer)
		}
		all = errors.Join(all, err)
	}
	wantError(r, all, ErrDeadPeer)
}

func quietPeerLives(r *rig) {
	_, server, client := r.watchedPair()
	time.Sleep(deadPeer + time.Second) // The silence is what is tested.
	exchange(r, server, client)
}

// slowLossyPeerLives has data in flight at every moment, and loses some of it.
func slowLossyPeerLives(r *rig) {
	cable, server, client := r.watchedPair()
	var large atomic.Int32
	cable.Drop(func(packet []byte) bool { return len(packet) > 500 && large.Add(1)%10 == 0 })
	text := noise(10_000)
	for start := time.Now(); time.Since(start) < deadPeer; time.Sleep(50 * time.Millisecond) {
		pass(r, server, client, text)
	}
}

func deadIdle(r *rig) {
	cable, server, client := r.watchedPair()
	time.Sleep(500 * time.Millisecond) // Lets delayed acknowledgements pass.
	cable.Cut()
	wantDeath(r, time.Now(), server, client)
}

func deadInFlight(r *rig) {
	cable, server, client := r.watchedPair()
	cable.Cut()
	fault := time.Now()
	check(r, errors.Join(write(server, noise(1000)), write(client, noise(1000))))
	wantDeath(r, fault, server, client)
}

// deadLateWrite is TCP's worst case: a write just before the keep-alives give up.
func deadLateWrite(r *rig) {
	cable, server, client := r.watchedPair()
	cable.Cut()
	fault := time.Now()
	time.Sleep(deadPeer * 35 / 100)
	_ = write(server, "late") // On a slow machine the Conn is dead already.
	wantDeath(r, fault, server, client)
}

func largePacketsDropped(r *rig, fromServer bool) {
	cable, sender, receiver := r.watchedPair()
	if !fromServer {
		sender, receiver = receiver, sender
	}
	cable.Drop(func(packet []byte) bool { return len(packet) > 600 })
	exchange(r, sender, receiver)
	fault := time.Now()
	check(r, write(sender, noise(1000)))
	// Small writes that do arrive must not pass for progress.
	for range 5 {
		time.Sleep(deadPeer / 20)
		_ = errors.Join(write(sender, "small"), write(receiver, "small"))
	}
	wantDeath(r, fault, sender, receiver)
}

func TestTCPTimersFitDeadPeer(t *testing.T) {
	for bound := deadPeer; bound <= time.Hour; bound += 250 * time.Millisecond {
		keepAlive, unacknowledged := tcpTimers(bound)
		idle := keepAlive.Idle + time.Duration(keepAlive.Count)*keepAlive.Interval
		if idle+unacknowledged > bound*4/5 || unacknowledged < bound/4 || unacknowledged > idle {
			t.Fatalf("%v: keep-alives give up after %v, and data after %v", bound, idle, unacknowledged)
		}
	}
}
