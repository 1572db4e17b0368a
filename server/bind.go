package server

import (
	"errors"
	"net/netip"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/transport"
)

// bind opens every socket. Where port 0 gave UDP a number that is taken for
// TCP, it tries again.
func (r *run) bind() (udp *udpNetwork, listeners []transport.Listener, err error) {
	for range 10 {
		udp, r.addrs = &udpNetwork{hostAddrs: hostAddrs()}, Addrs{}
		if err = r.bindUDP(udp); err == nil {
			listeners, err = r.bindStreams()
		}
		closeAll := func() {
			udp.close()
			for _, l := range listeners {
				_ = l.Close()
			}
		}
		if err == nil {
			r.atEnd(closeAll)
			break
		}
		if closeAll(); !errors.Is(err, syscall.EADDRINUSE) || !slices.ContainsFunc(parseAll(r.config.Listen.UDP), anyPort) {
			break
		}
	}
	return udp, listeners, err
}

func anyPort(addr netip.AddrPort) bool { return addr.Port() == 0 }

// parseAll reads addresses that Validate has accepted.
func parseAll(texts []string) (addrs []netip.AddrPort) {
	for _, text := range texts {
		addr, _ := parseListen(text)
		addrs = append(addrs, addr)
	}
	return addrs
}

// bindUDP opens a socket for each processor on each address.
func (r *run) bindUDP(udp *udpNetwork) error {
	for _, addr := range parseAll(r.config.Listen.UDP) {
		group, err := transport.ListenUDP(addr, runtime.GOMAXPROCS(0))
		if err != nil {
			return err
		}
		udp.add(group)
		r.addrs.UDP = append(r.addrs.UDP, group[0].Addr())
	}
	return nil
}

// bindStreams also returns the listeners that it opened before an error.
func (r *run) bindStreams() (listeners []transport.Listener, err error) {
	options := r.transportOptions()
	for _, wanted := range []struct {
		kind  transport.Kind
		texts []string
		bound *[]netip.AddrPort
	}{
		{transport.TCP, r.config.Listen.TCP, &r.addrs.TCP},
		{transport.QUIC, r.config.Listen.QUIC, &r.addrs.QUIC},
		{transport.SCTP, r.config.Listen.SCTP, &r.addrs.SCTP},
	} {
		for i, addrs := range endpoints(wanted.kind, parseAll(wanted.texts)) {
			if wanted.kind == transport.TCP && anyPort(addrs[0]) {
				addrs[0] = netip.AddrPortFrom(addrs[0].Addr(), r.addrs.UDP[min(i, len(r.addrs.UDP)-1)].Port())
			}
			if err := transport.Check(wanted.kind, options); err != nil {
				return listeners, err
			}
			l, err := transport.Listen(wanted.kind, addrs, options)
			if err != nil {
				return listeners, err
			}
			listeners, *wanted.bound = append(listeners, l), append(*wanted.bound, l.Addr())
		}
	}
	return listeners, nil
}

// endpoints groups addresses by listener. Only SCTP has several to one.
func endpoints(kind transport.Kind, addrs []netip.AddrPort) (groups [][]netip.AddrPort) {
	for _, addr := range addrs {
		i := slices.IndexFunc(groups, func(g []netip.AddrPort) bool { return g[0].Port() == addr.Port() })
		if i >= 0 && kind == transport.SCTP {
			groups[i] = append(groups[i], addr)
		} else {
			groups = append(groups, []netip.AddrPort{addr})
		}
	}
	return groups
}

func (r *run) transportOptions() transport.Options {
	o := transport.Options{
		DeadPeer: r.config.Timers.DeadPeer,
		MSS:      r.config.TCP.MSS,
		TLS:      r.certificates.tlsConfig(),
		Admit:    func(peer netip.Addr) bool { return r.isReady() && r.engine.admits(peer) },
		Refused: func(peer netip.Addr, why error) {
			r.engine.core.Drop(time.Now(), mapserver.TransportRefused, peer, why)
		},
	}
	for _, k := range r.config.TCP.Keys {
		key := transport.TCPKey{Peer: k.Peer, Secret: string(k.Secret), MD5: k.Algorithm == "md5", SendID: k.SendID, RecvID: k.RecvID}
		if !key.MD5 {
			key.Algorithm = k.Algorithm
		}
		o.TCPKeys = append(o.TCPKeys, key)
	}
	if k := r.config.SCTP.Key; k.Secret != "" {
		o.SCTPKey = &transport.SCTPKey{ID: k.ID, Secret: string(k.Secret)}
	}
	return o
}
