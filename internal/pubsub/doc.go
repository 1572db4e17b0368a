// Package pubsub is both ends of LISP Publish/Subscribe
// (draft-ietf-lisp-pubsub-10), without I/O. A [Publisher] follows the journal of
// a mapping table, and a [Subscriber] keeps a map-cache equal to that table.
// Each is used by one goroutine at a time, is told the time, does little work in
// a call, and is deterministic for a given source of randomness.
//
// A request to the Publisher makes an offer: a confirmation that is retried for
// a short time and changes nothing until it is acknowledged. The acknowledgement
// makes, renews or ends a subscription. A subscription holds a backlog of EIDs,
// never of mappings. A Map-Notify takes EIDs from the backlog, with their state
// of that moment and a fresh nonce, and stays a flight until it is acknowledged.
// A lost flight puts its EIDs back. So changes coalesce, nothing old is ever
// resent, and an acknowledgement can clear only what its own datagram said.
package pubsub
