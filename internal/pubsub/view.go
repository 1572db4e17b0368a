package pubsub

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Status describes a subscription. It shares no memory with the Publisher.
type Status struct {
	ID
	SiteID     uint64
	Asked      []wire.EID // the requests that Prefix has answered
	RLOCs      []netip.Addr
	Endpoint   netip.AddrPort // where publications go now
	Nonce      uint64
	Configured bool
	Secured    bool // by LISP-SEC
	Muted      bool // Prefix is left out of a wider subscription

	Backlog   int           // prefixes that are unsent or unacknowledged, a feed aside
	Feeding   bool          // the table is being sent
	Lag       time.Duration // how long it has owed an acknowledgement
	RoundTrip time.Duration // zero until measured
	Since     time.Time
	LastAck   time.Time // zero if there was none
}

// From yields the subscriptions from start on, by xTR-ID and then prefix. The
// zero ID starts at the first. From and Covering change nothing, so they may run
// beside each other.
func (p *Publisher) From(now time.Time, start ID) iter.Seq[Status] {
	return func(yield func(Status) bool) {
		for s := range p.from(start) {
			if !yield(s.status(now)) {
				return
			}
		}
	}
}

// Covering yields the subscriptions whose prefix contains eid, longest first.
func (p *Publisher) Covering(now time.Time, eid wire.EID) iter.Seq[Status] {
	return func(yield func(Status) bool) {
		for _, list := range p.index.Covering(eid) {
			for _, s := range *list {
				if !yield(s.status(now)) {
					return
				}
			}
		}
	}
}

func (p *Publisher) from(start ID) iter.Seq[*subscription] {
	return func(yield func(*subscription) bool) {
		for _, x := range p.peers.From(peerKey(start.XTRID)) {
			var first wire.EID
			if (*x).id == start.XTRID {
				first = start.Prefix
			}
			for _, s := range (*x).subs.From(first) {
				if !yield(*s) {
					return
				}
			}
		}
	}
}

func (s *subscription) status(now time.Time) Status {
	status := Status{
		ID: s.id(), SiteID: s.peer.siteID, Asked: slices.Clone(s.asked), Endpoint: s.at(s.current), Nonce: s.nonce,
		Configured: s.configured, Secured: s.key.derived, Muted: s.muted,
		Backlog: s.backlog.len(), Feeding: s.feed.IsValid(), RoundTrip: s.roundTrip, Since: s.created, LastAck: s.lastAck,
	}
	for _, r := range s.rlocs {
		status.RLOCs = append(status.RLOCs, r.addr)
	}
	for _, f := range s.flights {
		status.Backlog += len(f.items)
	}
	if !s.silentSince.IsZero() {
		status.Lag = now.Sub(s.silentSince)
	}
	return status
}
