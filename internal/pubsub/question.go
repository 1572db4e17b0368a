package pubsub

import (
	"net/netip"

	"github.com/lispms/lispms/wire"
)

// Question is a Map-Request for one EID, as an ITR sends it to a Map-Resolver.
type Question struct {
	Nonce uint64
	EID   wire.EID

	Subscribe   bool // the I and N bits
	Unsubscribe bool // with Subscribe
	Identity    wire.Identity

	// Key, if not nil, wraps OTK for LISP-SEC.
	Key   *wire.Key
	KeyID uint8
	OTK   wire.OTK
}

// Append appends the question, in an ECM.
func (q *Question) Append(b []byte, server Server) []byte {
	request := wire.MapRequest{
		Nonce: q.Nonce, HasIdentity: q.Subscribe, Identity: q.Identity,
		Queries: []wire.Query{{Prefix: wire.Prefix{EID: q.EID}, Subscribe: q.Subscribe}},
	}
	if !q.Unsubscribe {
		request.ITRRLOCs = []wire.Addr{wire.IPAddr(server.RLOC.Addr())}
	}
	destination := server.Addr.Addr() // for an EID that no IP header can hold
	if prefix := q.EID.IP(); prefix.IsValid() {
		destination = prefix.Addr()
	}
	ecm := wire.ECM{Source: server.RLOC, Destination: netip.AddrPortFrom(destination, wire.Port), Message: request.Append(nil)}
	if q.Key != nil {
		ecm.HasSecurity, ecm.Security = true, wire.Security{HMAC: wire.HMACSHA256, KeyID: q.KeyID, KDF: wire.KDFSHA256}
		ecm.Security.Seal(q.OTK, q.Key, q.Nonce)
	}
	return ecm.Append(b)
}

// Verify checks a reply with the question's nonce, if that asked for LISP-SEC.
func (q *Question) Verify(reply *wire.MapReply) error {
	if q.Key == nil {
		return nil
	}
	return reply.Verify(q.OTK)
}
