package server

import (
	"context"
	crand "crypto/rand"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/session"
)

// engine gives the core a lock, a clock and UDP sockets. It is the core's only
// owner, and its mapserver.Guard.
//
// Map-Requests share the lock, and everything else holds it alone, for one
// bounded slice of work. A waiting reader goes before the next writer, so a
// lookup waits for at most one slice, however long the burst.
type engine struct {
	lock sync.RWMutex
	core *mapserver.Core
	udp  *udpNetwork

	// control holds the datagrams that need the lock alone, so that the socket
	// readers never wait behind them.
	control     datagramQueue
	controlWake chan struct{}

	workers atomic.Pointer[[]*worker] // nil until the server answers
	breaths atomic.Uint64

	// Guarded by lock.
	timer       *time.Timer
	timerAt     time.Time // zero while it is not running
	queuedBytes int
	stopping    bool
	work        int // done since the last breath
}

func newEngine(config Config, udp *udpNetwork, log zerolog.Logger) *engine {
	var seed [32]byte
	_, _ = crand.Read(seed[:]) // It cannot fail.
	e := &engine{udp: udp, controlWake: make(chan struct{}, 1), timer: time.NewTimer(0), queuedBytes: config.Limits.QueuedBytes}
	e.core = mapserver.New(time.Now(), coreConfig(config), udp, rand.New(rand.NewChaCha8(seed)), log)
	udp.dropped = e.core.Drop
	return e
}

func (e *engine) serve(r *run) {
	r.group.Go(func() error { return e.keepTime(r.ctx) })
	r.group.Go(func() error { return e.serveControl(r.ctx) })
	for _, w := range e.startWorkers() {
		r.group.Go(w.serve)
	}
	r.onStop(e.udp.close)
}

// Read implements mapserver.Guard.
func (e *engine) Read(f func()) {
	e.read(f)
	e.breathe()
}

// read and update unlock by defer, as the process outlives a panic in an HTTP request.
func (e *engine) read(f func()) {
	e.lock.RLock()
	defer e.lock.RUnlock()
	f()
}

// Update implements mapserver.Guard.
func (e *engine) Update(f func(now time.Time)) {
	e.update(f)
	e.udp.flush()
	e.breathe()
}

func (e *engine) update(f func(now time.Time)) {
	now := e.begin()
	defer e.lock.Unlock()
	f(now)
	e.advance(now, sliceWork)
}

// begin takes the lock alone. The time is read inside it, so the core never sees
// it go back.
func (e *engine) begin() time.Time {
	e.lock.Lock()
	return time.Now()
}

// Work is counted in what one Registration costs.
const (
	sliceWork = session.FramesPerRun
	runWork   = 8 // the reading and writing around a run of frames
)

// end lets the journal's readers catch up, releases the lock and sends. It breathes
// after each slice's worth of work, whether one goroutine or thousands have done it.
func (e *engine) end(now time.Time, work int) {
	due := e.advance(now, work)
	e.lock.Unlock()
	if e.udp.flush(); due {
		e.breathe()
	}
}

// advance is the part of end that needs the lock. It reports whether a breath is due.
func (e *engine) advance(now time.Time, work int) (due bool) {
	if next := e.core.Advance(now); !next.IsZero() && (e.timerAt.IsZero() || next.Before(e.timerAt)) {
		e.timerAt = next
		e.timer.Reset(next.Sub(now))
	}
	e.work += work
	if due = e.work >= sliceWork; due {
		e.work = 0
	}
	return due
}

func (e *engine) keepTime(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-e.timer.C:
			e.Update(func(time.Time) { e.timerAt = time.Time{} })
		}
	}
}

// controlSlice is about how many bytes of datagrams are handled under one hold
// of the lock: some 100 records.
const controlSlice = 3 << 10

func (e *engine) serveControl(ctx context.Context) error {
	var batch datagramBatch
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-e.controlWake:
		}
		e.control.swap(&batch)
		for rest := batch.datagrams; len(rest) > 0; {
			now, size := e.begin(), 0
			for ; size < controlSlice && len(rest) > 0; rest = rest[1:] {
				e.core.Control(now, &rest[0])
				size += len(rest[0].Data)
			}
			e.end(now, sliceWork*size/controlSlice)
		}
	}
}

// closeSessions ends every session, and admits no more.
func (e *engine) closeSessions(cause error) {
	e.Update(func(time.Time) {
		e.stopping = true
		for _, s := range e.core.Sessions() {
			s.Close(cause)
		}
	})
}
