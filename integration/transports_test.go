package integration

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/internal/transport"
)

const listenQUIC = "listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0, quic: 127.0.0.1:0}\n"

// fingerprint returns the nth that the server has logged.
func (s *mapServer) fingerprint(n int) string {
	s.t.Helper()
	var line struct{ Fingerprint string }
	if err := json.Unmarshal([]byte(s.waitForCount(n, `"fingerprint"`)[n-1]), &line); err != nil {
		s.t.Fatal(err)
	}
	return line.Fingerprint
}

// edge starts an ETR with locator 192.0.2.n and host 10.1.0.n.
func (s *mapServer) edge(n int, kind string, args ...string) *process {
	port := map[string]uint16{"tcp": s.tcp.Port(), "quic": s.quic.Port(), "sctp": s.sctp.Port()}[kind]
	return s.etr(fmt.Sprint("192.0.2.", n), append(args, "--transport", kind, "--session-port", strconv.Itoa(int(port)), fmt.Sprint("10.1.0.", n))...)
}

// wantFallback wants an ETR to say why it has no session, and to stay registered.
func (s *mapServer) wantFallback(n int, etr *process, cause string) {
	s.t.Helper()
	etr.waitFor(`"level":"warn"`, "session", cause)
	s.router(99).waitForMapping(fmt.Sprint("10.1.0.", n), fmt.Sprint("192.0.2.", n))
}

// wantMoveOnSessions moves edge 1's host to edge 2, once both have sessions.
func (s *mapServer) wantMoveOnSessions(first, second *process) {
	s.t.Helper()
	first.waitFor(`"message":"totals"`, `"state":"session"`, `"registered":1`)
	second.waitFor(`"event":"session-up"`)
	second.say("add 10.1.0.1")
	first.waitFor(`"event":"moved"`, "192.0.2.2")
}

func TestRT4_2_QUICBesideTCP(t *testing.T) {
	t.Parallel()
	config := listenQUIC + "state: {dir: " + t.TempDir() + "}"
	s := serve(t, config)
	fingerprint := s.fingerprint(1)
	s.wantMoveOnSessions(s.edge(1, "quic", "--quic-fingerprint", fingerprint), s.edge(2, "tcp"))
	wantContains(t, s.operate("show", "sessions"), "quic", "tcp")
	s.wantFallback(3, s.edge(3, "quic", "--quic-fingerprint", strings.Repeat("0", 64)), "fingerprint")
	if _, _, status := run(t, "etr", "--server", s.udp.String(), "--key", siteSecret, "--rloc", "192.0.2.4", "--transport", "quic"); status != 2 {
		t.Errorf("QUIC with no way to verify: exit status %d", status)
	}
	s.stop()
	if again := serve(t, config).fingerprint(1); again != fingerprint {
		t.Errorf("the fingerprint changed from %s to %s", fingerprint, again)
	}
}

func writeCertificate(t *testing.T) (certificateFile, keyFile string) {
	certificate, key, err := transport.SelfSigned()
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	return writeFile(t, filepath.Join(dir, "cert.pem"), string(certificate)), writeFile(t, filepath.Join(dir, "key.pem"), string(key))
}

func TestQUICCertificatesReloadAndClientsCanBeChecked(t *testing.T) {
	t.Parallel()
	s := serve(t, listenQUIC)
	before := s.edge(1, "quic", "--quic-insecure")
	before.waitFor(`"event":"session-up"`)
	certificate, key := writeCertificate(t)
	clientCertificate, clientKey := writeCertificate(t)
	s.reload(listenQUIC + fmt.Sprintf("quic: {certificate: %s, key: %s, client-ca: %s}", certificate, key, clientCertificate))
	trust := []string{"--quic-fingerprint", s.fingerprint(2)}

	s.wantMoveOnSessions(before, s.edge(2, "quic", append(trust, "--quic-cert", clientCertificate, "--quic-key", clientKey)...))
	s.wantFallback(3, s.edge(3, "quic", trust...), "certificate")
}

func TestRT7_TCPMD5(t *testing.T) {
	t.Parallel()
	if err := transport.Check(transport.TCP, transport.Options{TCPKeys: []transport.TCPKey{{Peer: netip.MustParsePrefix("127.0.0.0/8"), Secret: "x", MD5: true}}}); err != nil {
		testenv.Missing(t, "TCP-MD5: "+err.Error())
	}
	s := serve(t, "tcp: {mss: 1200, keys: [{peer: 127.0.0.0/8, secret: segments, algorithm: md5}]}")
	signed := func(secret string) []string {
		return []string{"--dead-peer", "5s", "--tcp-algorithm", "md5", "--tcp-key-file", writeFile(t, filepath.Join(t.TempDir(), "key"), secret)}
	}
	wrong := s.edge(3, "tcp", signed("guess")...)
	s.wantMoveOnSessions(s.edge(1, "tcp", signed("segments")...), s.edge(2, "tcp", signed("segments")...))
	s.wantFallback(3, wrong, "key")
}

const listenSCTP = "listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0, quic: 127.0.0.1:0, sctp: [127.0.0.1:14342, 127.0.0.2:14342]}\n"

func TestAMissingTransportIsAnErrorAtStart(t *testing.T) {
	t.Parallel()
	if transport.Check(transport.SCTP, transport.Options{}) == nil {
		t.Skip("this kernel has SCTP")
	}
	_, stderr, status := run(t, "serve", "--config", writeFile(t, filepath.Join(t.TempDir(), "lispms.yaml"), withDefaults(listenSCTP)))
	if wantContains(t, stderr, "SCTP"); status != 1 {
		t.Errorf("exit status %d", status)
	}
}

func TestRT4_2_SCTPBesideTCPAndQUIC(t *testing.T) {
	key := &transport.SCTPKey{ID: 1, Secret: "chunks"}
	if err := transport.Check(transport.SCTP, transport.Options{SCTPKey: key}); err != nil && os.Getenv("IN_GUEST") == "" {
		t.Skipf("`make test-sctp` runs this in a guest: %v", err)
	}
	s := serve(t, listenSCTP+"sctp: {key: {id: 1, secret: chunks}}")
	signed := func(secret string) []string {
		return []string{"--dead-peer", "5s", "--sctp-key-id", "1", "--sctp-key-file", writeFile(t, filepath.Join(t.TempDir(), "key"), secret)}
	}
	homes := []string{"--source", "127.0.0.3", "--source", "127.0.0.4", "--session-address", "127.0.0.2"}
	s.wantMoveOnSessions(s.edge(1, "sctp", append(homes, signed("chunks")...)...), s.edge(2, "quic", "--quic-insecure"))
	s.edge(4, "tcp").waitFor(`"event":"session-up"`)
	wantContains(t, s.operate("show", "sessions"), "sctp", "quic", "tcp")
	s.wantFallback(3, s.edge(3, "sctp", signed("guess")...), "SCTP-AUTH")
	wantContains(t, succeed(t, "demo", "--duration", "1ms"), "(SCTP, ")
}
