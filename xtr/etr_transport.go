package xtr

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/lispms/lispms/internal/transport"
)

// Transport is what carries an ETR's registrations. With any but UDP the ETR
// still uses UDP while it has no session.
type Transport uint8

// The transports. TCP is the default.
const (
	TCP Transport = iota
	QUIC
	SCTP
	UDP
)

func (t Transport) String() string {
	if t == UDP {
		return "udp"
	}
	return t.kind().String()
}

// MarshalText returns tcp, quic, sctp or udp.
func (t Transport) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads what MarshalText returns, in any case.
func (t *Transport) UnmarshalText(text []byte) error {
	for known := TCP; known <= UDP; known++ {
		if strings.EqualFold(string(text), known.String()) {
			*t = known
			return nil
		}
	}
	return fmt.Errorf("unknown transport %q: want tcp, quic, sctp or udp", text)
}

func (t Transport) kind() transport.Kind {
	switch t {
	case TCP:
		return transport.TCP
	case QUIC:
		return transport.QUIC
	case SCTP:
		return transport.SCTP
	}
	return 0
}

const defaultQUICPort = 4343

// SessionOptions tune and secure sessions. Setting one that is for another
// transport is an error, so that no session is less secure than it seems.
type SessionOptions struct {
	// Port is the server's. By default it is its UDP port, and 4343 for QUIC.
	Port uint16
	// DeadPeer bounds how long a session outlives its path; 30 s by default.
	DeadPeer time.Duration

	// MSS caps TCP segments.
	MSS int
	// TCPKey, if it has a secret, signs them.
	TCPKey TCPKey

	// QUIC says how the server is verified.
	QUIC QUICTrust

	// Addrs are further SCTP addresses of the one server.
	Addrs []netip.Addr
	// SCTPKey, if it has a secret, turns on SCTP-AUTH.
	SCTPKey SCTPKey
}

// TCPKey is a key of TCP-AO or TCP-MD5. It hides its secret when it is printed
// or marshalled.
type TCPKey struct {
	Secret string `json:"-"`
	// Algorithm is "md5", or for TCP-AO "hmac-sha-1" (the default),
	// "aes-128-cmac" or "hmac-sha-256".
	Algorithm string
	// SendID is the server's RecvID, and the other way round.
	SendID, RecvID uint8
}

// Format hides the secret from every verb.
func (TCPKey) Format(f fmt.State, _ rune) { fmt.Fprint(f, "TCP key (hidden)") }

// SCTPKey is a key of SCTP-AUTH. It hides its secret like a TCPKey.
type SCTPKey struct {
	ID     uint16
	Secret string `json:"-"`
}

// Format hides the secret from every verb.
func (SCTPKey) Format(f fmt.State, _ rune) { fmt.Fprint(f, "SCTP key (hidden)") }

// QUICTrust needs Fingerprints, CAs, both of them, or else Insecure.
type QUICTrust struct {
	Fingerprints []string // SHA-256 of a certificate, in hex
	CAs          *x509.CertPool
	ServerName   string // that CAs must vouch for; by default the address
	Insecure     bool   // accept any server
	// Certificate is shown to a server that asks for one. Its chain and key are
	// not copied, and must not change.
	Certificate *tls.Certificate
}

func (q *QUICTrust) isSet() bool {
	return len(q.Fingerprints) > 0 || q.CAs != nil || q.ServerName != "" || q.Insecure || q.Certificate != nil
}

func (c *ETRConfig) validateSession() error {
	switch o := &c.Session; {
	case c.Transport > UDP:
		return errors.New("unknown transport: want tcp, quic, sctp or udp")
	case o.DeadPeer < 0:
		return errors.New("the dead-peer time is negative")
	case c.Transport != TCP && (o.MSS != 0 || o.TCPKey != TCPKey{}):
		return fmt.Errorf("an MSS or a TCP key needs the transport tcp, not %s", c.Transport)
	case c.Transport != QUIC && o.QUIC.isSet():
		return fmt.Errorf("a QUIC option needs the transport quic, not %s", c.Transport)
	case c.Transport != SCTP && (len(o.Addrs) > 0 || o.SCTPKey != SCTPKey{}):
		return fmt.Errorf("further session addresses or an SCTP key need the transport sctp, not %s", c.Transport)
	case len(o.Addrs) > 0 && len(c.Servers) > 1:
		return errors.New("further session addresses belong to one server, and there are several")
	case o.TCPKey.Secret == "" && o.TCPKey != TCPKey{}, o.SCTPKey.Secret == "" && o.SCTPKey != SCTPKey{}:
		return fmt.Errorf("the %s key has no secret", c.Transport)
	}
	return nil
}

// transportOptions returns those that all sessions share.
func (c *ETRConfig) transportOptions() (options transport.Options, err error) {
	if err := c.validateSession(); err != nil {
		return options, err
	}
	o := &c.Session
	options = transport.Options{DeadPeer: cmp.Or(o.DeadPeer, transport.DefaultDeadPeer), MSS: o.MSS}
	if k := o.TCPKey; k.Secret != "" {
		key := transport.TCPKey{Secret: k.Secret, MD5: k.Algorithm == "md5", SendID: k.SendID, RecvID: k.RecvID}
		if !key.MD5 {
			key.Algorithm = k.Algorithm
		}
		for _, all := range [...]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
			key.Peer = netip.PrefixFrom(all, 0)
			options.TCPKeys = append(options.TCPKeys, key)
		}
	}
	if k := o.SCTPKey; k.Secret != "" {
		options.SCTPKey = &transport.SCTPKey{ID: k.ID, Secret: k.Secret}
	}
	if q := &o.QUIC; c.Transport == QUIC {
		options.TLS, err = transport.ClientTLS(transport.Trust{
			Fingerprints: q.Fingerprints, CAs: q.CAs, ServerName: q.ServerName, Insecure: q.Insecure, Certificate: q.Certificate,
		})
	}
	return options, err
}

// sessionEnds returns the addresses between which a session with server runs.
func (c *ETRConfig) sessionEnds(server netip.AddrPort) (local []netip.Addr, remote []netip.AddrPort) {
	port := server.Port()
	if c.Transport == QUIC {
		port = defaultQUICPort
	}
	for _, addr := range append([]netip.Addr{server.Addr()}, c.Session.Addrs...) {
		remote = append(remote, netip.AddrPortFrom(addr, cmp.Or(c.Session.Port, port)))
	}
	// The address that has authenticated over UDP comes first.
	if first := c.sourceFor(server.Addr()); first.IsValid() {
		local = append(local, first)
	}
	for _, source := range c.Source {
		if c.Transport == SCTP && source != local[0] {
			local = append(local, source)
		}
	}
	return local, remote
}
