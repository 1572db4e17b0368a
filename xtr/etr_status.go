package xtr

import (
	"net/netip"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/wire"
)

// ETRStatus is a snapshot of an ETR.
type ETRStatus struct {
	// XTRID, if it is derived, is zero until Run has begun.
	XTRID wire.XTRID
	// Servers follows ETRConfig.Servers. With Failover it has the node in use alone.
	Servers []ServerStatus
	Dropped ETRDrops
}

// ServerState says how an ETR stands with a Map-Server.
type ServerState string

// The states of a Map-Server.
const (
	ServerWaiting  ServerState = "waiting"  // it has yet to answer
	ServerPeriodic ServerState = "periodic" // it answers over UDP
	ServerSession  ServerState = "session"
	ServerSilent   ServerState = "silent"
)

// ServerStatus is an ETR's view of one Map-Server.
type ServerStatus struct {
	Server    netip.AddrPort
	State     ServerState
	Transport Transport // UDP while there is no session

	// Each prefix of the database is in one of these, by the server's last word.
	Registered, Pending, Rejected, Moved int
	// AckWait counts the prefixes that the session has yet to answer, whether
	// they are Pending or are being repeated.
	AckWait int
	// Withdrawing counts removed prefixes that await an acknowledgement.
	Withdrawing int
}

// ETRDrops counts what an ETR has discarded.
type ETRDrops struct {
	Malformed   uint64 // datagrams
	Unauthentic uint64 // Map-Notifies that the key does not verify
	Unexpected  uint64 // datagrams from strangers, and answers no longer awaited
	Unanswered  uint64 // Map-Requests
	Unsent      uint64 // datagrams that the system refused
	Events      uint64 // past ETRConfig.MaxEvents, or still waiting at the end of Run
}

// Status returns a snapshot, which takes some milliseconds a million hosts.
func (e *ETR) Status() ETRStatus {
	e.mu.Lock()
	defer e.mu.Unlock()
	dropped := e.core.Dropped()
	status := ETRStatus{XTRID: e.xtrID, Dropped: ETRDrops{
		Malformed: dropped.Malformed, Unauthentic: dropped.Unauthentic, Unexpected: dropped.Unexpected, Unanswered: dropped.Unanswered,
		Unsent: e.network.unsent.Load(), Events: e.events.dropped.Load(),
	}}
	for _, s := range e.core.Status() {
		status.Servers = append(status.Servers, e.serverStatus(s))
	}
	return status
}

func (e *ETR) serverStatus(s etr.ServerStatus) ServerStatus {
	status := ServerStatus{
		Server: s.Server, State: ServerWaiting, Transport: UDP,
		Registered: s.Registered, Rejected: s.Refused, Moved: s.Moved, AckWait: s.AckWait, Withdrawing: s.Withdrawing,
		Pending: s.Periodic + s.Stable + s.AckWait + s.Rejected - s.Registered - s.Refused,
	}
	switch {
	case s.Session:
		status.State, status.Transport = ServerSession, e.config.Transport
	case s.Silent:
		status.State = ServerSilent
	case s.Answered:
		status.State = ServerPeriodic
	}
	return status
}
