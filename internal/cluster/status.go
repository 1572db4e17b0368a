package cluster

import (
	"cmp"
	"slices"
	"time"
)

// State says whether a node's table is the cluster's.
type State string

// In every state but Starting the node serves and registers.
const (
	Starting  State = "starting"
	Healthy   State = "healthy"
	Degraded  State = "degraded"  // etcd cannot be read or written
	Duplicate State = "duplicate" // an older process has the node's name
)

type health struct {
	state     State
	reason    string
	since     time.Time
	revision  int64
	contact   time.Time // when the last write that came back was sent
	roundTrip time.Duration
}

// Counts are running totals.
type Counts struct {
	Written     uint64 // registrations put or deleted
	Conflicts   uint64 // writes that failed their compare
	Applied     uint64 // events about registrations, our own included
	Loads       uint64 // of the whole of etcd
	Damaged     uint64 // keys skipped, each time that they are read
	NameClashes uint64
}

// Status is a node's view of its cluster.
type Status struct {
	Node     string
	State    State
	Reason   string // why it is not Healthy
	Since    time.Time
	Revision int64
	// Pending changes have yet to reach etcd. Overflowed says that there are more,
	// which will be found by comparing.
	Pending    int
	Overflowed bool
	// WriteLag is the age of the oldest pending change. ReadLag bounds the age of
	// the oldest change in etcd that the table may lack.
	WriteLag, ReadLag time.Duration
	// RoundTrip is how long the last write took to come back through the watch.
	RoundTrip time.Duration
	Members   []Member // by name
	Counts
}

// Member is a node that is up, or whose registrations are still held.
type Member struct {
	Name string
	Up   bool
	// Since is when it started, or when it was found to be down.
	Since         time.Time
	Registrations int
	Sites         string // their digest, while it is up
	SitesDiffer   bool
}

// Status takes the guard, so it must not be called under it.
func (n *Node) Status() (s Status) {
	n.guard.Read(func() {
		h, l := &n.health, n.ledger
		s = Status{
			Node: l.self, State: h.state, Reason: h.reason, Since: h.since, Revision: h.revision, Counts: l.counts,
			Pending: len(l.outbox.queue), Overflowed: l.outbox.spilled,
			ReadLag: time.Since(cmp.Or(h.contact, n.started)), RoundTrip: h.roundTrip,
		}
		if s.Pending > 0 {
			s.WriteLag = time.Since(l.outbox.queue[0].since)
		}
		holdings := l.table.Holdings()
		holdings[l.self] += holdings[""]
		for name, m := range l.roster {
			member := Member{Name: name, Up: l.roster.alive(name), Since: m.downSince, Registrations: holdings[name], Sites: m.card.Sites}
			if member.Up {
				member.Since, member.SitesDiffer = time.Unix(0, m.card.Started), n.differing[name]
			}
			s.Members = append(s.Members, member)
		}
	})
	slices.SortFunc(s.Members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return s
}

func (n *Node) setState(state State, reason string) {
	if state == n.health.state && reason == n.health.reason {
		return
	}
	n.update(func(now time.Time) {
		if state != n.health.state {
			n.health.since = now
		}
		n.health.state, n.health.reason = state, reason
	})
	switch state {
	case Healthy:
		n.log.Info().Str("node", n.config.Node).Int64("revision", n.revision).Msg("cluster: in step with etcd")
	case Degraded:
		n.log.Warn().Str("reason", reason).Msg("cluster: degraded, serving and registering on this node alone")
	default:
		n.log.Error().Str("node", n.config.Node).Msg("cluster: " + reason)
	}
}
