package etr

import (
	"unique"

	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

// locatorSet is a wire.Locators that all hosts with the same bytes share.
type locatorSet = unique.Handle[string]

func intern(locators wire.Locators) locatorSet { return unique.Make(string(locators)) }

// hostID numbers a prefix, in the database and in the slots of every link.
type hostID uint32

// host is a prefix of the database. A deleted one has no locators, and stays
// until no server is owed its withdrawal.
type host struct {
	eid      wire.EID
	locators locatorSet
}

func (h *host) deleted() bool { return h.locators == locatorSet{} }

// pageSize hosts are allocated at a time, so that growth never copies the rest.
const pageSize = 1024

type database struct {
	index prefixmap.Map[hostID]
	pages [][]host
	size  hostID // of IDs ever used
	free  []hostID
	last  hostID // the latest that find returned
}

func (d *database) host(id hostID) *host { return &d.pages[id/pageSize][id%pageSize] }

// find tries the neighbourhood of its last result first, since a server answers
// in the order that it was asked.
func (d *database) find(eid wire.EID) (id hostID, ok bool) {
	if !eid.IsValid() {
		return 0, false
	}
	for id := d.last; id < min(d.last+2, d.size); id++ {
		if d.host(id).eid == eid {
			d.last = id
			return id, true
		}
	}
	found := d.index.Get(eid)
	if found == nil {
		return 0, false
	}
	d.last = *found
	return *found, true
}

// insert returns the ID of eid, after adding it as deleted if it was not there.
func (d *database) insert(eid wire.EID) hostID {
	id, added := d.index.Insert(eid)
	switch n := len(d.free); {
	case !added:
		return *id
	case n > 0:
		*id, d.free = d.free[n-1], d.free[:n-1]
	default:
		if d.size%pageSize == 0 {
			d.pages = append(d.pages, make([]host, 0, min(d.size, pageSize)))
		}
		page := &d.pages[d.size/pageSize]
		*page, *id = append(*page, host{}), d.size
		d.size++
	}
	d.host(*id).eid = eid
	return *id
}

// covering returns the longest prefix, not deleted, of which eid is a more-specific.
func (d *database) covering(eid wire.EID) (hostID, bool) {
	for prefix, id := range d.index.Covering(eid) {
		if prefix != eid && !d.host(*id).deleted() {
			return *id, true
		}
	}
	return 0, false
}

// Add creates or changes a prefix, or says that it has been seen here again.
// Without locators it has those of the Config. eid must be valid.
func (e *ETR) Add(eid wire.EID, locators wire.Locators) {
	set := e.defaults
	if len(locators) > 0 {
		set = intern(locators)
	}
	id := e.db.insert(eid)
	h := e.db.host(id)
	unchanged := h.locators == set
	h.locators = set
	for _, l := range e.links {
		l.added(id, unchanged)
	}
}

// Remove deletes a prefix, and reports whether it was there.
func (e *ETR) Remove(eid wire.EID) bool {
	id, ok := e.db.find(eid)
	return ok && e.remove(id)
}

// RemoveAll deletes every prefix.
func (e *ETR) RemoveAll() {
	for id := range e.db.size {
		e.remove(id)
	}
}

func (e *ETR) remove(id hostID) bool {
	h := e.db.host(id)
	if h.deleted() {
		return false
	}
	h.locators = locatorSet{}
	for _, l := range e.links {
		l.removed(id)
	}
	e.release(id)
	return true
}

// release frees the ID of a deleted prefix once no link needs it.
func (e *ETR) release(id hostID) {
	for _, l := range e.links {
		if l.slots[id].has(withdrawing) {
			return
		}
	}
	e.db.index.Delete(e.db.host(id).eid)
	*e.db.host(id) = host{}
	e.db.free = append(e.db.free, id)
}
