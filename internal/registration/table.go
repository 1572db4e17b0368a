// Package registration is the Map-Server's memory and rules: sites and keys,
// each ETR's registration of each prefix, which of them gives the mapping, who
// is told when that changes, and the journal of changes. It does no I/O.
//
// A Table is single-threaded. Methods that take the time may change it and must
// run alone. The others only read, and may run together. No call does more than
// a bounded amount of work: long jobs go on in Advance.
package registration

import (
	"iter"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

// Network takes the table's datagrams, and copies them. A zero from means any
// address of ours.
type Network interface {
	Send(to netip.AddrPort, from netip.Addr, datagram []byte)
}

// Table holds the registrations.
type Table struct {
	config   Config
	policy   *policy
	tallies  map[string]*siteTally
	network  Network
	observer Observer
	keeper   Keeper // nil without a store

	prefixes prefixmap.Map[slot]
	entries  arena
	claims   claimPool
	leases   handles[leaseID, lease]
	expiry   deadline.Queue[*lease]
	etrs     map[ETRID]*ETR
	sessions handles[sessionID, Session]
	clock    Stamp
	journal  Journal
	counts   Counts

	notices  notices
	contests map[wire.EID]contest
	nonces   nonceLog
	audit    audit
	doubted  []doubted

	// Scratch space, which keeps the hot paths from allocating.
	sorter   locatorSorter
	union    wire.Locators
	accepted []wire.Record
	buffer   []byte
}

// slot is what the index holds for a prefix. A lookup needs only the mapping,
// and so does not touch an entry.
type slot struct {
	mapping claimID
	first   entryID // the latest registration
}

// Counts are running totals.
type Counts struct {
	Accepted  uint64 // records, unchanged repeats included
	Changes   [Kinds]uint64
	Refused   [Causes]uint64
	Conflicts uint64
	// Ignored counts UDP records for a prefix that a live session speaks for.
	Ignored uint64
	// Notified counts what ETRs were told unasked. Over UDP, Unacknowledged
	// notices were given up and Unsent ones were over a limit or had no key.
	Notified, Unacknowledged, Unsent uint64
}

// NewTable returns a table that holds only the static mappings.
func NewTable(now time.Time, config Config, network Network, observer Observer) *Table {
	t := &Table{
		tallies:  map[string]*siteTally{},
		network:  network,
		observer: observer,
		claims:   claimPool{byContent: map[string]*Claim{}},
		etrs:     map[ETRID]*ETR{},
		journal:  Journal{ring: make([]Change, 0, config.JournalSize)},
		notices:  notices{byTarget: map[noticeKey]*notice{}, byNonce: map[uint64]*notice{}},
		contests: map[wire.EID]contest{},
		nonces:   nonceLog{last: map[nonceKey]uint64{}},
	}
	t.adopt(now, config)
	return t
}

// stepBudget is how many entries one Advance may expire or audit.
const stepBudget = 128

// Advance does some of the work that is due, and returns when to call it again:
// at once if that is not after now, and only after another call if it is zero.
func (t *Table) Advance(now time.Time) time.Time {
	t.expire(now, stepBudget)
	t.resendNotices(now, stepBudget)
	t.continueAudit(now, stepBudget)
	return deadline.Earlier(deadline.Earlier(t.expiry.Next(), t.notices.due.Next()), t.audit.due)
}

// Journal returns the record of changes.
func (t *Table) Journal() *Journal { return &t.journal }

// Len returns the number of prefixes.
func (t *Table) Len() int { return t.prefixes.Len() }

// Warm speeds up the coming lookups or registrations of eids.
func (t *Table) Warm(eids []wire.EID) {
	t.prefixes.Warm(eids, func(s *slot) uint64 { return uint64(s.mapping) })
}

// Get returns the mapping of exactly eid, or nil.
func (t *Table) Get(eid wire.EID) *Claim { return t.mappingOf(t.prefixes.Get(eid)) }

// Longest returns the longest prefix that contains eid, and its mapping or nil.
func (t *Table) Longest(eid wire.EID) (wire.EID, *Claim) {
	prefix, s := t.prefixes.Longest(eid)
	return prefix, t.mappingOf(s)
}

// From yields the mappings from start on, in the order of EID.Compare.
func (t *Table) From(start wire.EID) iter.Seq2[wire.EID, *Claim] {
	return func(yield func(wire.EID, *Claim) bool) {
		for eid, s := range t.prefixes.From(start) {
			if !yield(eid, t.mappingOf(s)) {
				return
			}
		}
	}
}

func (t *Table) mappingOf(s *slot) *Claim {
	if s == nil {
		return nil
	}
	return t.claim(s.mapping)
}

// rivals yields the registrations of a prefix, latest first. s may be nil.
func (t *Table) rivals(s *slot) iter.Seq2[entryID, *entry] {
	return func(yield func(entryID, *entry) bool) {
		if s == nil {
			return
		}
		for id := s.first; id != 0; id = t.entries.at(id).rival {
			if !yield(id, t.entries.at(id)) {
				return
			}
		}
	}
}

// entryOf returns an ETR's registration in s, or 0, and how many others it passed.
func (t *Table) entryOf(s *slot, etr *ETR) (found entryID, passed int) {
	for id, e := range t.rivals(s) {
		if t.leaseOf(e).etr == etr {
			return id, passed
		}
		passed++
	}
	return 0, passed
}

func (t *Table) winner(s *slot) *ETR {
	if s.first == 0 {
		return nil
	}
	return t.leaseOf(t.entries.at(s.first)).etr
}

func (t *Table) nextStamp(now time.Time) Stamp {
	t.clock = max(t.clock+1, Stamp(now.UnixNano()))
	return t.clock
}
