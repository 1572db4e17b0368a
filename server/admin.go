package server

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/admin"
)

// startAdmin serves HTTP from now on, so that probes are answered while the
// state loads. It sets r.admin even if nothing listens.
func (r *run) startAdmin() error {
	config := r.config.Admin
	r.admin = admin.New(admin.Options{
		Core: r.engine.core, Guard: r.engine, Ready: r.isReady, Reload: r.reloader(r.config.Source),
		KernelDrops: r.engine.udp.kernelDrops, Token: string(config.Token), Pprof: config.Pprof, Log: r.log,
	})
	if config.Listen == "" {
		return nil
	}
	var secure *tls.Config
	if config.Certificate != "" {
		certificate, err := tls.LoadX509KeyPair(config.Certificate, config.Key)
		if err != nil {
			return fmt.Errorf("admin.certificate and admin.key: %w", err)
		}
		secure = &tls.Config{Certificates: []tls.Certificate{certificate}}
	}
	listener, err := listenHTTP(config.Listen)
	if err != nil {
		return err
	}
	bound := listener.Addr().(*net.TCPAddr).AddrPort()
	r.addrs.Admin = netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port())
	if secure == nil && !bound.Addr().IsLoopback() {
		r.log.Warn().Msg("the admin token crosses the network in the clear: set admin.certificate and admin.key")
	}
	r.group.Go(func() error { return r.admin.Serve(r.ctx, listener, secure) })
	return nil
}

func listenHTTP(address string) (net.Listener, error) {
	addr, _ := parseListen(address)
	network := "tcp"
	if addr.Addr().Is4() {
		network = "tcp4"
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(addr))
	if err == nil {
		return listener, nil
	}
	var advice string
	errno, known := errors.AsType[syscall.Errno](err)
	switch errno {
	case syscall.EADDRINUSE:
		advice = fmt.Sprintf(": stop the program that holds port %d, or set admin.listen to another port or to off", addr.Port())
	case syscall.EACCES:
		advice = ": set admin.listen to a port above 1023, or grant CAP_NET_BIND_SERVICE"
	case syscall.EADDRNOTAVAIL:
		advice = ": set admin.listen to an address that an interface of this host has"
	}
	if known {
		err = errno
	}
	return nil, fmt.Errorf("listen for HTTP on %s: %w%s", address, err, advice)
}

// reloader returns what `lispms reload` runs, or nil without a source.
func (s *Server) reloader(source func() (Config, error)) func() error {
	if source == nil {
		return nil
	}
	var inTurn sync.Mutex // so that an older reading cannot be applied last
	return func() error {
		inTurn.Lock()
		defer inTurn.Unlock()
		config, err := source()
		if err == nil {
			err = s.Reload(config)
		}
		if err != nil {
			for fault := range strings.SplitSeq(err.Error(), "\n") {
				s.log.Error().Str(zerolog.ErrorFieldName, fault).Msg("reload refused; the running configuration stays")
			}
		}
		return err
	}
}
