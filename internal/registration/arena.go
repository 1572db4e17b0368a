package registration

import "github.com/lispms/lispms/wire"

// entry is one ETR's registration of one prefix. It fills one cache line and
// holds no pointer, so the collector never looks at it.
type entry struct {
	stamp Stamp
	eid   wire.EID
	claim claimID
	lease leaseID
	// rival is the next registration of the prefix, by falling stamp.
	rival entryID
	// previous and next link the entries of a lease. next also links free ones.
	previous, next entryID
}

// entryID is a place in the arena. 0 is none.
type entryID uint32

const chunkEntries = 1 << 10

// arena holds entries in chunks, so that growing it copies and frees nothing.
type arena struct {
	chunks []*[chunkEntries]entry
	last   entryID
	free   entryID
	used   int
}

func (a *arena) at(id entryID) *entry { return &a.chunks[id/chunkEntries][id%chunkEntries] }

func (a *arena) add(eid wire.EID) entryID {
	id := a.free
	if id != 0 {
		a.free = a.at(id).next
	} else {
		a.last++
		if id = a.last; int(id/chunkEntries) == len(a.chunks) {
			a.chunks = append(a.chunks, new([chunkEntries]entry))
		}
	}
	a.used++
	*a.at(id) = entry{eid: eid}
	return id
}

func (a *arena) remove(id entryID) {
	*a.at(id) = entry{next: a.free}
	a.free = id
	a.used--
}

// handles numbers objects from 1, so that entries can name them without a pointer.
type handles[ID ~uint32, T any] struct {
	objects []*T
	free    []ID
}

// get returns nil for 0.
func (h *handles[ID, T]) get(id ID) *T {
	if id == 0 {
		return nil
	}
	return h.objects[id-1]
}

func (h *handles[ID, T]) add(object *T) ID {
	if last := len(h.free) - 1; last >= 0 {
		id := h.free[last]
		h.free, h.objects[id-1] = h.free[:last], object
		return id
	}
	h.objects = append(h.objects, object)
	return ID(len(h.objects))
}

func (h *handles[ID, T]) remove(id ID) {
	h.objects[id-1] = nil
	h.free = append(h.free, id)
}
