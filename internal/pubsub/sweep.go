package pubsub

import (
	"slices"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

// The protocol marks no end of a feed, and a quiet feed may only be held up. So
// an entry that a renewal's feed has not restated is merely suspect. It goes
// when the server, asked for it with a plain Map-Request, says that it is gone.
const (
	quietFeed  = 2 * time.Second
	sweepSlice = 512 // entries looked at in a call

	// Where the answers are unclear, an entry goes once it has missed the feeds
	// of mostDoubts renewals that were at least shortestRound apart.
	mostDoubts    = 3
	shortestRound = 10 * time.Second
)

// query is the question about one suspect entry, or a probe.
type query struct {
	Question
	span       *span
	generation uint32 // the entry's
	expires    time.Time
	probe      bool
}

// quiet is how long a feed must have been silent. The next renewal starts another.
func (s *Subscriber) quiet() time.Duration { return min(quietFeed, s.cfg.Renew/2) }

func (s *Subscriber) startSweep(now time.Time, sp *span) {
	if now.Sub(sp.roundBegan) >= shortestRound {
		sp.rounds, sp.roundBegan = sp.rounds+1, now
	}
	if sp.generation, sp.fed = s.generation, now; !sp.prefix.IsHost() {
		s.sweepAgain(now, sp)
	}
}

func (s *Subscriber) sweepAgain(now time.Time, sp *span) {
	if sp.cursor.IsValid() {
		sp.again = sp.cursor != sp.prefix
		return
	}
	sp.cursor = sp.prefix
	s.sweeps.Set(&sp.timer, now.Add(s.quiet()))
}

// sweep does a slice of the work, and returns when there is more.
func (s *Subscriber) sweep(now time.Time) (next time.Time) {
	for len(s.queries) > 0 && !now.Before(s.queries[0].expires) {
		switch q := &s.queries[0]; {
		case len(q.span.wants) == 0:
		case q.probe:
			s.planProbe(now, q.span)
		default:
			s.sweepAgain(now, q.span)
		}
		s.queries = slices.Delete(s.queries, 0, 1)
	}
	s.sendProbes(now)
	if sp, ok := s.sweeps.Due(now); ok && len(s.queries) < mostOutstanding {
		if quiet := sp.fed.Add(s.quiet()); now.Before(quiet) {
			s.sweeps.Set(&sp.timer, quiet)
		} else {
			s.walk(now, sp)
		}
	}
	if len(s.queries) > 0 {
		next = s.queries[0].expires
	}
	if len(s.queries) < mostOutstanding {
		next = deadline.Earlier(next, deadline.Earlier(s.sweeps.Next(), s.probes.Next()))
	}
	return next
}

// walk removes the entries of a span that nothing covers any more, and asks
// about the suspect ones.
func (s *Subscriber) walk(now time.Time, sp *span) {
	var uncovered []wire.EID
	start, left := sp.cursor, sweepSlice
	sp.cursor = wire.EID{}
	for eid, e := range s.cache.From(start) {
		if !sp.prefix.Contains(eid) {
			break
		}
		if left--; left < 0 || len(s.queries) == mostOutstanding {
			sp.cursor = eid
			break
		}
		switch {
		case len(sp.wants) == 0:
			if s.spanOf(eid) == nil && !s.keepCover(now, sp, eid) {
				uncovered = append(uncovered, eid)
			}
		case e.olderThan(sp.generation) && s.spanOf(eid) == sp && eid != sp.prefix:
			q := query{s.ask(s.random.Uint64(), eid), sp, e.generation, now.Add(requestWait), false}
			s.queries = append(s.queries, q)
			s.send(&q.Question)
		}
	}
	for _, eid := range uncovered {
		s.remove(eid)
	}
	if !sp.cursor.IsValid() {
		s.sweeps.Stop(&sp.timer)
		if sp.again {
			sp.again = false
			s.sweepAgain(now, sp)
		}
	}
}

// takeAnswer reports whether a reply is to a query. It can only remove an entry
// or cause a renewal: what the cache holds comes from signed Map-Notifies alone.
func (s *Subscriber) takeAnswer(now time.Time, reply *wire.MapReply) bool {
	i := slices.IndexFunc(s.queries, func(q query) bool { return q.Nonce == reply.Nonce })
	if i < 0 {
		return false
	}
	q := s.queries[i]
	if q.Verify(reply) != nil {
		s.stats.Unauthentic++
		return true
	}
	s.queries = slices.Delete(s.queries, i, i+1)
	if q.probe {
		s.takeProbe(now, &q, reply)
		return true
	}
	e := s.cache.Get(q.EID)
	if e == nil || e.generation != q.generation || len(reply.Records) == 0 {
		return true
	}
	found := judge(reply, q.EID, e.mapping)
	if found == unclear && e.doubted != q.span.rounds {
		e.doubts, e.doubted = e.doubts+1, q.span.rounds
	}
	if found == absent || found == unclear && e.doubts >= mostDoubts {
		s.stats.Swept++
		s.remove(q.EID)
	}
	return true
}

type verdict uint8

const (
	unclear verdict = iota
	present
	absent
)

// judge reads from a reply whether a cached prefix still has a mapping. Asked
// for a prefix with many more-specifics, a server may speak of only a part of it.
func judge(reply *wire.MapReply, eid wire.EID, cached Mapping) verdict {
	found := unclear
	for i := range reply.Records {
		r := &reply.Records[i]
		negative := len(r.Locators) == 0
		evasive := negative && (r.Action == wire.SendMapRequest || r.Action >= wire.DropPolicyDenied)
		switch {
		case r.EID == eid && r.TTL > 0 && (!negative || cached.isNegative()):
			return present
		case evasive && eid.Contains(r.EID):
		case r.EID.Contains(eid), negative && !cached.isNegative() && len(reply.Records) == 1 && eid.Contains(r.EID):
			found = absent
		}
	}
	return found
}
