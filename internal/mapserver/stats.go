package mapserver

import (
	"maps"
	"sync/atomic"
)

// Requests counts Map-Requests, and the datagrams that they led to.
type Requests struct {
	Received, Positive, Negative, Forwarded uint64
}

type sharedRequests struct {
	received, positive, negative, forwarded atomic.Uint64
}

func (s *sharedRequests) add(r Requests) {
	add := func(total *atomic.Uint64, n uint64) {
		if n > 0 {
			total.Add(n)
		}
	}
	add(&s.received, r.Received)
	add(&s.positive, r.Positive)
	add(&s.negative, r.Negative)
	add(&s.forwarded, r.Forwarded)
}

type counters struct {
	requests      sharedRequests
	drops         [Drops]atomic.Uint64
	mapRegisters  uint64
	registrations uint64
}

// Stats are the Core's own totals. The Table and the Publisher have theirs.
type Stats struct {
	Requests       Requests
	MapRegisters   uint64 // over UDP
	Registrations  uint64 // on sessions
	Drops          [Drops]uint64
	Admissions     int
	SessionsOpened uint64
	SessionsClosed map[string]uint64 // by reason
}

// Stats returns the totals. It only reads.
func (c *Core) Stats() Stats {
	r := &c.counts.requests
	s := Stats{
		Requests:     Requests{r.received.Load(), r.positive.Load(), r.negative.Load(), r.forwarded.Load()},
		MapRegisters: c.counts.mapRegisters, Registrations: c.counts.registrations,
		Admissions: c.admissions.Len(), SessionsOpened: c.sessions.lastID, SessionsClosed: maps.Clone(c.sessions.closedBy),
	}
	for i := range s.Drops {
		s.Drops[i] = c.counts.drops[i].Load()
	}
	return s
}
