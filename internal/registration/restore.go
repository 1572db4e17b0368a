package registration

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Keeper is told what must outlive the process and is not in the journal. It
// must not call the Table.
type Keeper interface {
	// KeepSession says whether an ETR has a live session now.
	KeepSession(etr ETRID, live bool)
	// KeepNonce gives the last Map-Register nonce of an ETR in a site that checks them.
	KeepNonce(etr ETRID, site string, nonce uint64)
}

// SetKeeper names the table's one Keeper.
func (t *Table) SetKeeper(k Keeper) { t.keeper = k }

func (t *Table) keepSession(etr *ETR) {
	if t.keeper != nil {
		t.keeper.KeepSession(etr.ID, len(etr.sessions) > 0)
	}
}

// SavedETR is what outlives the process of an ETR.
type SavedETR struct {
	ID     ETRID
	SiteID uint64
	Addr   netip.AddrPort
	Local  netip.Addr // the address of ours that it used
}

// Saved returns what is to be stored of e.
func (e *ETR) Saved() SavedETR { return SavedETR{e.ID, e.SiteID, e.Addr, e.local} }

// Exporter takes a copy of a table. It must not call the Table.
type Exporter interface {
	Keeper
	KeepRegistration(eid wire.EID, etr *ETR, claim *Claim, stamp Stamp)
}

// ExportCursor is how far an export has got. The zero one is at the start.
type ExportCursor struct {
	begun  bool
	nonces int
	next   wire.EID
}

// Export hands over about budget more of the live sessions, the nonces and this
// node's registrations, and reports whether that was the last. What changes
// between two calls may be missed, as the journal and the Keeper tell of it.
func (t *Table) Export(c *ExportCursor, to Exporter, budget int) (done bool) {
	if !c.begun {
		c.begun = true
		for _, s := range t.sessions.objects {
			if s != nil && s.etr != nil {
				to.KeepSession(s.etr.ID, true)
			}
		}
	}
	for ; c.nonces < len(t.nonces.order) && budget > 0; c.nonces, budget = c.nonces+1, budget-1 {
		key := t.nonces.order[c.nonces]
		to.KeepNonce(key.etr, key.site, t.nonces.last[key])
	}
	for eid, s := range t.prefixes.From(c.next) {
		if c.next = eid; budget <= 0 {
			return false
		}
		for _, e := range t.rivals(s) {
			budget--
			if l := t.leaseOf(e); l.node == "" && !l.etr.ID.IsStatic() {
				to.KeepRegistration(eid, l.etr, t.claim(e.claim), e.stamp)
			}
		}
	}
	return c.nonces == len(t.nonces.order)
}

// ExportSize returns the most that an export would hand over now.
func (t *Table) ExportSize() int {
	return t.entries.used + len(t.nonces.order) + len(t.sessions.objects) - len(t.sessions.free)
}

// Restorer replays a stored log into a new table: Put, Remove, Session and Nonce
// in the order of the log, then Sift, then Hold. No ETR is told, and neither the
// journal nor the counts change.
type Restorer struct {
	table  *Table
	leases map[ETRID]*lease
	live   map[ETRID]bool
}

// Restore begins to fill a table that has served nobody yet.
func (t *Table) Restore() *Restorer {
	return &Restorer{t, map[ETRID]*lease{}, map[ETRID]bool{}}
}

// Put adds or replaces a registration. etr must not be static, and stamp must be positive.
func (r *Restorer) Put(eid wire.EID, etr *SavedETR, claim *Claim, stamp Stamp) {
	t, l := r.table, r.leases[etr.ID]
	if l == nil || l.id == 0 {
		l = t.newLease(t.etr(etr.ID))
		r.leases[etr.ID] = l
	}
	l.etr.SiteID, l.etr.Addr, l.etr.local = etr.SiteID, etr.Addr, etr.Local
	t.Observe(stamp)
	s, _ := t.prefixes.Insert(eid)
	id, _ := t.entryOf(s, l.etr)
	r.put(eid, s, id, l, t.intern(claim), stamp)
}

func (r *Restorer) put(eid wire.EID, s *slot, id entryID, l *lease, claim *Claim, stamp Stamp) {
	r.table.place(s, id, l, &Change{EID: eid, Claim: claim, Stamp: stamp, Before: r.table.mappingOf(s)})
}

// Remove takes a registration away again, if it is there.
func (r *Restorer) Remove(eid wire.EID, etr ETRID) {
	if id, _ := r.table.entryOf(r.table.prefixes.Get(eid), r.table.etrs[etr]); id != 0 {
		r.remove(id)
	}
}

func (r *Restorer) remove(id entryID) {
	t := r.table
	eid := t.entries.at(id).eid
	s := t.prefixes.Get(eid)
	if t.displace(s, id, &Change{Before: t.mappingOf(s)}); s.first == 0 {
		t.prefixes.Delete(eid)
	}
}

// Session says whether an ETR had a live session.
func (r *Restorer) Session(etr ETRID, live bool) {
	if live {
		r.live[etr] = true
	} else {
		delete(r.live, etr)
	}
}

// Live yields the ETRs that had a live session at the end of the log.
func (r *Restorer) Live() iter.Seq[ETRID] { return maps.Keys(r.live) }

// Nonce sets the last Map-Register nonce of an ETR.
func (r *Restorer) Nonce(etr ETRID, site string, nonce uint64) {
	r.table.nonces.set(nonceKey{etr, site}, nonce)
}

// Sift drops, as Revoked, what the present policy forbids and, as Expired, what
// could not have lived through the time that the server was down. That spares
// the ETRs that had a live session. It returns how many registrations are left.
func (r *Restorer) Sift(down time.Duration, dropped func(wire.EID, *ETR, Kind)) (kept int) {
	t := r.table
	for id := entryID(1); id <= t.entries.last; id++ {
		e := t.entries.at(id)
		l, claim := t.leaseOf(e), t.claim(e.claim)
		if l == nil || l.etr.ID.IsStatic() {
			continue
		}
		switch site, cause := t.judge(e.eid, claim); {
		case cause != 0:
			dropped(e.eid, l.etr, Revoked)
			r.remove(id)
		case down > t.longestLife(claim) && !r.live[l.etr.ID]:
			dropped(e.eid, l.etr, Expired)
			r.remove(id)
		default:
			if kept++; site.Name != claim.Site {
				renamed := *claim
				renamed.Site = site.Name
				r.put(e.eid, t.prefixes.Get(e.eid), id, l, t.intern(&renamed), e.stamp)
			}
		}
	}
	return kept
}

// longestLife is how long a claim can stand unrefreshed, over UDP or after its session.
func (t *Table) longestLife(c *Claim) time.Duration {
	asked := offer{message: &wire.MapRegister{UseTTL: c.Flags&UseTTL != 0}, record: &wire.Record{TTL: c.TTL}}
	return max(t.config.Lifetime, t.lifeOf(&asked))
}

// Hold makes every restored ETR one that lost its session at now. Plain UDP ones
// are included, so that their first repeats take no host from its owner.
func (r *Restorer) Hold(now time.Time) {
	// In a fixed order, so that a simulation replays.
	for _, l := range slices.SortedFunc(maps.Values(r.leases), func(a, b *lease) int { return cmp.Compare(a.id, b.id) }) {
		if l.id != 0 {
			l.etr.lostAt, l.etr.restored = now, !r.live[l.etr.ID]
			r.table.expiry.Set(&l.timer, now.Add(r.table.config.Lifetime))
		}
	}
}
