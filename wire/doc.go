// Package wire parses, builds, signs and verifies LISP control messages
// (RFC 9301, RFC 9303, PubSub) and the frames of the reliable transport. It
// does no I/O.
//
// Every message has a Parse method and an Append method. Parse overwrites the
// message, reuses its slices and points into the bytes it was given, so a
// message is valid only while those bytes are. Append adds to the caller's
// buffer. With a reused message and buffer neither allocates.
//
// Append trusts its input: the caller keeps to [MaxRecords] records and as many
// locators, and passes only addresses and locators that this package made.
package wire

// Port is the LISP control port, for UDP and TCP.
const Port = 4342

// MaxRecords is the most records in one message.
const MaxRecords = 255

// Type is the kind of a UDP control message.
type Type uint8

// The message types of RFC 9301, section 5.1, that this package reads.
const (
	TypeMapRequest   Type = 1
	TypeMapReply     Type = 2
	TypeMapRegister  Type = 3
	TypeMapNotify    Type = 4
	TypeMapNotifyAck Type = 5
	TypeECM          Type = 8
)

// TypeOf returns the type of a datagram, or 0 for an empty one.
func TypeOf(datagram []byte) Type {
	if len(datagram) == 0 {
		return 0
	}
	return Type(datagram[0] >> 4)
}

// MaxPayload returns the most bytes of LISP message that fit an IP packet of
// mtu bytes. An mtu of 0 stands for an unknown path (RFC 9301, section 5).
func MaxPayload(mtu int, ipv6 bool) int {
	if ipv6 {
		return max(mtu, 1280) - ipv6HeaderLen - udpHeaderLen
	}
	return max(mtu, 576) - ipv4HeaderLen - udpHeaderLen
}
