// Package admin is the operator's side of a Map-Server: the HTTP API that
// openapi.yaml describes, the Prometheus metrics, the status page, and a client
// for the command line.
//
// It reaches the core only through a mapserver.Guard. Under the lock it copies a
// bounded number of entries; formatting and writing happen outside. So a listing
// is not one snapshot, but holds everything that stood while it was made.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/mapserver"
)

// Options connect an API to its server.
type Options struct {
	Core  *mapserver.Core
	Guard mapserver.Guard
	// Ready reports whether the state is loaded. Until then Core is left alone.
	Ready func() bool
	// Reload reads the configuration again and applies it. It may be nil.
	Reload func() error
	// KernelDrops counts the datagrams that found a receive buffer full.
	KernelDrops func() uint64
	Token       string
	Pprof       bool
	// Log is told of panics in requests.
	Log zerolog.Logger
}

// API is the HTTP interface of one server.
type API struct {
	options  Options
	core     *mapserver.Core
	started  time.Time
	mux      *http.ServeMux
	registry *prometheus.Registry

	followers    atomic.Int64
	missedEvents atomic.Uint64
	delayed      atomic.Uint64
	denied       [denials]atomic.Uint64
}

const apiPrefix = "/api/v1/"

// route is an operation under apiPrefix, with the parameters that it takes.
type route struct {
	method, name string
	parameters   []string
	serve        func(http.ResponseWriter, *http.Request, *query) error
}

func (a *API) routes() []route {
	const get, post = http.MethodGet, http.MethodPost
	paged := func(names ...string) []string { return append(names, "limit", "cursor") }
	return []route{
		{get, "status", nil, asJSON(a.status)},
		{get, "sessions", paged("state", "etr"), asListing(a, a.sessions)},
		{get, "sites", paged("site"), asListing(a, a.sites)},
		{get, "registrations", paged("eid", "prefix", "instance", "site", "etr"), asListing(a, a.registrations)},
		{get, "subscriptions", paged("prefix", "instance", "etr"), asListing(a, a.subscriptions)},
		{get, "refusals", paged("eid", "prefix", "instance", "site", "etr"), asListing(a, a.refusals)},
		{get, "history", paged("eid", "prefix", "instance", "site", "etr", "kind"), asListing(a, a.history)},
		{get, "events", []string{"eid", "prefix", "instance", "site", "etr", "kind", "recent"}, a.events},
		{get, "explain", []string{"q"}, asJSON(a.explain)},
		{post, "reload", nil, asJSON(a.reload)},
		{post, "refresh", []string{"etr", "session", "instance", "family", "prefix", "eid", "rejected"}, asJSON(a.refresh)},
		{post, "sessions/clear", []string{"etr", "session", "all"}, asJSON(a.clearSessions)},
		{post, "registrations/clear", []string{"eid", "prefix", "instance", "site", "etr", "all"}, asJSON(a.clearRegistrations)},
	}
}

// New returns an API that has yet to be served.
func New(options Options) *API {
	a := &API{options: options, core: options.Core, started: time.Now(), mux: http.NewServeMux(), registry: prometheus.NewRegistry()}
	a.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	a.mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if options.Ready() {
			_, _ = io.WriteString(w, "ready\n")
		} else {
			http.Error(w, notReady, http.StatusServiceUnavailable)
		}
	})
	a.mux.Handle("GET /metrics", a.protected(a.metricsHandler()))
	if options.Pprof {
		a.mux.Handle("GET /debug/pprof/{name...}", a.protected(http.HandlerFunc(serveProfile)))
	}
	a.addFiles()
	for _, r := range a.routes() {
		a.add(r)
	}
	return a
}

// AddMetrics adds another part's metrics to /metrics, at any time.
func (a *API) AddMetrics(collectors ...prometheus.Collector) { a.registry.MustRegister(collectors...) }

// AddView serves what view returns as GET /api/v1/NAME, once the server is ready.
// It may be called at any time. The route belongs in openapi.yaml.
func AddView[T any](a *API, name string, view func(context.Context) (T, error)) {
	a.add(route{http.MethodGet, name, nil, asJSON(func(ctx context.Context, _ *query) (T, error) { return view(ctx) })})
}

const notReady = "the server is still loading its state"

func (a *API) add(route route) {
	a.mux.Handle(route.method+" "+apiPrefix+route.name, a.protected(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		q, err := parseQuery(r.URL.RawQuery, route.parameters)
		switch {
		case err != nil:
		case !a.options.Ready():
			err = &Error{http.StatusServiceUnavailable, notReady}
		default:
			err = route.serve(w, r, q)
		}
		if err != nil {
			writeError(w, err)
		}
	})))
}

func asJSON[T any](answer func(context.Context, *query) (T, error)) func(http.ResponseWriter, *http.Request, *query) error {
	return func(w http.ResponseWriter, r *http.Request, q *query) error {
		value, err := answer(r.Context(), q)
		if err == nil {
			writeJSON(w, http.StatusOK, value)
		}
		return err
	}
}

func startJSON(w http.ResponseWriter, status int) {
	allowWriting(w)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	startJSON(w, status)
	_ = json.NewEncoder(w).Encode(value) // Only the connection can fail.
}

// Error is a request's failure, and the body that reports it.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

func badRequest(format string, args ...any) error {
	return &Error{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

func writeError(w http.ResponseWriter, err error) {
	failure, ok := errors.AsType[*Error](err)
	if !ok {
		failure = &Error{http.StatusServiceUnavailable, err.Error()}
	}
	writeJSON(w, failure.Status, failure)
}

// sliceSize is how many entries are looked at under one hold of the lock: about
// 100 µs of work.
const sliceSize = 128

// inSlices calls slice under the read lock until it has no more to do. Each call
// is followed by after, without the lock.
func (a *API) inSlices(ctx context.Context, after func(), slice func() (more bool)) error {
	for more := true; more; {
		if err := ctx.Err(); err != nil {
			return err
		}
		a.options.Guard.Read(func() { more = slice() })
		after()
	}
	return nil
}
