package server

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/transport"
)

// ownCertificateFile, in the state folder, holds a certificate and its key.
const ownCertificateFile = "quic.pem"

// certificates is the TLS side of the QUIC listeners, which a reload replaces.
type certificates struct {
	current atomic.Pointer[tls.Config]
	own     *tls.Certificate // made or read once
}

func (c *certificates) tlsConfig() *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.current.Load(), nil }}
}

func (c *certificates) fingerprint() string {
	if config := c.current.Load(); config != nil {
		return transport.Fingerprint(config.Certificates[0].Certificate[0])
	}
	return ""
}

// prepare reads the files that config names, and changes nothing on an error.
func (c *certificates) prepare(config Config, log zerolog.Logger) error {
	if len(config.Listen.QUIC) == 0 {
		return nil
	}
	certificate, err := c.certificate(config)
	if err != nil {
		return err
	}
	next := &tls.Config{Certificates: []tls.Certificate{certificate}}
	if path := config.QUIC.ClientCA; path != "" {
		pem, err := os.ReadFile(path)
		if err != nil {
			return fmt.Errorf("quic.client-ca: %w", err)
		}
		next.ClientAuth, next.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		if !next.ClientCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("quic.client-ca: %s holds no PEM certificate", path)
		}
	}
	before := c.fingerprint()
	if c.current.Store(next); c.fingerprint() != before {
		log.Info().Str("fingerprint", c.fingerprint()).Msg("QUIC certificate: give its SHA-256 to the ETRs as --quic-fingerprint")
	}
	return nil
}

func (c *certificates) certificate(config Config) (tls.Certificate, error) {
	if config.QUIC.Certificate != "" {
		certificate, err := tls.LoadX509KeyPair(config.QUIC.Certificate, config.QUIC.Key)
		if err != nil {
			err = fmt.Errorf("quic.certificate and quic.key: %w", err)
		}
		return certificate, err
	}
	if c.own == nil {
		certificate, err := ownCertificate(config.State.Dir)
		if err != nil {
			return certificate, fmt.Errorf("the server's own QUIC certificate: %w", err)
		}
		c.own = &certificate
	}
	return *c.own, nil
}

// ownCertificate makes a certificate, or reads the one that dir has kept.
func ownCertificate(dir string) (tls.Certificate, error) {
	path := filepath.Join(dir, ownCertificateFile)
	if dir != "" {
		if certificate, err := tls.LoadX509KeyPair(path, path); err == nil {
			return certificate, nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			return certificate, fmt.Errorf("%s: %w; remove the file to get a new fingerprint", path, err)
		}
	}
	certificate, key, err := transport.SelfSigned()
	if err == nil && dir != "" {
		err = writeWhole(path, append(certificate, key...))
	}
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(certificate, key)
}

// writeWhole makes a private file that a crash leaves whole or absent.
func writeWhole(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}
