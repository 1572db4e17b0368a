package prefixmap

import "github.com/lispms/lispms/wire"

// warmGroup is how many searches Warm runs in step. Their nodes must all fit
// the processor's nearest caches.
const warmGroup = 32

// Warm pulls what lookups of eids will read into the processor's cache. One
// lookup in a large map waits for memory several times in a row. Here many
// descend together, level by level, so that their waits overlap. The result
// means nothing: it only keeps the compiler from dropping the loads.
func (m *Map[V]) Warm(eids []wire.EID, touch func(*V) uint64) (sum uint64) {
	for ; len(eids) > warmGroup; eids = eids[warmGroup:] {
		sum += m.Warm(eids[:warmGroup], touch)
	}
	var searches [warmGroup]struct {
		at    *node[V]
		key   keyBuffer
		width int
	}
	var values [warmGroup]*V
	active, found := searches[:0], values[:0]
	for _, eid := range eids {
		if _, s := m.search(spaceOf(eid)); s != nil {
			active = active[:len(active)+1]
			search := &active[len(active)-1]
			search.at, search.width = &s.root, len(search.key.of(eid))
		}
	}
	for len(active) > 0 {
		deeper := active[:0]
		for i := range active {
			search := &active[i]
			if n, key := search.at, search.key[:search.width]; n.leaf() {
				found = append(found, &n.values[max(rank(n.keys, key), 1)-1])
			} else {
				search.at = &n.children[n.childFor(key)]
				deeper = append(deeper, *search)
			}
		}
		active = deeper
		for i := range active {
			sum += uint64(len(active[i].at.keys) + len(active[i].at.children))
		}
		for i := range active {
			keys := active[i].at.keys
			for line := 0; line < len(keys); line += 8 {
				sum += keys[line]
			}
		}
	}
	for _, value := range found {
		sum += touch(value)
	}
	return sum
}
