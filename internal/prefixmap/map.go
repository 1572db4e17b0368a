// Package prefixmap is an ordered map keyed by EID prefix, for tens of millions
// of hosts. It is a B+tree rather than a trie because a mobility table is mostly
// scattered hosts, and must also be paged in order and searched for gaps. Keys
// hold no pointers, so the collector scans one slice header per 40 entries.
package prefixmap

import (
	"cmp"
	"iter"
	"slices"

	"github.com/lispms/lispms/wire"
)

// Map maps valid EIDs to values. The zero Map is empty. Readers may run
// together, a writer runs alone, and the map must not change while an iterator
// runs. A pointer to a value is good until the next Insert or Delete.
type Map[V any] struct {
	spaces []*space[V] // sorted
	size   int
}

type space[V any] struct {
	id      spaceID
	root    node[V]
	lengths []lengthCount // longest first: the only lengths that a match must try
}

type lengthCount struct{ bits, count int }

// Len returns the number of prefixes.
func (m *Map[V]) Len() int { return m.size }

func (m *Map[V]) search(id spaceID) (int, *space[V]) {
	low, high := 0, len(m.spaces)
	for low < high {
		switch middle := (low + high) / 2; {
		case m.spaces[middle].id == id:
			return middle, m.spaces[middle]
		case m.spaces[middle].id < id:
			low = middle + 1
		default:
			high = middle
		}
	}
	return low, nil
}

// Get returns the value of exactly eid, or nil.
func (m *Map[V]) Get(eid wire.EID) *V {
	if _, s := m.search(spaceOf(eid)); s != nil {
		return s.root.find(new(keyBuffer).of(eid))
	}
	return nil
}

// Insert returns the value of eid, after adding a zero one if there was none.
func (m *Map[V]) Insert(eid wire.EID) (value *V, added bool) {
	i, s := m.search(spaceOf(eid))
	if s == nil {
		s = &space[V]{id: spaceOf(eid)}
		m.spaces = slices.Insert(m.spaces, i, s)
	}
	if value, added = s.root.insert(new(keyBuffer).of(eid)); added {
		m.size++
		s.count(eid.Bits(), +1)
	}
	return value, added
}

// Set gives eid a value.
func (m *Map[V]) Set(eid wire.EID, value V) {
	slot, _ := m.Insert(eid)
	*slot = value
}

// Delete removes eid, and reports whether it was there.
func (m *Map[V]) Delete(eid wire.EID) bool {
	i, s := m.search(spaceOf(eid))
	if s == nil || !s.root.remove(new(keyBuffer).of(eid)) {
		return false
	}
	m.size--
	s.count(eid.Bits(), -1)
	for len(s.root.children) == 1 {
		s.root = s.root.children[0]
	}
	if len(s.lengths) == 0 {
		m.spaces = slices.Delete(m.spaces, i, i+1)
	}
	return true
}

func (s *space[V]) count(bits, delta int) {
	i, found := slices.BinarySearchFunc(s.lengths, bits, func(l lengthCount, bits int) int { return cmp.Compare(bits, l.bits) })
	if !found {
		s.lengths = slices.Insert(s.lengths, i, lengthCount{bits: bits})
	}
	if s.lengths[i].count += delta; s.lengths[i].count == 0 {
		s.lengths = slices.Delete(s.lengths, i, i+1)
	}
}

// Longest returns the longest prefix that contains eid, or a nil value.
func (m *Map[V]) Longest(eid wire.EID) (wire.EID, *V) {
	if _, s := m.search(spaceOf(eid)); s != nil {
		for _, l := range s.lengths {
			if l.bits > eid.Bits() {
				continue
			}
			if prefix := eid.Truncate(l.bits); prefix.Bits() == l.bits {
				if value := s.root.find(new(keyBuffer).of(prefix)); value != nil {
					return prefix, value
				}
			}
		}
	}
	return wire.EID{}, nil
}

// Covering yields the prefixes that contain eid, itself included, longest first.
func (m *Map[V]) Covering(eid wire.EID) iter.Seq2[wire.EID, *V] {
	return func(yield func(wire.EID, *V) bool) {
		prefix, value := m.Longest(eid)
		for value != nil && yield(prefix, value) && prefix.Bits() > 0 {
			prefix, value = m.Longest(prefix.Truncate(prefix.Bits() - 1))
		}
	}
}

// From yields the prefixes from start on, in the order of EID.Compare. The zero
// EID starts at the first.
func (m *Map[V]) From(start wire.EID) iter.Seq2[wire.EID, *V] {
	return func(yield func(wire.EID, *V) bool) { m.ascend(start, yield) }
}

// Within yields prefix, if present, and then its more-specifics, in order.
func (m *Map[V]) Within(prefix wire.EID) iter.Seq2[wire.EID, *V] {
	return func(yield func(wire.EID, *V) bool) {
		m.ascend(prefix, func(eid wire.EID, value *V) bool { return prefix.Contains(eid) && yield(eid, value) })
	}
}

func (m *Map[V]) ascend(start wire.EID, yield func(wire.EID, *V) bool) {
	first, _ := m.search(spaceOf(start))
	for _, s := range m.spaces[first:] {
		var buffer keyBuffer
		key := buffer[:wire.Family(s.id).Size()/8+1]
		if s.id == spaceOf(start) {
			key = buffer.of(start)
		}
		if !s.root.ascend(key, func(key []uint64, value *V) bool { return yield(s.id.eid(key), value) }) {
			return
		}
	}
}

// Gap returns the widest prefix around eid that is inside its longest match, if
// it has one, and contains no other entry. There is none if eid itself contains
// another entry.
func (m *Map[V]) Gap(eid wire.EID) (gap wire.EID, ok bool) {
	_, s := m.search(spaceOf(eid))
	if s == nil {
		return eid.Truncate(0), true
	}
	match, _ := m.Longest(eid)
	bits := match.Bits()
	if key := s.root.before(new(keyBuffer).of(eid)); key != nil {
		if previous := s.id.eid(key); !previous.Contains(eid) {
			bits = max(bits, eid.CommonBits(previous)+1)
		}
	}
	for next := range m.From(eid) {
		if next != eid {
			bits = max(bits, eid.CommonBits(next)+1)
			break
		}
	}
	if eid.Family() == wire.Name && bits > 0 && eid.IsHost() {
		return eid, true // No prefix lies between a name and any-name.
	}
	return eid.Truncate(bits), bits <= eid.Bits()
}
