// Package server is a LISP Map-Server and Map-Resolver to embed in a Go program.
// It takes registrations over UDP and over TCP, QUIC and SCTP sessions, answers
// Map-Requests, and publishes changes to subscribers.
package server

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/mapserver"
)

// Server is one Map-Server. Its methods are safe from any goroutine.
type Server struct {
	log     zerolog.Logger
	started atomic.Bool
	ready   chan struct{}

	// reloading is held while the server starts or reloads, and guards config and stopped.
	reloading sync.Mutex
	config    Config
	stopped   bool

	// Set by Run before it closes ready.
	addrs        Addrs
	engine       *engine
	certificates certificates
}

// Addrs are the addresses that a server has bound.
type Addrs struct {
	UDP, TCP, QUIC, SCTP []netip.AddrPort
	Admin                netip.AddrPort // not valid if off
	// QUICFingerprint is the SHA-256 of the QUIC certificate, in hex.
	QUICFingerprint string
}

// New validates and copies the configuration. It opens nothing: Run does.
func New(config Config) (*Server, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	return &Server{log: config.Logger, config: config.withDefaults(), ready: make(chan struct{})}, nil
}

// Ready is closed once the server has loaded its state and answers. It stays
// open if Run fails before that.
func (s *Server) Ready() <-chan struct{} { return s.ready }

func (s *Server) isReady() bool {
	select {
	case <-s.ready:
		return true
	default:
		return false
	}
}

// Addrs returns a copy of the bound addresses, or none before the server is ready.
func (s *Server) Addrs() Addrs {
	if !s.isReady() {
		return Addrs{}
	}
	addrs := s.addrs
	own(&addrs.UDP, &addrs.TCP, &addrs.QUIC, &addrs.SCTP)
	addrs.QUICFingerprint = s.certificates.fingerprint()
	return addrs
}

// Run serves until ctx ends, stops cleanly and returns nil, or returns why it
// could not start or go on. It leaves no goroutine behind, and runs only once.
func (s *Server) Run(ctx context.Context) error {
	if s.started.Swap(true) {
		return errors.New("the server has already been run")
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	r := &run{Server: s, ctx: ctx, group: group}
	defer r.close()
	if err := r.start(); err != nil {
		stop()
		_ = group.Wait()
		return err
	}
	return group.Wait()
}

// run is the state of Run.
type run struct {
	*Server
	ctx     context.Context
	group   *errgroup.Group
	admin   *admin.API // takes other parts' metrics and views, even when it is off
	closers []func()
}

// atEnd registers work for when every goroutine has ended, the last first.
func (r *run) atEnd(f func()) { r.closers = append(r.closers, f) }

func (r *run) close() {
	r.reloading.Lock()
	r.stopped = true
	r.reloading.Unlock()
	for i := len(r.closers) - 1; i >= 0; i-- {
		r.closers[i]()
	}
}

// serve runs a loop that ends when stop is called, which is done when ctx ends.
func (r *run) serve(loop, stop func()) {
	r.group.Go(func() error {
		loop()
		return nil
	})
	r.onStop(stop)
}

// onStop runs f when ctx ends. Run waits for it.
func (r *run) onStop(f func()) {
	r.group.Go(func() error {
		<-r.ctx.Done()
		f()
		return nil
	})
}

// start binds everything first, so that a taken port fails before any state is
// touched, and answers only once the state is loaded.
func (r *run) start() error {
	r.reloading.Lock()
	defer r.reloading.Unlock()
	if err := r.certificates.prepare(r.config, r.log); err != nil {
		return err
	}
	udp, listeners, err := r.bind()
	if err != nil {
		return err
	}
	r.engine = newEngine(r.config, udp, r.log)
	if err := r.startAdmin(); err != nil {
		return err
	}
	if err := r.restoreState(); err != nil {
		return err
	}
	if err := r.joinCluster(); err != nil {
		return err
	}

	r.engine.serve(r)
	deadPeer := r.config.Timers.DeadPeer
	for _, listener := range listeners {
		r.serve(func() { r.accept(listener, deadPeer) }, func() { _ = listener.Close() })
	}
	r.onStop(func() { r.engine.closeSessions(mapserver.ErrShutdown) })
	close(r.ready)
	r.logReady()
	return nil
}

func (r *run) logReady() {
	line := r.log.Info()
	for _, bound := range []struct {
		name  string
		addrs []netip.AddrPort
	}{{"udp", r.addrs.UDP}, {"tcp", r.addrs.TCP}, {"quic", r.addrs.QUIC}, {"sctp", r.addrs.SCTP}} {
		var texts []string
		for _, addr := range bound.addrs {
			texts = append(texts, addr.String())
		}
		if texts != nil {
			line.Strs(bound.name, texts)
		}
	}
	if r.addrs.Admin.IsValid() {
		line.Str("admin", r.addrs.Admin.String())
	}
	line.Int("sites", len(r.config.Sites)).Msg("ready")
}
