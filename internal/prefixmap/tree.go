package prefixmap

import (
	"math/bits"
	"slices"
)

// order is the most entries in a node: eight cache lines of one-word keys.
const order = 64

// node is a B+tree node. Keys of one width lie end to end, and children lie in
// their parent by value, which saves a cache miss at each level. In an inner
// node key i is a lower bound for child i, and key 0 is ignored.
type node[V any] struct {
	keys     []uint64
	values   []V
	children []node[V]
}

func (n *node[V]) leaf() bool { return n.children == nil }

func (n *node[V]) size() int { return len(n.values) + len(n.children) }

func (n *node[V]) key(i, width int) []uint64 { return n.keys[i*width:][:width] }

// rank counts the keys that are not greater than key.
func rank(keys, key []uint64) int {
	width := len(key)
	if width == 1 {
		return rankWord(keys, key[0])
	}
	low, high := 0, len(keys)/width
	for low < high {
		if middle := (low + high) / 2; slices.Compare(keys[middle*width:][:width], key) <= 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}

// rankWord reads one key of each cache line, then one line. Unlike those of a
// binary search these loads are independent, so their misses overlap.
func rankWord(keys []uint64, key uint64) int {
	start := 0
	for i := 8; i < len(keys); i += 8 {
		start += 8 * atMost(keys[i], key)
	}
	count := start
	for _, k := range keys[start:min(start+8, len(keys))] {
		count += atMost(k, key)
	}
	return count
}

// atMost is 1 if a <= b and else 0, without a branch.
func atMost(a, b uint64) int {
	_, borrow := bits.Sub64(b, a, 0)
	return 1 - int(borrow)
}

func (n *node[V]) childFor(key []uint64) int { return rank(n.keys[len(key):], key) }

// slot returns where key is in a leaf, or where it would go.
func (n *node[V]) slot(key []uint64) (i int, found bool) {
	i = rank(n.keys, key)
	if i > 0 && slices.Equal(n.key(i-1, len(key)), key) {
		return i - 1, true
	}
	return i, false
}

func (n *node[V]) find(key []uint64) *V {
	for !n.leaf() {
		n = &n.children[n.childFor(key)]
	}
	if i, found := n.slot(key); found {
		return &n.values[i]
	}
	return nil
}

// insert works on the root, and splits full nodes on its way down.
func (n *node[V]) insert(key []uint64) (value *V, added bool) {
	if n.size() == order {
		*n = node[V]{keys: make([]uint64, len(key)), children: []node[V]{*n}}
	}
	for !n.leaf() {
		i := n.childFor(key)
		if n.children[i].size() == order {
			n.split(i, key)
			i = n.childFor(key)
		}
		n = &n.children[i]
	}
	i, found := n.slot(key)
	if !found {
		var zero V
		n.keys = slices.Insert(n.keys, i*len(key), key...)
		n.values = slices.Insert(n.values, i, zero)
	}
	return &n.values[i], !found
}

// split divides the full child i, unevenly if key suggests ascending inserts.
func (n *node[V]) split(i int, key []uint64) {
	left, width, keep := &n.children[i], len(key), order/2
	if rank(left.keys, key) == order {
		keep = order * 7 / 8
	}
	right := node[V]{keys: cutTail(&left.keys, keep*width)}
	if left.leaf() {
		right.values = cutTail(&left.values, keep)
	} else {
		right.children = cutTail(&left.children, keep)
	}
	n.keys = slices.Insert(n.keys, (i+1)*width, right.key(0, width)...)
	n.children = slices.Insert(n.children, i+1, right)
}

// cutTail moves all but keep elements of a full slice to a new one of that capacity.
func cutTail[T any](s *[]T, keep int) []T {
	tail := append(make([]T, 0, len(*s)), (*s)[keep:]...)
	*s = slices.Delete(*s, keep, len(*s))
	return tail
}

func (n *node[V]) remove(key []uint64) bool {
	width := len(key)
	if n.leaf() {
		i, found := n.slot(key)
		if found {
			n.keys = slices.Delete(n.keys, i*width, (i+1)*width)
			n.values = slices.Delete(n.values, i, i+1)
		}
		return found
	}
	i := n.childFor(key)
	if !n.children[i].remove(key) {
		return false
	}
	switch size := n.children[i].size(); {
	case size == 0:
		n.dropChild(i, width)
	case size >= order/4:
	case i > 0 && n.children[i-1].size()+size <= order*3/4:
		n.mergeLeft(i, width)
	case i+1 < len(n.children) && n.children[i+1].size()+size <= order*3/4:
		n.mergeLeft(i+1, width)
	}
	return true
}

// mergeLeft empties child i into the one before it.
func (n *node[V]) mergeLeft(i, width int) {
	left, right := &n.children[i-1], &n.children[i]
	if !right.leaf() {
		copy(right.keys, n.key(i, width))
	}
	left.keys = append(left.keys, right.keys...)
	left.values = append(left.values, right.values...)
	left.children = append(left.children, right.children...)
	n.dropChild(i, width)
}

func (n *node[V]) dropChild(i, width int) {
	n.keys = slices.Delete(n.keys, i*width, (i+1)*width)
	n.children = slices.Delete(n.children, i, i+1)
}

// ascend visits the entries from key on, until visit returns false.
func (n *node[V]) ascend(key []uint64, visit func(key []uint64, value *V) bool) bool {
	if n.leaf() {
		for i, _ := n.slot(key); i < len(n.values); i++ {
			if !visit(n.key(i, len(key)), &n.values[i]) {
				return false
			}
		}
		return true
	}
	for i := n.childFor(key); i < len(n.children); i++ {
		if !n.children[i].ascend(key, visit) {
			return false
		}
	}
	return true
}

// before returns the greatest key that is less than key, or nil.
func (n *node[V]) before(key []uint64) []uint64 {
	if n.leaf() {
		if i, _ := n.slot(key); i > 0 {
			return n.key(i-1, len(key))
		}
		return nil
	}
	for i := n.childFor(key); i >= 0; i-- {
		if found := n.children[i].before(key); found != nil {
			return found
		}
	}
	return nil
}
