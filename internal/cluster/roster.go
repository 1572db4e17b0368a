package cluster

import (
	"time"

	"github.com/lispms/lispms/internal/registration"
)

// roster holds the nodes that are up, and those that are down but may still
// have registrations.
type roster map[string]*member

type member struct {
	card card // zero while it is down
	// downSince is when this node learnt of that. One that is cut off learns
	// nothing, and so expires nobody.
	downSince time.Time
}

func (r roster) alive(name string) bool { return r[name] != nil && r[name].downSince.IsZero() }

// mention adds a node that a registration names, as down unless it is known.
func (r roster) mention(now time.Time, name string) {
	if r[name] == nil {
		r[name] = &member{downSince: now}
	}
}

// update takes a node's key, and reports whether it has just died.
func (r roster) update(now time.Time, name string, c card) (died bool) {
	switch {
	case c != card{}:
		r[name] = &member{card: c}
	case r.alive(name):
		r[name] = &member{downSince: now}
		return true
	}
	return false
}

// enrol replaces the roster's live nodes with those that etcd lists.
func (l *ledger) enrol(now time.Time, nodes []event) {
	listed := map[string]bool{}
	for i := range nodes {
		listed[nodes[i].node] = true
		l.apply(now, &nodes[i])
	}
	for name := range l.roster {
		if !listed[name] {
			l.apply(now, &event{subject: aboutNode, node: name})
		}
	}
}

// planSweep returns deletions for a node that has been down for as long as a lost
// session's registrations live. They fall to the live node with the first name.
func (l *ledger) planSweep(now time.Time, limit int) (dead string, writes []write) {
	first := true
	for name := range l.roster {
		first = first && (name >= l.self || !l.roster.alive(name))
	}
	for name, m := range l.roster {
		if name == l.self || l.roster.alive(name) || now.Sub(m.downSince) < l.table.Config().Lifetime {
			continue
		}
		ids := l.table.HeldBy(nil, name, limit)
		if len(ids) == 0 {
			delete(l.roster, name)
		} else if first {
			for _, id := range ids {
				writes = append(writes, write{Replica: registration.Replica{ReplicaID: id}})
			}
			return name, writes
		}
	}
	return "", nil
}
