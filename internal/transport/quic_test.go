package transport

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/qlog"
)

func pool(cert tls.Certificate) *x509.CertPool {
	p := x509.NewCertPool()
	p.AddCert(cert.Leaf)
	return p
}

func wantText(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one with %q", err, text)
	}
}

// foreignDial connects with the bare library, as another implementation might.
func foreignDial(r *rig, l Listener, alpn string) (*quic.Conn, error) {
	t, err := openQUIC(at("127.0.0.1")[0])
	check(r, err)
	r.Cleanup(func() { closeQUIC(t) })
	return t.Dial(r.Context(), net.UDPAddrFromAddrPort(l.Addr()), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{alpn}}, nil)
}

func TestQUICRefusesBeforeTLS(t *testing.T) {
	r := newRig(t, QUIC)
	var admitted atomic.Bool
	var hellos atomic.Int32
	r.server.Admit = func(netip.Addr) bool { return admitted.Load() }
	r.server.TLS.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if hello.Conn != nil {
			hellos.Add(1)
		}
		return nil, nil
	}
	l := r.listen(at("127.0.0.1"))
	_, err := r.dial(portOf(l, "127.0.0.1"))
	wantText(t, err, "does not admit")
	admitted.Store(true)
	r.connect(l, "127.0.0.1")
	if n := hellos.Load(); n != 1 {
		t.Errorf("TLS saw %d hellos, want only the admitted one", n)
	}
}

func TestQUICProvesTheAddressBeforeAdmit(t *testing.T) {
	r := newRig(t, QUIC)
	var asked, retries atomic.Int32
	r.server.Admit = func(netip.Addr) bool { return asked.Add(1) > 0 }
	r.client.DeadPeer = time.Second
	r.cable().Drop(func(packet []byte) bool {
		fromServer := packet[0] == 0x45 && packet[15] == 1
		if fromServer && packet[28]&0xf0 == 0xf0 { // RFC 9000, 17.2.5.
			retries.Add(1)
		}
		return fromServer
	})
	_, err := r.dial(portOf(r.listen(at("192.0.2.1")), "192.0.2.1"))
	if err == nil || asked.Load() != 0 || retries.Load() == 0 {
		t.Errorf("a client that cannot hear: error %v, Admit asked %d times, %d Retry packets", err, asked.Load(), retries.Load())
	}
}

func TestQUICOnTheWire(t *testing.T) {
	r := newRig(t, QUIC)
	l := r.listen(at("127.0.0.1"))
	_, err := foreignDial(r, l, "h3")
	wantText(t, err, "no application protocol")

	conn, err := foreignDial(r, l, "lisp-rt")
	check(t, err)
	server, err := l.Accept()
	check(t, err)
	defer server.Close()
	greeting := background(func() error { return write(server, "hello") })
	stillBlocked(t, greeting)
	stream, err := conn.OpenStream()
	check(t, err)
	_, err = stream.Write([]byte("hi"))
	check(t, errors.Join(err, outcome(t, greeting)))
	expect(t, server, "hi")

	_, err = conn.OpenStream()
	wantText(t, err, "too many open streams")
	_, err = conn.OpenUniStream()
	wantText(t, err, "too many open streams")

	check(t, conn.CloseWithError(7, "\x1b[2Jbye"))
	if err = readByte(server); errors.Is(err, net.ErrClosed) || strings.Contains(err.Error(), "\x1b") {
		t.Errorf("the peer's farewell reads %q", err)
	}
}

func TestQUICVerifiesTheServer(t *testing.T) {
	r := newRig(t, QUIC)
	cert, other := r.server.TLS.Certificates[0], newCertificate(t)
	right, wrong := Fingerprint(cert.Leaf.Raw), Fingerprint(other.Leaf.Raw)
	l := r.listen(at("127.0.0.1"))
	for name, test := range map[string]struct {
		trust Trust
		want  string
	}{
		"fingerprint":              {Trust{Fingerprints: []string{wrong, "SHA256:" + strings.ToUpper(right[:2]+":"+right[2:])}}, ""},
		"wrong fingerprint":        {Trust{Fingerprints: []string{wrong}}, right},
		"CA":                       {Trust{CAs: pool(cert), ServerName: "lispms"}, ""},
		"wrong CA":                 {Trust{CAs: pool(other), ServerName: "lispms"}, "unknown authority"},
		"CA for another name":      {Trust{CAs: pool(cert)}, "127.0.0.1"},
		"CA and wrong fingerprint": {Trust{CAs: pool(cert), ServerName: "lispms", Fingerprints: []string{wrong}}, right},
		"insecure":                 {Trust{Insecure: true}, ""},
	} {
		r.trust(test.trust)
		_, err := r.dial(portOf(l, "127.0.0.1"))
		if (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s: got %v, want %q", name, err, test.want)
		}
	}
	l.Close()
}

func TestClientTLSRefuses(t *testing.T) {
	for want, trust := range map[string]Trust{
		"nothing to verify": {},
		"64 hex digits":     {Fingerprints: []string{"abcd"}},
		"choose one":        {Insecure: true, CAs: x509.NewCertPool()},
	} {
		_, err := ClientTLS(trust)
		wantText(t, err, want)
	}
}

func TestQUICReloadsCertificatesAndClientCAs(t *testing.T) {
	r := newRig(t, QUIC)
	var current atomic.Pointer[tls.Config]
	current.Store(r.server.TLS)
	r.server.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return current.Load(), nil }}
	l := r.listen(at("127.0.0.1"))
	oldServer, oldClient := r.connect(l, "127.0.0.1")

	cert, clientCert := newCertificate(t), newCertificate(t)
	current.Store(&tls.Config{Certificates: []tls.Certificate{cert}, ClientCAs: pool(clientCert), ClientAuth: tls.RequireAndVerifyClientCert})
	trust := Trust{Fingerprints: []string{Fingerprint(cert.Leaf.Raw)}}
	r.trust(trust)
	anonymous, err := r.dial(portOf(l, "127.0.0.1"))
	if err == nil { // In TLS 1.3 the client finishes before the server judges it.
		err = outcome(t, background(func() error { return readByte(anonymous) }))
	}
	wantText(t, err, "certificate required")

	trust.Certificate = &clientCert
	r.trust(trust)
	server, client := r.connect(l, "127.0.0.1")
	exchange(t, server, client)
	exchange(t, oldServer, oldClient)
}

func TestQUICServerThatCrashedResetsItsPeers(t *testing.T) {
	r := newRig(t, QUIC)
	r.server.DeadPeer, r.client.DeadPeer = time.Hour, time.Hour
	l := r.listen(at("127.0.0.1"))
	server, client := r.connect(l, "127.0.0.1")
	exchange(t, server, client)
	closeQUIC(l.(*quicListener).transport)
	r.listen([]netip.AddrPort{l.Addr()})
	_ = write(client, noise(100)) // An earlier packet may have drawn the reset already.
	wantText(t, outcome(t, background(func() error { return readByte(client) })), "stateless reset")
}

func TestDeliveryAgainstABitmap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		d := &delivery{limit: time.Hour}
		var packets []sentRange
		arrived := make([]bool, 101)
		for number := range qlog.PacketNumber(100) {
			start := random.Int64N(90)
			packets = append(packets, sentRange{number, start, start + 1 + random.Int64N(10)})
			d.send(packets[number])
			acked := packets[random.IntN(len(packets))]
			d.acknowledge(func(n qlog.PacketNumber) bool { return n == acked.packet })
			for i := acked.start; i < acked.end; i++ {
				arrived[i] = true
			}
			if want := slices.Index(arrived, false); d.delivered != int64(want) {
				t.Fatalf("delivered %d, want %d", d.delivered, want)
			}
		}
		d.timer.Stop()
	}
}
