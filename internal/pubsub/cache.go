package pubsub

import (
	"iter"
	"slices"
	"time"
	"unique"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/wire"
)

// Mapping is a record without its prefix. It is one word, which equal mappings
// share, and may be compared and kept. The zero Mapping is none.
type Mapping struct{ handle unique.Handle[mapping] }

type mapping struct {
	ttl      uint32
	version  uint16
	action   wire.Action
	locators string
}

func mappingOf(record *wire.Record) Mapping {
	if record.TTL == 0 {
		return Mapping{}
	}
	return Mapping{unique.Make(mapping{record.TTL, record.Version, record.Action, string(record.Locators)})}
}

// Exists reports whether m is a mapping.
func (m Mapping) Exists() bool { return m != Mapping{} }

// Record returns a record that the caller owns, with TTL 0 for none.
func (m Mapping) Record(eid wire.EID) wire.Record {
	record := wire.Record{Prefix: wire.Prefix{EID: eid}}
	if m.Exists() {
		v := m.handle.Value()
		record.TTL, record.Version, record.Action, record.Locators = v.ttl, v.version, v.action, wire.Locators(v.locators)
	}
	return record
}

func (m Mapping) isNegative() bool { return m.handle.Value().locators == "" }

func (m Mapping) hasLocators() bool { return m.Exists() && !m.isNegative() }

func (m Mapping) matches(record *wire.Record) bool {
	if !m.Exists() {
		return record.TTL == 0
	}
	v := m.handle.Value()
	return v.ttl == record.TTL && v.version == record.Version && v.action == record.Action && v.locators == string(record.Locators)
}

type entry struct {
	mapping         Mapping
	generation      uint32 // in which the server last stated it
	doubts, doubted uint16 // unclear answers since then, and the round of the last
}

func (e entry) exists() bool { return e.mapping.Exists() }

func (e entry) olderThan(generation uint32) bool { return int32(e.generation-generation) < 0 }

// Get returns the cached mapping of exactly eid.
func (s *Subscriber) Get(eid wire.EID) Mapping {
	if e := s.cache.Get(eid); e != nil {
		return e.mapping
	}
	return Mapping{}
}

// Longest returns the longest cached prefix that contains eid.
func (s *Subscriber) Longest(eid wire.EID) (wire.EID, Mapping) {
	if prefix, e := s.cache.Longest(eid); e != nil {
		return prefix, e.mapping
	}
	return wire.EID{}, Mapping{}
}

// From yields the cache from start on, in the order of EID.Compare.
func (s *Subscriber) From(start wire.EID) iter.Seq2[wire.EID, Mapping] {
	return func(yield func(wire.EID, Mapping) bool) {
		for eid, e := range s.cache.From(start) {
			if !yield(eid, e.mapping) {
				return
			}
		}
	}
}

// Len returns the number of cached prefixes, negative ones included.
func (s *Subscriber) Len() int { return s.cache.Len() }

// store applies a record, and returns the entry that was there.
func (s *Subscriber) store(record *wire.Record) (before entry) {
	if record.TTL == 0 {
		return s.remove(record.EID)
	}
	e, _ := s.cache.Insert(record.EID)
	before, *e = *e, entry{mapping: e.mapping, generation: s.generation}
	if !before.mapping.matches(record) {
		e.mapping = mappingOf(record)
		s.host.Changed(record.EID, before.mapping, e.mapping)
	}
	return before
}

func (s *Subscriber) remove(eid wire.EID) (before entry) {
	if e := s.cache.Get(eid); e != nil {
		before = *e
		s.cache.Delete(eid)
		s.host.Changed(eid, before.mapping, Mapping{})
	}
	return before
}

// span is a prefix that a confirmation has named, for one want or several.
type span struct {
	prefix   wire.EID
	wants    []*want  // none once it is given up
	unwanted wire.EID // then leaves no cover
	line

	generation uint32 // of its last confirmation
	rounds     uint16
	roundBegan time.Time
	fed        time.Time // when the feed last restated an older entry
	cursor     wire.EID  // of its sweep; not valid if none runs
	again      bool      // another sweep is to follow
	timer      deadline.Timer[*span]

	probe      deadline.Timer[*span] // see seekCover
	probed     time.Time
	probesLeft int
}

func (s *Subscriber) spanOf(eid wire.EID) *span {
	if _, sp := s.spans.Longest(eid); sp != nil {
		return *sp
	}
	return nil
}

// attach moves w to the span of prefix, as the newest of its wants.
func (s *Subscriber) attach(now time.Time, w *want, prefix wire.EID) *span {
	slot, added := s.spans.Insert(prefix)
	if added {
		*slot = &span{prefix: prefix}
		(*slot).timer.Owner, (*slot).probe.Owner = *slot, *slot
	}
	sp := *slot
	if w.span != sp {
		s.detach(now, w)
	}
	sp.wants = slices.Insert(slices.DeleteFunc(sp.wants, func(other *want) bool { return other == w }), 0, w)
	w.span = sp
	return sp
}

func (s *Subscriber) detach(now time.Time, w *want) {
	sp := w.span
	if sp == nil {
		return
	}
	w.span, sp.wants = nil, slices.DeleteFunc(sp.wants, func(other *want) bool { return other == w })
	if len(sp.wants) > 0 {
		return
	}
	s.spans.Delete(sp.prefix)
	s.probes.Stop(&sp.probe)
	if m := s.Get(sp.prefix); m.Exists() && m.isNegative() {
		s.remove(sp.prefix)
	}
	sp.cursor, sp.again, sp.fed = sp.prefix, false, time.Time{}
	s.sweeps.Set(&sp.timer, now)
}
