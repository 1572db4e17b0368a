package pubsub

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// Key is a shared key, unset if its Secret is empty. With no Algorithm it signs
// with HMAC-SHA-256 and accepts all three.
type Key struct {
	ID        uint8
	Algorithm wire.Algorithm
	Secret    string
}

// String hides the secret.
func (Key) String() string { return "(secret)" }

// Configured gives an xTR its own key and, with RLOCs and Prefixes,
// subscriptions that it need not ask for.
type Configured struct {
	XTRID    wire.XTRID
	Key      Key
	RLOCs    []netip.Addr
	Prefixes []wire.EID
}

// Limits bound what subscribers can make a Publisher hold. All must be positive.
type Limits struct {
	Subscriptions int
	PerXTR        int
	Pending       int // records whose confirmation is not yet acknowledged
	Rate          int // requests a second from one xTR-ID
	Removals      int // kept for one slow subscription
}

// Config is a Publisher's policy. Retransmit and GiveUp must be positive.
type Config struct {
	Key         Key
	Retransmit  time.Duration // the first wait for a Map-Notify-Ack
	GiveUp      time.Duration // how long a silent subscriber is retried
	Pace        time.Duration // the least time between Map-Notifies to one xTR
	SingleNonce bool
	Allow, Deny []wire.XTRID
	Subscribers []Configured
	// Wrapping holds the LISP-SEC keys. A subscription whose Request named a
	// Wrapping key ends when that key is no longer here.
	Wrapping []Key
	Limits   Limits
	MTU      int // for wire.MaxPayload
}

// Network carries a Publisher's datagrams.
type Network interface {
	// Send copies datagram. The source address from may be zero.
	Send(to netip.AddrPort, from netip.Addr, datagram []byte)
	Reaches(netip.Addr) bool
}

// Request is a Map-Request with at least one N bit.
type Request struct {
	Message  *wire.MapRequest
	Source   netip.AddrPort // of the outer header
	Local    netip.Addr     // where it arrived
	Port     uint16         // where answers go: the inner source port of an ECM
	Secured  bool           // it came with LISP-SEC
	OTK      wire.OTK       // unwrapped
	Wrapping Key            // the key that unwrapped it
}

// ID names a subscription.
type ID struct {
	XTRID  wire.XTRID
	Prefix wire.EID
}
