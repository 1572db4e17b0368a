package mapserver

import (
	"net/netip"
	"time"
)

// Drop is why a datagram, frame or connection was not served. Refused records
// have a registration.Cause instead. The zero Drop is none.
type Drop uint8

const (
	Malformed Drop = iota + 1
	UnsupportedType
	NoRecords
	Probe
	NoITRRLOC
	SecurityKey
	ForwardingLoop
	NotForwardable
	ReplyRate
	ReplyTooLarge
	UnexpectedAck
	ControlQueueFull
	SendQueueFull
	SendFailed
	NotAuthenticated
	NoRBit
	TooManyAdmissions
	TooManySessions
	NoDescriptors
	TransportRefused
	AcceptFailed
	UnknownFrame
	MalformedFrame
	NotOneRecord
	PeerError
	// Drops is one more than the last Drop.
	Drops
)

var drops = [Drops]struct{ label, text string }{
	Malformed:         {"malformed", "dropped a malformed or oversized datagram"},
	UnsupportedType:   {"unsupported_type", "dropped a message of a type that a Map-Server does not take"},
	NoRecords:         {"no_records", "dropped a message without records"},
	Probe:             {"probe", "dropped a probe or Solicit-Map-Request, which only a router takes"},
	NoITRRLOC:         {"no_itr_rloc", "dropped a Map-Request without an ITR-RLOC that this server can reach"},
	SecurityKey:       {"lisp_sec_key", "dropped a LISP-SEC request that no key in lisp-sec.keys opens"},
	ForwardingLoop:    {"forwarding_loop", "dropped a forwarded Map-Request: a registered locator points at a Map-Server"},
	NotForwardable:    {"not_forwardable", "answered negatively for a mapping without proxy replies whose ETR cannot be reached or cannot sign"},
	ReplyRate:         {"reply_rate", "dropped a reply to an address that is over limits.reply-rate"},
	ReplyTooLarge:     {"reply_too_large", "dropped a reply that would have fragmented"},
	UnexpectedAck:     {"unexpected_ack", "dropped a Map-Notify-Ack that is late, repeated or not authentic"},
	ControlQueueFull:  {"control_queue_full", "dropped a datagram under overload"},
	SendQueueFull:     {"send_queue_full", "dropped an outgoing datagram under overload"},
	SendFailed:        {"send_failed", "the kernel refused an outgoing datagram"},
	NotAuthenticated:  {"not_authenticated", "refused a connection without UDP authentication: each needs a new authentic Map-Register from the same address"},
	NoRBit:            {"no_r_bit", "refused a connection from a router that authenticated without the r bit: set sessions.admit: authenticated to serve it"},
	TooManyAdmissions: {"too_many_admissions", "offered no session: limits.admissions is reached"},
	TooManySessions:   {"too_many_sessions", "refused a connection: limits.sessions is reached"},
	NoDescriptors:     {"no_descriptors", "refused a connection: sessions hold all the file descriptors that can be spared, so raise the limit on open files"},
	TransportRefused:  {"transport_refused", "the transport refused a connection"},
	AcceptFailed:      {"accept_failed", "could not accept a connection"},
	UnknownFrame:      {"unknown_frame", "answered a frame of an unknown type with an Error Notification"},
	MalformedFrame:    {"malformed_frame", "answered an unreadable frame with an Error Notification"},
	NotOneRecord:      {"not_one_record", "discarded a Registration that does not have exactly one record"},
	PeerError:         {"peer_error", "an ETR sent an Error Notification"},
}

// String returns the label for metrics and JSON.
func (d Drop) String() string { return drops[d].label }

// Explain returns the reason in plain words.
func (d Drop) Explain() string { return drops[d].text }

// Drop counts a drop, and logs a few of each kind. It needs no lock. peer and
// err may be zero.
func (c *Core) Drop(now time.Time, why Drop, peer netip.Addr, err error) {
	c.log.drop(now, why, peer, err, c.counts.drops[why].Add(1))
}

// turnAway is Drop for a peer whose operator will ask why.
func (c *Core) turnAway(now time.Time, why Drop, peer netip.Addr) {
	c.Drop(now, why, peer, nil)
	c.refusals.add(Refusal{Last: now, Peer: peer, Reason: why.String(), Explanation: why.Explain()})
}
