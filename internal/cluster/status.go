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
	Single    State = "single" // not in a cluster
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
	endpoint  string
	contact   time.Time // when the last write that came back was sent
	roundTrip time.Duration
}

// Counts are running totals, which only the metrics show.
type Counts struct {
	Written, Conflicts, Applied, Loads, Damaged, NameClashes uint64
}

// Status is a node's view of its cluster, and the JSON of /api/v1/cluster. The
// admin package's openapi.yaml says what each field means.
type Status struct {
	Node       string    `json:"node,omitzero"`
	State      State     `json:"state"`
	Reason     string    `json:"reason,omitzero"`
	Since      time.Time `json:"since,omitzero"`
	Etcd       string    `json:"etcd,omitzero"`
	Revision   int64     `json:"revision"`
	Pending    int       `json:"pending"`
	Overflowed bool      `json:"overflowed"`
	WriteLag   float64   `json:"write_lag_seconds"`
	ReadLag    float64   `json:"read_lag_seconds"`
	RoundTrip  float64   `json:"round_trip_seconds"`
	Members    []Member  `json:"nodes"`
	Counts     `json:"-"`
}

// Member is a node that is up, or whose registrations are still held.
type Member struct {
	Name          string    `json:"name"`
	Up            bool      `json:"up"`
	Since         time.Time `json:"since"`
	Registrations int       `json:"registrations"`
	SitesDiffer   bool      `json:"sites_differ"`
}

// Status takes the guard, so it must not be called under it. A nil Node is Single.
func (n *Node) Status() (s Status) {
	if n == nil {
		return Status{State: Single, Members: []Member{}}
	}
	n.guard.Read(func() {
		h, l := &n.health, n.ledger
		s = Status{
			Node: l.self, State: h.state, Reason: h.reason, Since: h.since, Etcd: h.endpoint, Revision: h.revision, Counts: l.counts,
			Pending: len(l.outbox.queue), Overflowed: l.outbox.spilled,
			ReadLag: time.Since(cmp.Or(h.contact, n.started)).Seconds(), RoundTrip: h.roundTrip.Seconds(), Members: []Member{},
		}
		if s.Pending > 0 {
			s.WriteLag = time.Since(l.outbox.queue[0].since).Seconds()
		}
		holdings := l.table.Holdings()
		holdings[l.self] += holdings[""]
		for name, m := range l.roster {
			member := Member{Name: name, Up: l.roster.alive(name), Since: m.downSince, Registrations: holdings[name]}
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
