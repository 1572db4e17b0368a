package pubsub

import (
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// A confirmation names only the longest mapping around a want, so a renewal
// narrows the subscription once a more-specific has come. The wider mapping still
// stands, and the Subscriber keeps it current by a want of its own: a cover.

// keepCover subscribes to an entry that an ended span has left behind, if it maps
// something that the user wants, and reports whether it has.
func (s *Subscriber) keepCover(now time.Time, ended *span, eid wire.EID) bool {
	if ended.unwanted.IsValid() && ended.unwanted.Contains(eid) || !s.coversAWant(eid) {
		return false
	}
	s.attach(now, s.want(now, eid, true), eid)
	return true
}

// coversAWant reports whether prefix is mapped, and around a want of the user's.
func (s *Subscriber) coversAWant(prefix wire.EID) bool {
	if !s.Get(prefix).hasLocators() {
		return false
	}
	for eid, w := range s.wants.Within(prefix) {
		if eid != prefix && !(*w).cover && !(*w).leaving {
			return true
		}
	}
	return false
}

func (s *Subscriber) isSpareCover(w *want) bool {
	return w.cover && !w.leaving && !s.coversAWant(w.eid)
}

// releaseCovers gives up the covers that only eid has needed.
func (s *Subscriber) releaseCovers(now time.Time, eid wire.EID) {
	var around []*want
	for _, w := range s.wants.Covering(eid) {
		around = append(around, *w)
	}
	for _, w := range around {
		if s.isSpareCover(w) {
			s.giveUp(now, w, wire.EID{})
		}
	}
}

// take stores a record, and returns the entry that was there.
func (s *Subscriber) take(now time.Time, record *wire.Record) (before entry) {
	if before = s.store(record); record.TTL == 0 && before.mapping.hasLocators() {
		if sp := s.spans.Get(record.EID); sp != nil {
			s.seekCover(now, *sp)
		}
	}
	return before
}

// seekCover follows the removal of a span's own mapping. The span hears nothing
// of wider ones, so a plain Map-Request probes for one. Renewing at once would
// trade the span for a negative prefix whenever a host is between two ETRs.
func (s *Subscriber) seekCover(now time.Time, sp *span) {
	sp.probesLeft = triesBefore
	s.planProbe(now, sp)
}

// planProbe keeps the probes of a flapping mapping requestWait apart.
func (s *Subscriber) planProbe(now time.Time, sp *span) {
	if sp.probesLeft > 0 {
		s.probes.Set(&sp.probe, now.Add(max(0, sp.probed.Add(requestWait).Sub(now))))
	}
}

func (s *Subscriber) sendProbes(now time.Time) {
	for range mostOutstanding - len(s.queries) {
		sp, ok := s.probes.Due(now)
		if !ok {
			return
		}
		s.probes.Stop(&sp.probe)
		if s.Get(sp.prefix).Exists() {
			continue
		}
		sp.probed, sp.probesLeft = now, sp.probesLeft-1
		q := query{Question: s.ask(s.random.Uint64(), sp.wants[0].eid), span: sp, expires: now.Add(requestWait), probe: true}
		s.queries = append(s.queries, q)
		s.send(&q.Question)
	}
}

// takeProbe renews a span's wants if something maps them, for a confirmation to name it.
func (s *Subscriber) takeProbe(now time.Time, q *query, reply *wire.MapReply) {
	mapped := slices.ContainsFunc(reply.Records, func(r wire.Record) bool { return len(r.Locators) > 0 && r.EID.Contains(q.EID) })
	if !mapped || s.Get(q.span.prefix).Exists() {
		return
	}
	for _, w := range q.span.wants {
		if !w.leaving {
			s.renew(now, w)
		}
	}
}
