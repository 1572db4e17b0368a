package xtr

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// ETR keeps a database of EIDs registered with Map-Servers. Its methods are safe
// from any goroutine, before Run and during it, and none waits for the network.
// Once Run has ended or begun to withdraw, Add, AddAll and SetKey fail.
type ETR struct {
	config ETRConfig
	events *etrEvents
	ran    atomic.Bool
	ready  chan struct{}
	wake   chan struct{} // the core needs a Tick

	mu      sync.Mutex
	core    *etr.ETR
	network *etrNetwork
	xtrID   wire.XTRID
	stopped bool // Run has ended, or only withdraws
}

var errETRStopped = errors.New("the ETR has stopped")

// hostsPerLock bounds how long a bulk call holds up the protocol.
const hostsPerLock = 256

// NewETR checks and copies a configuration. It opens no socket.
func NewETR(config ETRConfig) (*ETR, error) {
	e := &ETR{config: config.normalized(), ready: make(chan struct{}), wake: make(chan struct{}, 1), xtrID: config.XTRID}
	if err := e.config.validate(); err != nil {
		return nil, err
	}
	locators, err := encodeRLOCs(e.config.RLOCs)
	if err != nil {
		return nil, err
	}
	options, err := e.config.transportOptions()
	if err != nil {
		return nil, err
	}
	e.events = newETREvents(&e.config)
	e.network = &etrNetwork{ETR: e, options: options, sessions: make([]*etrSession, len(config.Servers))}
	e.core = etr.New(e.config.core(locators), e.network, e.events.push)
	return e, nil
}

// Run registers until ctx ends, and then returns nil. It fails at once if the
// kernel lacks the transport or the kind of key, or if a port is taken. A server
// that is unreachable is no error, but an event. An ETR runs once.
//
// At the end, after any withdrawal, events that wait are delivered for a second
// at most, and the rest are counted as dropped. Run returns only after a running
// OnEvent has, so OnEvent must not wait for Run.
func (e *ETR) Run(ctx context.Context) error {
	if e.ran.Swap(true) {
		return errors.New("the ETR has already run")
	}
	defer e.markStopped() // also if it fails to start
	if e.config.Transport != UDP {
		if err := transport.Check(e.config.Transport.kind(), e.network.options); err != nil {
			return err
		}
	}
	xtrID, release := e.config.claimXTRID()
	defer release()
	sockets, err := e.config.listen()
	if err != nil {
		return err
	}
	defer e.events.start()()
	e.mu.Lock()
	e.xtrID = xtrID
	e.core.SetIdentity(wire.Identity{XTRID: xtrID, SiteID: e.config.SiteID})
	e.core.Start()
	e.network.start(context.WithoutCancel(ctx), sockets)
	e.mu.Unlock()
	defer e.network.stop()
	close(e.ready)

	e.drive(ctx.Done())
	e.markStopped()
	if e.config.WithdrawOnExit {
		e.withdrawAll()
	}
	return nil
}

func (e *ETR) markStopped() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stopped = true
}

// Ready is closed once Run has opened its sockets. If Run fails, it never is.
func (e *ETR) Ready() <-chan struct{} { return e.ready }

// drive calls Tick whenever the core needs it, until done.
func (e *ETR) drive(done <-chan struct{}) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-done:
			return
		case <-e.wake:
		case <-timer.C:
		}
		e.mu.Lock()
		now := time.Now()
		next := e.core.Tick(now)
		e.mu.Unlock()
		e.network.flush()
		switch {
		case next.IsZero():
			timer.Stop()
		case next.After(now):
			timer.Reset(time.Until(next))
		default:
			e.poke()
		}
	}
}

func (e *ETR) poke() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// unlock ends an input to the core.
func (e *ETR) unlock() {
	e.mu.Unlock()
	e.poke()
}

// withdrawAll waits for as long as the servers keep acknowledging.
func (e *ETR) withdrawAll() {
	const step, patience = 20 * time.Millisecond, 3500 * time.Millisecond
	e.mu.Lock()
	e.core.RemoveAll()
	e.unlock()
	for least, giveUp := -1, time.Now(); ; {
		left := 0
		for _, server := range e.Status().Servers {
			left += server.Withdrawing
		}
		if least < 0 || left < least {
			least, giveUp = left, time.Now().Add(patience)
		}
		if left == 0 || time.Now().After(giveUp) {
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), step)
		e.drive(ctx.Done())
		cancel()
	}
}

// Add puts a prefix in the database, with RLOCs of its own or else the ETR's.
//
// Once the ETR is Ready, Add says that the host is here now: it wins over every
// other ETR's registration, so adding a host that has moved wins it back. What
// is added before that is taken as remembered from an earlier run, and a host
// that has moved in between stays where it is.
func (e *ETR) Add(eid wire.EID, rlocs ...RLOC) error { return e.AddAll([]wire.EID{eid}, rlocs...) }

// AddAll is Add for many prefixes. After an error none has been added, unless
// the ETR stopped during the call.
func (e *ETR) AddAll(eids []wire.EID, rlocs ...RLOC) error {
	locators, err := encodeRLOCs(rlocs)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(eids, func(eid wire.EID) bool { return !eid.IsValid() }) {
		return errors.New("the zero EID cannot be registered")
	}
	if len(eids) > 0 && len(rlocs)+len(e.config.RLOCs) == 0 {
		return fmt.Errorf("%s has no RLOC, and neither has the ETR", eids[0])
	}
	for {
		n := min(len(eids), hostsPerLock)
		if err := e.add(eids[:n], locators); err != nil || n == len(eids) {
			return err
		}
		eids = eids[n:]
	}
}

func (e *ETR) add(eids []wire.EID, locators wire.Locators) error {
	e.mu.Lock()
	defer e.unlock()
	if e.stopped {
		return errETRStopped
	}
	for _, eid := range eids {
		e.core.Add(eid, locators)
	}
	return nil
}

// Remove withdraws a prefix, and reports whether it was in the database.
func (e *ETR) Remove(eid wire.EID) bool { return e.RemoveAll([]wire.EID{eid}) == 1 }

// RemoveAll is Remove for many prefixes, and counts those that were there.
func (e *ETR) RemoveAll(eids []wire.EID) (removed int) {
	for some := range slices.Chunk(eids, hostsPerLock) {
		e.mu.Lock()
		for _, eid := range some {
			if e.core.Remove(eid) {
				removed++
			}
		}
		e.unlock()
	}
	return removed
}

// SetKey replaces the key and, if it differs, registers everything again.
func (e *ETR) SetKey(key Key) error {
	if err := key.check(); err != nil {
		return err
	}
	e.mu.Lock()
	defer e.unlock()
	if e.stopped {
		return errETRStopped
	}
	e.core.SetKey(key.forETR())
	return nil
}
