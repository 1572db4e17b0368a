package transport

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/qlogwriter"
)

// ALPN is the name of our protocol in the QUIC handshake. It is not registered.
const ALPN = "lisp-rt"

const (
	// quicWindow is the most that a peer can make one connection hold unread.
	quicWindow = 512 << 10

	// QUIC lives in this process, which may exit right after Close. So a
	// dialer's Close waits up to dialerPatience for its last packets to leave,
	// and the last Close on a listener's port waits up to listenerPatience
	// before it frees the port.
	dialerPatience   = 100 * time.Millisecond
	listenerPatience = 500 * time.Millisecond
)

var errNoTLS = errors.New("no TLS configuration given")

func quicConfig(o Options) *quic.Config {
	deadPeer := o.deadPeer()
	return &quic.Config{
		Versions:             []quic.Version{quic.Version1},
		HandshakeIdleTimeout: min(5*time.Second, deadPeer/2),
		// The idle timer starts afresh with the first keep-alive, so the two add up.
		KeepAlivePeriod: deadPeer / 5,
		MaxIdleTimeout:  deadPeer * 3 / 5,
		// No packet is larger than those with which the handshake proved the path.
		InitialPacketSize:       1200,
		DisablePathMTUDiscovery: true,

		MaxIncomingStreams:             -1,
		MaxIncomingUniStreams:          -1,
		RequireStreamCreditRelease:     true, // It is never released.
		InitialStreamReceiveWindow:     quicWindow / 4,
		MaxStreamReceiveWindow:         quicWindow,
		InitialConnectionReceiveWindow: quicWindow,
		MaxConnectionReceiveWindow:     quicWindow,
		Tracer: func(context.Context, bool, quic.ConnectionID) qlogwriter.Trace {
			return new(delivery)
		},
	}
}

// quicTLS also rules out resumption, and so 0-RTT: every connection is checked
// against the certificates of the moment.
func quicTLS(base *tls.Config) *tls.Config {
	config := base.Clone()
	config.NextProtos = []string{ALPN}
	config.MinVersion, config.MaxVersion = tls.VersionTLS13, 0
	config.SessionTicketsDisabled, config.ClientSessionCache = true, nil
	if get := base.GetConfigForClient; get != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			current, err := get(hello)
			if current == nil {
				return nil, err
			}
			return quicTLS(current), err
		}
	}
	return config
}

// resetKey lets a restarted server end its old connections at their next data,
// as a kernel would. It must last across restarts and differ between servers,
// so it is derived from the private key and the server's place.
func resetKey(config *tls.Config, addr net.Addr) *quic.StatelessResetKey {
	hello := new(tls.ClientHelloInfo)
	if config.GetConfigForClient != nil {
		if current, _ := config.GetConfigForClient(hello); current != nil {
			config = current
		}
	}
	var cert *tls.Certificate
	if len(config.Certificates) > 0 {
		cert = &config.Certificates[0]
	} else if config.GetCertificate != nil {
		cert, _ = config.GetCertificate(hello)
	}
	if cert == nil {
		return nil
	}
	secret, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	if err != nil {
		return nil
	}
	host, _ := os.Hostname()
	mac := hmac.New(sha256.New, secret)
	fmt.Fprintln(mac, "stateless reset", host, addr)
	return (*quic.StatelessResetKey)(mac.Sum(nil))
}

func openQUIC(addr netip.AddrPort) (*quic.Transport, error) {
	socket, err := net.ListenPacket(netArgs("udp", addr))
	if err != nil {
		return nil, err
	}
	return &quic.Transport{Conn: socket}, nil
}

func closeQUIC(t *quic.Transport) {
	t.Close()
	t.Conn.Close()
}

func dialQUIC(ctx context.Context, remote netip.AddrPort, o Options) (Conn, error) {
	if o.TLS == nil {
		return nil, errNoTLS
	}
	source := o.source()
	switch {
	case source.IsValid():
	case remote.Addr().Is4():
		source = netip.IPv4Unspecified()
	default:
		source = netip.IPv6Unspecified()
	}
	t, err := openQUIC(netip.AddrPortFrom(source, 0))
	if err != nil {
		return nil, err
	}
	conn, err := t.Dial(ctx, net.UDPAddrFromAddrPort(remote), quicTLS(o.TLS), quicConfig(o))
	if err != nil {
		closeQUIC(t)
		return nil, explainHandshake(err)
	}
	stream, err := conn.OpenStream()
	if err != nil {
		_ = conn.CloseWithError(codeDone, "")
		closeQUIC(t)
		return nil, err
	}
	c := newQUICConn(conn, o, func(ended <-chan struct{}) {
		closed := make(chan struct{})
		go func() {
			<-ended
			closeQUIC(t)
			close(closed)
		}()
		waitFor(closed, dialerPatience)
	})
	c.attach(stream)
	return c, nil
}

func explainHandshake(err error) error {
	if refusal, ok := errors.AsType[*quic.TransportError](err); ok && refusal.ErrorCode == quic.ConnectionRefused {
		return fmt.Errorf("the server does not admit this address: %w", err)
	}
	if _, ok := errors.AsType[*quic.IdleTimeoutError](err); ok {
		return fmt.Errorf("no answer: %w", os.ErrDeadlineExceeded)
	}
	return err
}

func waitFor(done <-chan struct{}, patience time.Duration) {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-done:
	case <-timer.C:
	}
}

// quicListener shares its socket with the connections that it accepted. The
// last of them all to be closed frees it.
type quicListener struct {
	transport *quic.Transport
	listener  *quic.Listener
	options   Options
	closeOnce sync.Once

	mu    sync.Mutex
	users int // The listener and the connections that are not closed yet.
	alive map[*quic.Conn]struct{}
}

func listenQUIC(addr netip.AddrPort, o Options) (Listener, error) {
	if o.TLS == nil {
		return nil, errNoTLS
	}
	t, err := openQUIC(addr)
	if err != nil {
		return nil, err
	}
	t.StatelessResetKey = resetKey(o.TLS, t.Conn.LocalAddr())
	// A Retry proves the address before Admit hears of it, and keeps no state.
	t.VerifySourceAddress = func(net.Addr) bool { return true }
	t.ConnContext = func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
		if o.Admit != nil && !o.Admit(addrPort(client.RemoteAddr).Addr()) {
			return nil, errors.New("not admitted")
		}
		return ctx, nil
	}
	config := quicConfig(o)
	config.MaxIncomingStreams = 1
	listener, err := t.Listen(quicTLS(o.TLS), config)
	if err != nil {
		closeQUIC(t)
		return nil, err
	}
	return &quicListener{transport: t, listener: listener, options: o, users: 1, alive: map[*quic.Conn]struct{}{}}, nil
}

func (l *quicListener) Addr() netip.AddrPort { return addrPort(l.listener.Addr()) }

func (l *quicListener) Accept() (Conn, error) {
	conn, err := l.listener.Accept(context.Background())
	if err != nil {
		return nil, net.ErrClosed // The library has no passing errors.
	}
	if !l.hold(conn) {
		return nil, net.ErrClosed
	}
	c := newQUICConn(conn, l.options, func(<-chan struct{}) { l.release() })
	go func() {
		if stream, err := conn.AcceptStream(context.Background()); err == nil {
			c.attach(stream)
		}
	}()
	return c, nil
}

// hold makes a connection a user of the socket, unless that is being freed.
func (l *quicListener) hold(conn *quic.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.users == 0 {
		return false
	}
	l.users++
	l.alive[conn] = struct{}{}
	context.AfterFunc(conn.Context(), func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.alive, conn)
	})
	return true
}

func (l *quicListener) release() {
	l.mu.Lock()
	l.users--
	if l.users > 0 {
		l.mu.Unlock()
		return
	}
	lingering := l.alive
	l.alive = nil
	l.mu.Unlock()

	deadline := time.Now().Add(listenerPatience)
	for conn := range lingering {
		waitFor(conn.Context().Done(), time.Until(deadline))
		_ = conn.CloseWithError(codeDone, "")
	}
	closeQUIC(l.transport)
}

func (l *quicListener) Close() error {
	l.closeOnce.Do(func() {
		l.listener.Close()
		for {
			// Connections that were waiting for Accept are still handed out.
			conn, err := l.listener.Accept(context.Background())
			if err != nil {
				break
			}
			_ = conn.CloseWithError(codeDone, "")
		}
		l.release()
	})
	return nil
}
