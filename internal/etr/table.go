package etr

// state is that of one prefix at one Map-Server (section 6.2).
type state uint8

const (
	noState state = iota
	periodic
	stable
	ackWait
	rejected
	states

	same // the draft's "-"
	na   // the draft's "N/A": it cannot happen, and changes nothing
)

type input uint8

const (
	dbCreationSessionDown input = iota
	dbCreationSessionUp
	dbDeletion
	dbChange
	sessionUp
	sessionDown
	recvRefresh
	recvRefreshRejected
	recvAck
	recvRejection
	timer
	inputs
)

type action uint8

// The draft lists two actions as A7. Its table shows that the first is A5.
const (
	none action = iota
	a1          // start the periodic timer with zero delay
	a2          // send a Registration over the session
	a3          // send a UDP registration with zero TTL
	a4          // stop the periodic timer
	a5          // send a UDP registration, and start the periodic timer
	a6          // send a Registration with zero TTL over the session
	a7          // start the periodic timer
)

type cell struct {
	next   state
	action action
}

// table is the two tables of section 6.2, side by side. The columns are No state,
// Periodic, Stable, AckWait and Rejected.
var table = [inputs][states]cell{
	dbCreationSessionDown: {{periodic, a1}, {na, none}, {na, none}, {na, none}, {na, none}},
	dbCreationSessionUp:   {{ackWait, a2}, {na, none}, {na, none}, {na, none}, {na, none}},
	dbDeletion:            {{na, none}, {noState, a3}, {noState, a6}, {noState, a6}, {noState, none}},
	dbChange:              {{na, none}, {same, a1}, {ackWait, a2}, {same, a2}, {ackWait, a2}},
	sessionUp:             {{same, none}, {stable, a4}, {na, none}, {na, none}, {na, none}},
	sessionDown:           {{same, none}, {na, none}, {periodic, a7}, {periodic, a7}, {periodic, a7}},
	recvRefresh:           {{same, none}, {na, none}, {ackWait, a2}, {same, a2}, {ackWait, a2}},
	recvRefreshRejected:   {{same, none}, {na, none}, {same, none}, {same, a2}, {ackWait, a2}},
	recvAck:               {{same, none}, {na, none}, {same, none}, {stable, none}, {ackWait, a2}},
	recvRejection:         {{same, none}, {na, none}, {rejected, none}, {rejected, none}, {same, none}},
	timer:                 {{na, none}, {same, a5}, {na, none}, {na, none}, {na, none}},
}

// apply runs one prefix through the table. What that makes due waits in q. All
// prefixes of a server share one periodic timer, which the link starts and stops.
func (l *link) apply(id hostID, on input, q *queue) {
	s := &l.slots[id]
	c := table[on][s.state]
	switch c.action {
	case a1, a2, a5:
		if s.has(moved) {
			s.clear(held)
			return
		}
		l.schedule(id, q)
	case a3, a6:
		s.set(withdrawing)
		l.schedule(id, q)
	case a4:
		s.clear(isDue)
	}
	if c.next < states {
		s.state = c.next
	}
}

func (l *link) applyToAll(on input) {
	l.repeats.reserve(len(l.slots))
	for id := range l.slots {
		l.apply(hostID(id), on, &l.repeats)
	}
}
