package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"runtime/debug"
	"sync"
	"time"
)

// What a client can make the server hold.
const (
	maxConnections = 256
	maxHeaderBytes = 16 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = time.Minute
)

// Serve answers on listener, with TLS if secure is not nil, until ctx ends. It
// closes the listener, and returns once every request has ended.
func (a *API) Serve(ctx context.Context, listener net.Listener, secure *tls.Config) error {
	c := &connections{api: a, stop: ctx.Done(), places: make(chan struct{}, maxConnections), unhandled: map[net.Conn]bool{}}
	defer c.open.Wait()
	server := &http.Server{
		Handler: c, DisableGeneralOptionsHandler: true, MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
		ConnState: c.follow,
		ErrorLog:  log.New(io.Discard, "", 0), // Any stranger could fill it with failed handshakes.
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// allowWriting gives the client writeTimeout from now to take what follows.
func allowWriting(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
}

// connections bounds those of one http.Server. It also counts the requests that
// net/http refuses by itself, which show only as a connection that was active and
// closed without having reached the handler.
type connections struct {
	api    *API
	stop   <-chan struct{}
	places chan struct{}
	open   sync.WaitGroup

	mu        sync.Mutex
	unhandled map[net.Conn]bool
}

type connKey struct{}

func (c *connections) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.forget(r.Context().Value(connKey{}).(net.Conn))
	defer func() {
		if cause := recover(); cause != nil {
			c.api.options.Log.Error().Str("method", r.Method).Str("path", r.URL.Path).Str("panic", fmt.Sprint(cause)).
				Bytes("stack", debug.Stack()).Msg("an admin request panicked")
			panic(http.ErrAbortHandler) // Cuts the connection, so that half an answer is not taken for whole.
		}
	}()
	c.api.ServeHTTP(w, r)
}

func (c *connections) follow(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		c.open.Add(1)
		c.takePlace()
	case http.StateActive:
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unhandled[conn] = true
	case http.StateClosed:
		if c.forget(conn) {
			c.api.denied[deniedHeaders].Add(1)
		}
		select {
		case <-c.places:
		default: // One that was waiting at the stop never had a place.
		}
		c.open.Done()
	}
}

// takePlace runs in the server's accepting goroutine, so while it waits, further
// connections stay in the kernel's queue.
func (c *connections) takePlace() {
	if len(c.places) == cap(c.places) {
		c.api.delayed.Add(1)
	}
	select {
	case c.places <- struct{}{}:
	case <-c.stop:
	}
}

func (c *connections) forget(conn net.Conn) (wasUnhandled bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer delete(c.unhandled, conn)
	return c.unhandled[conn]
}
