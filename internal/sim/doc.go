// Package sim runs the real cores of the server, ETRs and subscribers as one
// fabric, on a virtual clock and network. It is all in test files:
//
//	go test ./internal/sim -run TestFabric -seeds 100000 -first 1
//	go test ./internal/sim -run TestFabric -seed 42    # one seed, with its trace
//
// A seed builds a small fabric, and puts it through two storms. Hosts move,
// return and depart. Datagrams are lost, repeated and delayed, paths are cut,
// sessions die half-open, ETRs and subscribers restart, the server restarts cold
// or warm, and prefixes and keys are reloaded. In the calm after each storm, every
// host must resolve to where it is, and every subscriber equal the table. Then all
// hosts depart, and nothing may be left. Throughout, a referee reads the journal:
// no ETR may take a host back while it is only catching up, or register one that
// it has long known to be gone. The script .ci/mutants shows that these checks bite.
//
// # Assumptions
//
// The protocol promises no more than this, so the simulation assumes it.
//
// A Map-Register does not say when the host was seen, so the server can only take
// the latest new registration for the truth. An ETR that the host has left wins
// it, until that ETR notices, if
//   - it registers over plain UDP, or has never had a session;
//   - its first registration, or a copy of a datagram, arrives after the move;
//   - its registration has expired, was rejected or was lost with the server;
//   - it changes its key; or
//   - it has just started, and the host moves on before a session has said whether
//     its Add won. It cannot tell that from having lost to a forgotten copy.
//
// The true ETR can also lose if it crashes before its claim is settled, if a crash
// of the server loses that claim, if its old withdrawal arrives late over UDP, if
// it has forgotten a registration that stands and its sessions fail or the server's
// word takes over a second, or if it is a plain UDP ETR whose old registration a
// warm restart has brought back. In these cases it is told that the host has moved,
// and stops repeating it. Its user must then add the host again when it is next
// seen, or it may stay unregistered for good. The simulated user does so only in
// these cases, and when the true ETR's registration is revoked. In all others the
// cores must get it right unaided.
//
// An ETR's user removes a host that has left, unless it is told of the move first.
// If it is later told that the host has returned, it looks whether that is so.
//
// No datagram is delayed by more than five seconds, both ends notice a dead
// session within the dead-peer time, clocks do not jump, and a restart takes time.
//
// Renewal is what mends a subscription that the server has lost, a confirmation
// of which every acknowledgement was lost, and nonces that overlapping
// subscriptions have confused. It would also hide the publisher's faults. So some
// subscribers never renew: they have one subscription and a server that loses
// nothing, and ask again only if no acknowledgement of theirs has arrived.
//
// Not simulated are merged and dual-homed hosts, forwarded Map-Requests, limits,
// several servers, the framing of streams and the store's file.
package sim
