package bench

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

const (
	roleServer = "server"
	roleEcho   = "echo"
	roleETR    = "ETR"
)

// order is a line on a child's standard input. The child answers each, once it
// is done, with a line that holds its addresses.
type order struct {
	Profile string // a file for the CPU profile from now on
	Role    string // to take up

	CPUs                 []int
	Kinds                []transport.Kind
	State                string
	Prefix               wire.EID
	KeyID                uint8
	Algorithm            wire.Algorithm
	Secret, PubSubSecret string

	// For an ETR.
	Server  server.Addrs
	Hosts   int
	Seed    uint64
	Timeout time.Duration
}

// Child is the whole life of a process that the harness has started. It returns
// when its input ends, as it does when the harness dies, and the process must
// then exit.
func Child(in io.Reader, out io.Writer) error {
	ctx, cancel := context.WithCancelCause(context.Background())
	orders := make(chan order)
	go func() {
		for input := json.NewDecoder(in); ; {
			var o order
			if err := input.Decode(&o); err != nil {
				cancel(err)
				return
			}
			orders <- o
		}
	}()
	defer pprof.StopCPUProfile()
	for {
		select {
		case o := <-orders:
			addrs, err := o.obey(ctx, cancel)
			if err == nil {
				err = json.NewEncoder(out).Encode(addrs)
			}
			if err != nil {
				cancel(err)
			}
		case <-ctx.Done():
			if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
				return err
			}
			return nil
		}
	}
}

func (o *order) obey(ctx context.Context, fail func(error)) (addrs server.Addrs, err error) {
	if o.CPUs != nil {
		if err := confine(o.CPUs); err != nil {
			return addrs, err
		}
	}
	switch {
	case o.Profile != "":
		pprof.StopCPUProfile()
		file, err := os.Create(o.Profile) // It stays open for as long as the process.
		if err != nil {
			return addrs, err
		}
		return addrs, pprof.StartCPUProfile(file)
	case o.Role == roleServer:
		return o.serve(ctx, fail)
	case o.Role == roleEcho:
		return serveEcho()
	case o.Role == roleETR:
		return addrs, o.registerAll(ctx, fail)
	}
	return addrs, nil
}

const anyLoopbackPort = "127.0.0.1:0"

func (o *order) serve(ctx context.Context, fail func(error)) (server.Addrs, error) {
	c, here := server.DefaultConfig(), []string{anyLoopbackPort}
	c.Listen, c.Admin.Listen, c.State.Dir = server.Listen{UDP: here, TCP: here}, anyLoopbackPort, o.State
	for _, kind := range o.Kinds {
		switch kind {
		case transport.QUIC:
			c.Listen.QUIC = here
		case transport.SCTP:
			c.Listen.SCTP = here
		}
	}
	c.Sites = []server.Site{{
		Name: "bench", Keys: []server.Key{{ID: o.KeyID, Secret: server.Secret(o.Secret)}},
		Prefixes: []server.SitePrefix{{Prefix: o.Prefix, MoreSpecifics: true}},
	}}
	c.PubSub.Key = server.Key{ID: o.KeyID, Secret: server.Secret(o.PubSubSecret), Algorithm: o.Algorithm}
	// No run is cut short by a limit, or by the expiry of hosts that nobody repeats.
	c.Limits.Sessions, c.Limits.PrefixesPerSite, c.Limits.PrefixesPerETR = 2*mostETRs, mostHosts, mostHosts
	c.Timers.Registration = 24 * time.Hour
	s, err := server.New(c)
	if err != nil {
		return server.Addrs{}, err
	}
	go func() { fail(s.Run(ctx)) }()
	select {
	case <-s.Ready():
	case <-ctx.Done():
	}
	return s.Addrs(), context.Cause(ctx)
}

// serveEcho is the floor: a server's sockets and batches, with no work between.
func serveEcho() (server.Addrs, error) {
	sockets, err := transport.ListenUDP(netip.MustParseAddrPort(anyLoopbackPort), runtime.GOMAXPROCS(0))
	if err != nil {
		return server.Addrs{}, err
	}
	for _, socket := range sockets {
		go func() {
			reader, writer := socket.NewReader(socketBatch), socket.NewWriter(socketBatch)
			for {
				batch, err := reader.Read()
				if err != nil {
					return
				}
				for i := range batch {
					d := &batch[i]
					d.Remote = netip.AddrPortFrom(d.Remote.Addr(), replyPort(d.Data))
				}
				writer.Write(batch)
			}
		}()
	}
	return server.Addrs{UDP: []netip.AddrPort{sockets[0].Addr()}}, nil
}

// replyPort returns the inner source port of an ECM, where a Map-Reply would go.
func replyPort(ecm []byte) uint16 {
	const header, ipv4, ipv6 = 4, 20, 40
	switch {
	case len(ecm) < header+ipv6+2:
		return 0
	case ecm[header]>>4 == 6:
		return binary.BigEndian.Uint16(ecm[header+ipv6:])
	}
	return binary.BigEndian.Uint16(ecm[header+ipv4:])
}

// registerAll runs the product's ETR until the server has acknowledged all hosts.
func (o *order) registerAll(ctx context.Context, fail func(error)) error {
	c := xtr.ETRConfig{
		Servers: o.Server.UDP, Key: xtr.Key{ID: o.KeyID, Secret: o.Secret, Algorithm: o.Algorithm},
		RLOCs: []xtr.RLOC{{Addr: rlocOf(0), Priority: 1, Weight: 100}}, Source: []netip.Addr{o.Server.UDP[0].Addr()},
	}
	switch o.Kinds[0] {
	case 0:
		c.Transport = xtr.UDP
	case transport.QUIC:
		c.Transport, c.Session.Port = xtr.QUIC, o.Server.QUIC[0].Port()
		c.Session.QUIC.Fingerprints = []string{o.Server.QUICFingerprint}
	case transport.SCTP:
		c.Transport, c.Session.Port = xtr.SCTP, o.Server.SCTP[0].Port()
	}
	etr, err := xtr.NewETR(c)
	if err != nil {
		return err
	}
	hosts, some := newPopulation(o.Prefix, 1, o.Hosts, o.Seed), make([]wire.EID, 0, 1024)
	for host := range o.Hosts {
		if some = append(some, hosts.eid(host)); len(some) == cap(some) || host == o.Hosts-1 {
			if err := etr.AddAll(some); err != nil {
				return err
			}
			some = some[:0]
		}
	}
	go func() { fail(etr.Run(ctx)) }()
	// Status walks the database, so asking often would show in the ETR's CPU time.
	pause := 20*time.Millisecond + time.Duration(o.Hosts)*500*time.Nanosecond
	for best, since := 0, time.Now(); ctx.Err() == nil; {
		time.Sleep(pause)
		s := etr.Status().Servers[0]
		switch done := s.Registered - s.AckWait; {
		case done == o.Hosts && s.Transport == c.Transport:
			return nil
		case done != best:
			best, since = done, time.Now()
		case time.Since(since) > o.Timeout:
			return fmt.Errorf("the ETR is stuck with %d of %d hosts registered, and %d rejected", s.Registered, o.Hosts, s.Rejected)
		}
	}
	return context.Cause(ctx)
}
