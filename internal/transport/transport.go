// Package transport carries bytes: as reliable streams over TCP, QUIC and SCTP,
// which all behave alike behind Conn, and as batches of UDP datagrams. It knows
// nothing of LISP.
//
// Wherever a local address is asked for, an AddrPort with the zero Addr is the
// dual-stack wildcard (IPv4 alone on a host without IPv6), 0.0.0.0 is IPv4 only
// and [::] is IPv6 only. Once bound, the dual-stack wildcard reads back as [::].
package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"
)

// Kind names a reliable transport. Its zero value is none.
type Kind uint8

// The reliable transports.
const (
	TCP Kind = iota + 1
	QUIC
	SCTP
)

func (k Kind) String() string {
	switch k {
	case 0:
		return "none"
	case TCP:
		return "tcp"
	case QUIC:
		return "quic"
	case SCTP:
		return "sctp"
	}
	return fmt.Sprintf("transport(%d)", uint8(k))
}

// ParseKind is the inverse of Kind.String.
func ParseKind(name string) (Kind, error) {
	for k := TCP; k <= SCTP; k++ {
		if name == k.String() {
			return k, nil
		}
	}
	return 0, fmt.Errorf("unknown transport %q: want tcp, quic or sctp", name)
}

// Conn is an ordered byte stream. One goroutine may read while another writes,
// and any may call the other methods. A missed deadline gives
// os.ErrDeadlineExceeded, and leaves the Conn usable.
//
// Close wakes blocked calls with net.ErrClosed, may be repeated, and never blocks
// for long. What was written before it still reaches a peer that is reading,
// even if input was left unread.
type Conn interface {
	io.ReadWriteCloser
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
	Kind() Kind
	// Peer is the address that the connection was made with, unmapped.
	Peer() netip.AddrPort
	// PeerAddrs lists all addresses of a multi-homed peer, Peer's first. Only
	// that one is proven: the others are what the peer claims.
	PeerAddrs() []netip.Addr
	// RTT is the transport's own estimate, or 0 if it has none.
	RTT() time.Duration
	// DialerSpeaksFirst tells that the listener's Read and Write wait until
	// the dialer has written. It holds for QUIC.
	DialerSpeaksFirst() bool
}

// Listener accepts connections. Closing it leaves the accepted ones open.
type Listener interface {
	// Accept returns net.ErrClosed after Close. Any other error is passing,
	// and the caller should try again after a pause.
	Accept() (Conn, error)
	Addr() netip.AddrPort
	Close() error
}

// ErrDeadPeer is what Read or Write returns when the transport gave up on the
// peer. The kernel tells only one of the two: the other finds the Conn ended.
var ErrDeadPeer = errors.New("the peer stopped answering")

// DefaultDeadPeer applies where Options.DeadPeer is zero.
const DefaultDeadPeer = 30 * time.Second

// Options configure Listen and Dial. Each kind ignores those of the others.
type Options struct {
	// DeadPeer bounds how long a Conn outlives a cut cable, or a path that
	// drops large packets, on both ends. It also bounds Dial. Kernel timers
	// are too coarse to keep a bound below five seconds in every case.
	DeadPeer time.Duration
	// Source is the local address of Dial, or several for SCTP. Empty is any.
	Source []netip.Addr
	// Admit is asked by a QUIC listener before any TLS work. It may be asked
	// more than once for a connection, and must neither block nor consume anything.
	Admit func(netip.Addr) bool
	// Refused is told, from within Accept, of a connection that is dropped rather
	// than returned, such as that of an SCTP peer without the required SCTP-AUTH.
	Refused func(peer netip.Addr, why error)
	// TLS is required for QUIC. ALPN, TLS 1.3 and no resumption are forced on a
	// copy, and on whatever its GetConfigForClient returns. Listen calls that,
	// or GetCertificate, once with an empty hello.
	TLS *tls.Config
	// MSS caps the size of TCP segments. Zero leaves it to the kernel.
	MSS int
	// TCPKeys sign TCP segments. A peer that no key covers connects unsigned.
	TCPKeys []TCPKey
	// SCTPKey turns on SCTP-AUTH, and requires it of the peer.
	SCTPKey *SCTPKey
}

func (o Options) deadPeer() time.Duration {
	if o.DeadPeer <= 0 {
		return DefaultDeadPeer
	}
	return o.DeadPeer
}

// source returns the one local address of a TCP or QUIC Dial, if there is any.
func (o Options) source() netip.Addr {
	if len(o.Source) == 0 {
		return netip.Addr{}
	}
	return o.Source[0].Unmap()
}

// TCPKey is a TCP-AO (RFC 5925) or TCP-MD5 (RFC 2385) key for the peers in a prefix.
type TCPKey struct {
	Peer   netip.Prefix
	Secret string
	MD5    bool
	// Algorithm is for TCP-AO: hmac-sha-1 (the default), aes-128-cmac or hmac-sha-256.
	Algorithm string
	// SendID must be the peer's RecvID, and the other way round.
	SendID, RecvID uint8
}

// SCTPKey is a shared key of SCTP-AUTH (RFC 4895).
type SCTPKey struct {
	ID     uint16
	Secret string
}

// Listen listens on one address or, for SCTP, on several with the same port.
func Listen(kind Kind, addrs []netip.AddrPort, o Options) (Listener, error) {
	l, err := listen(kind, addrs, o)
	if err != nil {
		return nil, listenError(kind.String(), addrs, err)
	}
	return l, nil
}

func listen(kind Kind, addrs []netip.AddrPort, o Options) (Listener, error) {
	if err := checkAddrs(kind, addrs); err != nil {
		return nil, err
	}
	switch kind {
	case TCP:
		return listenTCP(addrs[0], o)
	case QUIC:
		return listenQUIC(addrs[0], o)
	case SCTP:
		return listenSCTP(addrs, o)
	}
	return nil, errNoKind
}

// Dial connects to one address or, for SCTP, to several of one host with the
// same port. The context bounds only the attempt.
func Dial(ctx context.Context, kind Kind, remote []netip.AddrPort, o Options) (Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, o.deadPeer())
	defer cancel()
	c, err := dial(ctx, kind, remote, o)
	if err != nil {
		return nil, fmt.Errorf("connect over %s to %s: %w", kind, describe(remote), cause(err))
	}
	return c, nil
}

func dial(ctx context.Context, kind Kind, remote []netip.AddrPort, o Options) (Conn, error) {
	if err := checkAddrs(kind, remote); err != nil {
		return nil, err
	}
	for _, addr := range remote {
		if !addr.IsValid() {
			return nil, errors.New("no address given")
		}
	}
	if len(o.Source) > 1 && kind != SCTP {
		return nil, errors.New("only sctp takes several source addresses")
	}
	switch kind {
	case TCP:
		return dialTCP(ctx, unmap(remote[0]), o)
	case QUIC:
		return dialQUIC(ctx, unmap(remote[0]), o)
	case SCTP:
		return dialSCTP(ctx, remote, o)
	}
	return nil, errNoKind
}

// Check tells whether this kernel supports the kind, and the authentication
// that the options ask for. The error says how to get what is missing.
func Check(kind Kind, o Options) error {
	switch kind {
	case TCP:
		return checkTCP(o)
	case QUIC:
		return nil
	case SCTP:
		return checkSCTP(o)
	}
	return errNoKind
}

var errNoKind = errors.New("no such transport: want tcp, quic or sctp")

func checkAddrs(kind Kind, addrs []netip.AddrPort) error {
	if len(addrs) == 0 {
		return errors.New("no address given")
	}
	if len(addrs) > 1 && kind != SCTP {
		return errors.New("only sctp takes several addresses")
	}
	for _, addr := range addrs[1:] {
		if addr.Port() != addrs[0].Port() {
			return errors.New("the addresses of one sctp endpoint must share a port")
		}
	}
	return nil
}
