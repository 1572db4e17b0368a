package etr

import (
	"net/netip"

	"github.com/lispms/lispms/wire"
)

// EventKind says what happened. Each is reported when it begins, not while it lasts.
type EventKind uint8

const (
	SessionUp     EventKind = iota + 1 // the first Refresh has come
	SessionDown                        // with Cause
	SessionFailed                      // an attempt, with a Cause other than the last one's
	ServerSilent
	ServerAnswers // after ServerSilent
	ServerError   // an Error Notification, in Cause
	Registered
	Rejected     // with Reason, or with none if a Map-Notify left the prefix out
	Moved        // to Locators
	Returned     // our registration of a moved host has taken over again
	MoreSpecific // of one of our prefixes, is at Locators
)

// Event is something that the ETR's user should know.
type Event struct {
	Kind     EventKind
	Server   netip.AddrPort
	EID      wire.EID
	Reason   wire.Reason
	Locators wire.Locators // valid during the call
	Cause    error
}

// ServerStatus is a snapshot of one of Config.Servers.
type ServerStatus struct {
	Server   netip.AddrPort // the node in use
	Session  bool           // is up, and has had its Refresh
	Answered bool           // the node has, and has not fallen silent since
	Silent   bool

	// Each prefix of the database is in one of the states of section 6.2, or Moved.
	Periodic, Stable, AckWait, Rejected, Moved int
	// Registered and Refused count them by the server's last word, on UDP too.
	Registered, Refused int
	// Withdrawing counts deleted prefixes that await an acknowledgement.
	Withdrawing int
}

// Status returns a snapshot of each server.
func (e *ETR) Status() []ServerStatus {
	all := make([]ServerStatus, len(e.links))
	for i, l := range e.links {
		status := &all[i]
		var count [states]int
		for id := range l.slots {
			switch s := &l.slots[id]; {
			case s.has(moved):
				status.Moved++
				continue
			case s.has(withdrawing) && (s.has(isDue) || s.flight != 0 || s.owed > 0):
				status.Withdrawing++
			case s.has(accepted):
				status.Registered++
			case s.has(refused):
				status.Refused++
			}
			count[l.slots[id].state]++
		}
		status.Server, status.Session = l.server(), l.session.phase == live
		status.Answered, status.Silent = l.udp.answered, l.silent()
		status.Periodic, status.Stable, status.AckWait, status.Rejected = count[periodic], count[stable], count[ackWait], count[rejected]
	}
	return all
}

// Dropped counts the datagrams that came to nothing.
type Dropped struct {
	Malformed   uint64
	Unauthentic uint64
	Unexpected  uint64 // from a stranger, or an answer that is no longer awaited
	Unanswered  uint64 // Map-Requests
}

// Dropped returns the counts so far.
func (e *ETR) Dropped() Dropped { return e.dropped }
