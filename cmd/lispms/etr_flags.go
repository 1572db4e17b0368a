package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// etrFlags holds the flags of `lispms etr`. Those that need no parsing go
// straight into config.
type etrFlags struct {
	config xtr.ETRConfig

	servers, rlocs, sources, sessionAddrs []string
	priority, weight                      uint8
	keyFile, algorithm, xtrID, hosts      string
	tcpKeyFile, sctpKeyFile               string
	quicCA, quicCert, quicKey             string
	json, verbose                         bool
}

func (f *etrFlags) declare(cmd *cobra.Command) {
	set, c, s := cmd.Flags(), &f.config, &f.config.Session
	set.SortFlags = false
	set.StringSliceVar(&f.servers, "server", nil, "a Map-Server's `ADDR`, with a port or else 4342; repeat it for several")
	set.BoolVar(&c.Failover, "failover", false, "the servers are nodes of one cluster: use one at a time")
	set.StringVar(&c.Key.Secret, "key", "", "the site's `SECRET`")
	set.StringVar(&f.keyFile, "key-file", "", "a `FILE` that holds the secret; read again on SIGHUP")
	set.Uint8Var(&c.Key.ID, "key-id", 0, "the key's `ID`")
	set.StringVar(&f.algorithm, "algorithm", wire.HMACSHA256.String(), "the `MAC`: hmac-sha-1, hmac-sha-256 or hmac-sha-256-hkdf, or 1 to 3")
	set.StringSliceVar(&f.rlocs, "rloc", nil, "a locator, `ADDR`[/PRIORITY/WEIGHT]; repeat it for several")
	set.Uint8Var(&f.priority, "priority", 1, "priority `N` of the locators that give none")
	set.Uint8Var(&f.weight, "weight", 100, "weight `N` of the locators that give none")
	set.StringVar(&f.hosts, "hosts", "", "a `FILE` of EIDs; read again on SIGHUP")
	set.TextVar(&c.Transport, "transport", xtr.TCP, "the `KIND` of session: tcp, quic or sctp, or udp for none")
	set.StringSliceVar(&f.sources, "source", nil, "the local `ADDR` to send from; repeat it for another family, or for SCTP")
	set.Uint16Var(&c.Port, "port", 0, "the local UDP `PORT` (default any)")
	set.DurationVar(&c.Period, "period", time.Minute, "time between UDP registrations")
	set.DurationVar(&c.TTL, "ttl", 24*time.Hour, "how long ITRs may cache a mapping, in whole minutes")
	set.IntVar(&c.MTU, "mtu", 0, "largest IP packet, in `BYTES` (default 576 for IPv4, 1280 for IPv6)")
	set.StringVar(&f.xtrID, "xtr-id", "", "32 `HEX` digits (default derived from this host and the addresses)")
	set.Uint64Var(&c.SiteID, "site-id", 0, "the Site-ID, a `NUMBER`")
	set.BoolVar(&c.NoProxy, "no-proxy", false, "answer Map-Requests here, on UDP port 4342 of the RLOCs")
	set.BoolVar(&c.Merge, "merge", false, "merge the locators with those of other ETRs")
	set.BoolVar(&c.ExpireByTTL, "expire-by-ttl", false, "have registrations time out after the TTL (the T bit)")
	set.BoolVar(&c.WithdrawOnExit, "withdraw-on-exit", false, "withdraw every EID when stopped")
	set.Uint16Var(&s.Port, "session-port", 0, "the server's `PORT` for sessions (default its UDP port, or 4343 for quic)")
	set.DurationVar(&s.DeadPeer, "dead-peer", 30*time.Second, "longest that a session outlives its path")
	set.IntVar(&s.MSS, "mss", 0, "largest TCP segment, in `BYTES`")
	set.StringVar(&f.tcpKeyFile, "tcp-key-file", "", "a `FILE` that holds the secret of TCP-AO or TCP-MD5")
	set.StringVar(&s.TCPKey.Algorithm, "tcp-algorithm", "", "its `MAC`: hmac-sha-1 (default), aes-128-cmac, hmac-sha-256 or md5")
	set.Uint8Var(&s.TCPKey.SendID, "tcp-send-id", 0, "TCP-AO send `ID`, the server's recv-id")
	set.Uint8Var(&s.TCPKey.RecvID, "tcp-recv-id", 0, "TCP-AO receive `ID`, the server's send-id")
	set.StringSliceVar(&s.QUIC.Fingerprints, "quic-fingerprint", nil, "`SHA256` of a server's certificate; repeat it for several")
	set.StringVar(&f.quicCA, "quic-ca", "", "a PEM `FILE` of authorities that vouch for the server")
	set.StringVar(&s.QUIC.ServerName, "quic-server-name", "", "the `NAME` that they vouch for (default the address)")
	set.BoolVar(&s.QUIC.Insecure, "quic-insecure", false, "accept any server's certificate")
	set.StringVar(&f.quicCert, "quic-cert", "", "a PEM `FILE` with this ETR's certificate")
	set.StringVar(&f.quicKey, "quic-key", "", "a PEM `FILE` with its private key")
	set.StringSliceVar(&f.sessionAddrs, "session-address", nil, "a further SCTP `ADDR` of the server; repeat it for several")
	set.StringVar(&f.sctpKeyFile, "sctp-key-file", "", "a `FILE` that holds the secret of SCTP-AUTH")
	set.Uint16Var(&s.SCTPKey.ID, "sctp-key-id", 0, "that key's `ID`")
	set.BoolVar(&f.json, "json", false, "print every event as a line of JSON")
	set.BoolVarP(&f.verbose, "verbose", "v", false, "print every event, however many hosts there are")
	cobra.CheckErr(cmd.MarkFlagRequired("server"))
	cmd.MarkFlagsOneRequired("key", "key-file")
	cmd.MarkFlagsMutuallyExclusive("key", "key-file")
	cmd.MarkFlagsOneRequired("rloc", "hosts")
	cmd.MarkFlagsRequiredTogether("quic-cert", "quic-key")
}

// parse completes config from the flags' text.
func (f *etrFlags) parse() (err error) {
	c := &f.config
	if c.Servers, err = parseEach(f.servers, xtr.ParseServer); err != nil {
		return err
	}
	if c.RLOCs, err = parseEach(f.rlocs, f.parseRLOC); err != nil {
		return err
	}
	if c.Source, err = parseEach(f.sources, netip.ParseAddr); err != nil {
		return fmt.Errorf("--source: %w", err)
	}
	if c.Session.Addrs, err = parseEach(f.sessionAddrs, netip.ParseAddr); err != nil {
		return fmt.Errorf("--session-address: %w", err)
	}
	if f.xtrID != "" {
		if c.XTRID, err = wire.ParseXTRID(f.xtrID); err != nil {
			return err
		}
	}
	if c.Period <= 0 || c.TTL <= 0 || c.Session.DeadPeer <= 0 {
		return errors.New("--period, --ttl and --dead-peer must be more than zero")
	}
	if q := &c.Session.QUIC; c.Transport == xtr.QUIC && len(q.Fingerprints) == 0 && f.quicCA == "" && !q.Insecure {
		return errors.New("--transport quic needs --quic-fingerprint or --quic-ca to verify the server, or else --quic-insecure")
	}
	c.Key.Algorithm, err = parseAlgorithm(f.algorithm)
	return err
}

func parseAlgorithm(text string) (wire.Algorithm, error) {
	for a := wire.HMACSHA1; a <= wire.HMACSHA256HKDF; a++ {
		if strings.EqualFold(text, a.String()) || text == strconv.Itoa(int(a)) {
			return a, nil
		}
	}
	return 0, fmt.Errorf("--algorithm %q: want hmac-sha-1, hmac-sha-256 or hmac-sha-256-hkdf, or 1 to 3", text)
}

func parseEach[T any](texts []string, parse func(string) (T, error)) (values []T, err error) {
	for _, text := range texts {
		value, err := parse(strings.TrimSpace(text))
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

func (f *etrFlags) parseRLOC(text string) (xtr.RLOC, error) {
	parts := strings.Split(text, "/")
	addr, err := netip.ParseAddr(parts[0])
	if err == nil && len(parts) == 1 {
		return f.rloc(addr), nil
	}
	if err == nil && len(parts) == 3 {
		priority, errPriority := strconv.ParseUint(parts[1], 10, 8)
		weight, errWeight := strconv.ParseUint(parts[2], 10, 8)
		if errPriority == nil && errWeight == nil {
			return xtr.RLOC{Addr: addr, Priority: uint8(priority), Weight: uint8(weight)}, nil
		}
	}
	return xtr.RLOC{}, fmt.Errorf("RLOC %q: want an IP address, or ADDR/PRIORITY/WEIGHT with numbers up to 255", text)
}

func (f *etrFlags) rloc(addr netip.Addr) xtr.RLOC {
	return xtr.RLOC{Addr: addr, Priority: f.priority, Weight: f.weight}
}

// readFiles completes config from the files of secrets and certificates.
func (f *etrFlags) readFiles() (err error) {
	s := &f.config.Session
	for _, file := range [...]struct {
		path   string
		secret *string
	}{{f.keyFile, &f.config.Key.Secret}, {f.tcpKeyFile, &s.TCPKey.Secret}, {f.sctpKeyFile, &s.SCTPKey.Secret}} {
		if file.path != "" {
			if *file.secret, err = textfile.ReadSecret(file.path); err != nil {
				return err
			}
		}
	}
	if f.quicCA != "" {
		pem, err := os.ReadFile(f.quicCA)
		if err != nil {
			return err
		}
		if s.QUIC.CAs = x509.NewCertPool(); !s.QUIC.CAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("%s holds no PEM certificate", f.quicCA)
		}
	}
	if f.quicCert != "" {
		certificate, err := tls.LoadX509KeyPair(f.quicCert, f.quicKey)
		if err != nil {
			return fmt.Errorf("%s and %s: %w", f.quicCert, f.quicKey, err)
		}
		s.QUIC.Certificate = &certificate
	}
	return nil
}
