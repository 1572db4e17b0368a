// Package cluster keeps the tables of several Map-Servers alike through etcd.
//
// etcd has one key for each ETR's registration of each prefix, which names the
// node that the ETR is with. A node writes its own behind the journal, each on the
// condition that the key has not changed since the last revision that the node
// has seen, and watches everything. Registrations rank by their stamps, and a
// node's clock passes every stamp that it sees: so what was written in sight of
// another registration outranks it, and a delayed write takes its proper place
// without ever being the mapping.
//
// The ledger holds these rules and does no I/O, a link drives it over one
// connection to etcd, and a Node makes a new link whenever one fails.
package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/time/rate"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/registration"
)

// Config says how to reach etcd, and as whom.
type Config struct {
	Endpoints            []string
	Node, Prefix         string
	Username, Password   string
	CA, Certificate, Key string // PEM files
	Lease                time.Duration
}

const (
	// maxPending bounds the outbox, at about 40 MB.
	maxPending = 1 << 17
	// startPatience is how long a starting node waits for an etcd that is down.
	startPatience = 5 * time.Second
)

// Node is a Map-Server's membership of a cluster.
type Node struct {
	config  Config
	guard   mapserver.Guard
	log     zerolog.Logger
	started time.Time
	wake    chan struct{}
	loaded  chan struct{}
	release func() // closes loaded, once
	refusal error  // set only before that

	// Under the guard, and but for the ledger's outbox changed only by Run.
	ledger    *ledger
	health    health
	differing map[string]bool // the nodes with other sites

	// Only Run uses these.
	revision    int64 // the last that the table has seen, or 0 if it must read etcd
	hasJoined   bool
	sites       []registration.Site
	digest      string
	markWritten registration.Stamp // the last that etcd is known to have
	complain    rate.Sometimes
}

// New makes a Node that follows table, which must already hold whatever was
// restored from disk. Call it under the guard, and add it to the Core's followers.
func New(config Config, table *registration.Table, guard mapserver.Guard, log zerolog.Logger) (*Node, error) {
	if _, err := config.tlsConfig(); err != nil {
		return nil, err
	}
	n := &Node{
		config: config, guard: guard, log: log, started: time.Now(),
		wake: make(chan struct{}, 1), loaded: make(chan struct{}),
		ledger:   newLedger(config.Node, table, maxPending),
		health:   health{state: Starting, since: time.Now()},
		complain: rate.Sometimes{First: 3, Interval: time.Minute},
	}
	n.release = sync.OnceFunc(func() { close(n.loaded) })
	return n, nil
}

// Advance implements mapserver.Follower.
func (n *Node) Advance(now time.Time) time.Time {
	if n.ledger.follow(now) {
		n.signal()
	}
	return time.Time{}
}

func (n *Node) signal() {
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

// update runs f alone, with the ledger level with the journal.
func (n *Node) update(f func(now time.Time)) {
	n.guard.Update(func(now time.Time) {
		n.Advance(now)
		f(now)
	})
}

// WaitLoaded returns once the table holds the cluster's registrations, or Run has
// given up waiting for that. An error says that the server must not start.
func (n *Node) WaitLoaded() error {
	<-n.loaded
	return n.refusal
}

func (n *Node) isLoaded() bool {
	select {
	case <-n.loaded:
		return true
	default:
		return false
	}
}

// Run keeps the node in the cluster until ctx ends, whatever happens to etcd.
// Then it writes what is pending, and leaves.
func (n *Node) Run(ctx context.Context) {
	defer n.release()
	defer n.reportUnwritten()
	const shortest, longest = 50 * time.Millisecond, 2 * time.Second
	for pause := shortest; ; pause = min(2*pause, longest) {
		began := time.Now()
		err := n.connect(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, rpctypes.ErrCompacted), errors.Is(err, rpctypes.ErrFutureRev):
			n.setState(Degraded, "etcd no longer has the revisions that this node missed, so it reads the whole table again")
			n.revision = 0
		case errors.Is(err, errFormat) && !n.isLoaded():
			n.refusal = err
			return
		case errors.Is(err, errReread):
			n.revision = 0
		default:
			n.setState(Degraded, explain(err))
		}
		if time.Since(n.started) > startPatience {
			n.release()
		}
		if time.Since(began) > 2*patience {
			pause = shortest
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (n *Node) reportUnwritten() {
	if s := n.Status(); s.Pending > 0 || s.Overflowed {
		n.log.Warn().Int("changes", s.Pending).Bool("overflowed", s.Overflowed).Msg("stopping with changes that etcd does not have")
	}
}

// note counts and reports a key that cannot be read.
func (n *Node) note(key []byte, e *event) {
	if !e.damaged {
		return
	}
	n.update(func(time.Time) { n.ledger.counts.Damaged++ })
	n.complain.Do(func() {
		n.log.Warn().Bytes("key", key[:min(len(key), 200)]).Msg("skipped a key in etcd that is damaged or not ours")
	})
}

// card returns what the node's key should say.
func (n *Node) card() card {
	var sites []registration.Site
	n.guard.Read(func() { sites = n.ledger.table.Config().Sites })
	if n.digest == "" || len(sites) != len(n.sites) || len(sites) > 0 && &sites[0] != &n.sites[0] {
		n.sites, n.digest = sites, digest(sites)
	}
	return card{Started: n.started.UnixNano(), Sites: n.digest}
}
