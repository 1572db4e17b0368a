package transport

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// SelfSigned makes a certificate to be trusted by its fingerprint, for a server
// or a client. It never expires, since a new one would lock out every peer.
func SelfSigned() (certPEM, keyPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "lispms"},
		DNSNames:              []string{"lispms"},
		NotBefore:             time.Now().Add(-24 * time.Hour),
		NotAfter:              time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280, 4.1.2.5.
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		BasicConstraintsValid: true,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	if err != nil {
		return nil, nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), nil
}

// Fingerprint returns the SHA-256 of a DER certificate, in lower-case hex.
func Fingerprint(der []byte) string {
	sum := sha256.Sum256(der)
	return hex.EncodeToString(sum[:])
}

// Trust says how a client verifies a server. Given both fingerprints and CAs,
// the server must satisfy both.
type Trust struct {
	// Fingerprints may be in any case, with colons and a "sha256:" prefix.
	Fingerprints []string
	CAs          *x509.CertPool
	// ServerName is the name that CAs must vouch for. Empty is the address dialled.
	ServerName string
	// Insecure accepts any server, and excludes Fingerprints and CAs.
	Insecure bool
	// Certificate is shown to a server that asks for one.
	Certificate *tls.Certificate
}

// ClientTLS returns the Options.TLS of a Dial.
func ClientTLS(trust Trust) (*tls.Config, error) {
	switch verifies := len(trust.Fingerprints) > 0 || trust.CAs != nil; {
	case !verifies && !trust.Insecure:
		return nil, errors.New("nothing to verify the QUIC server by: give its fingerprint or a CA")
	case verifies && trust.Insecure:
		return nil, errors.New("a fingerprint or a CA cannot go with skipping verification: choose one")
	}
	config := &tls.Config{
		MinVersion:         tls.VersionTLS13,
		RootCAs:            trust.CAs,
		ServerName:         trust.ServerName,
		InsecureSkipVerify: trust.CAs == nil, // VerifyConnection still runs.
	}
	if trust.Certificate != nil {
		config.Certificates = []tls.Certificate{*trust.Certificate}
	}
	var pins []string
	for _, text := range trust.Fingerprints {
		pin := strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "sha256:"), ":", "")
		if sum, err := hex.DecodeString(pin); err != nil || len(sum) != sha256.Size {
			return nil, fmt.Errorf("fingerprint %q is not a SHA-256: want 64 hex digits", text)
		}
		pins = append(pins, pin)
	}
	if len(pins) > 0 {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if got := Fingerprint(state.PeerCertificates[0].Raw); !slices.Contains(pins, got) {
				return fmt.Errorf("the server's certificate has the fingerprint %s, which is not trusted", got)
			}
			return nil
		}
	}
	return config, nil
}
