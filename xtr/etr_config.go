package xtr

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/wire"
)

// ETRConfig describes an ETR. Servers and Key are required, and so are RLOCs
// unless every host brings its own.
type ETRConfig struct {
	// Servers are all registered with at once. With Failover they are the nodes
	// of one cluster, and the next is tried when the one in use falls silent.
	Servers  []netip.AddrPort
	Failover bool
	Key      Key
	RLOCs    []RLOC

	// XTRID, if zero, is derived from this machine, RLOCs, Source, Port and SiteID.
	XTRID  wire.XTRID
	SiteID uint64

	// Source holds the local addresses to send from. Each server gets the first
	// of its family, or for SCTP all of them. Port is the local UDP port. The
	// system chooses what is left unset.
	Source []netip.Addr
	Port   uint16

	Transport Transport
	Session   SessionOptions

	Period time.Duration // of UDP registration; a minute by default
	TTL    time.Duration // of the mappings, in whole minutes; a day by default
	MTU    int           // of the path; by default 576 for IPv4 and 1280 for IPv6

	// NoProxy has the servers forward Map-Requests, which the ETR answers on
	// UDP port 4342 of its RLOCs.
	NoProxy bool
	// Merge asks for the union with other ETRs' locators (the a bit).
	Merge bool
	// ExpireByTTL asks that registrations time out after TTL (the T bit).
	ExpireByTTL bool
	// WithdrawOnExit empties the database before Run returns. Otherwise the
	// servers keep the hosts for a while, which a restart does not outlast.
	WithdrawOnExit bool

	// OnEvent is called from one goroutine while Run runs, and may call the ETR.
	// The protocol never waits for it: past MaxEvents that wait, 65,536 by
	// default, events are dropped and counted. ETRRegistered may fill only half.
	// Run does not return while a call is under way.
	OnEvent   func(ETREvent)
	MaxEvents int
}

// RLOC is an address at which an ETR's hosts are reached. ITRs use those of the
// lowest Priority, in proportion to their Weight. Priority 255 means never.
type RLOC struct {
	Addr             netip.Addr
	Priority, Weight uint8
}

const (
	maxRLOCs  = 255
	minPeriod = 10 * time.Millisecond
	minMTU    = 576
	maxMTU    = 9216

	defaultMaxEvents = 1 << 16
)

func (c *ETRConfig) validate() error {
	switch {
	case len(c.Servers) == 0:
		return errors.New("no Map-Server to register with")
	case c.Period != 0 && c.Period < minPeriod:
		return fmt.Errorf("the period is %s: want at least %s", c.Period, minPeriod)
	case c.TTL < 0 || c.TTL%time.Minute != 0:
		return fmt.Errorf("the TTL is %s: want a whole number of minutes", c.TTL)
	case c.MTU != 0 && (c.MTU < minMTU || c.MTU > maxMTU):
		return fmt.Errorf("the MTU is %d: want %d to %d", c.MTU, minMTU, maxMTU)
	case c.MaxEvents < 0:
		return errors.New("MaxEvents is negative")
	case c.NoProxy && len(c.RLOCs)+len(c.Source) == 0:
		return errors.New("without proxy replies the ETR needs an RLOC or a source address to answer on")
	}
	for _, source := range c.Source {
		if !source.IsValid() || source.IsMulticast() {
			return fmt.Errorf("source %s is not a unicast address", source)
		}
	}
	for i, server := range c.Servers {
		switch addr := server.Addr(); {
		case !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || server.Port() == 0:
			return fmt.Errorf("server %s is not a unicast address with a port", server)
		case slices.Contains(c.Servers[:i], server):
			return fmt.Errorf("server %s is listed twice", server)
		case len(c.Source) > 0 && !c.sourceFor(addr).IsValid():
			return fmt.Errorf("no source address is of the family of server %s", server)
		}
	}
	return c.Key.check()
}

// normalized returns a copy that shares no list, and has no IPv4 mapped into IPv6.
func (c ETRConfig) normalized() ETRConfig {
	c.Servers, c.Source, c.RLOCs = slices.Clone(c.Servers), slices.Clone(c.Source), slices.Clone(c.RLOCs)
	c.Session.Addrs = slices.Clone(c.Session.Addrs)
	trust := &c.Session.QUIC
	trust.Fingerprints = slices.Clone(trust.Fingerprints)
	if trust.CAs != nil {
		trust.CAs = trust.CAs.Clone()
	}
	for i, server := range c.Servers {
		c.Servers[i] = unmapped(server)
	}
	for i := range c.Source {
		c.Source[i] = c.Source[i].Unmap()
	}
	for i := range c.RLOCs {
		c.RLOCs[i].Addr = c.RLOCs[i].Addr.Unmap()
	}
	c.MaxEvents = cmp.Or(c.MaxEvents, defaultMaxEvents)
	return c
}

func (c *ETRConfig) sourceFor(remote netip.Addr) netip.Addr {
	for _, source := range c.Source {
		if source.Is4() == remote.Is4() {
			return source
		}
	}
	return netip.Addr{}
}

func (c *ETRConfig) core(locators wire.Locators) etr.Config {
	servers := [][]netip.AddrPort{c.Servers}
	if !c.Failover {
		servers = slices.Collect(slices.Chunk(c.Servers, 1))
	}
	return etr.Config{
		Servers:  servers,
		Key:      c.Key.forETR(),
		Locators: locators,
		TTL:      uint32(min(c.TTL/time.Minute, math.MaxUint32)),
		Period:   c.Period,
		DeadPeer: c.Session.DeadPeer,
		MTU:      c.MTU,
		Reliable: c.Transport != UDP,
		Proxy:    !c.NoProxy,
		Merge:    c.Merge,
		UseTTL:   c.ExpireByTTL,
		Rand:     rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
}

func (k Key) forETR() etr.Key { return etr.Key{ID: k.ID, Algorithm: k.Algorithm, Secret: k.Secret} }

// encodeRLOCs sorts them by address, as RFC 9301, section 5.5, asks.
func encodeRLOCs(rlocs []RLOC) (locators wire.Locators, err error) {
	if len(rlocs) > maxRLOCs {
		return nil, fmt.Errorf("%d RLOCs: a mapping holds at most %d", len(rlocs), maxRLOCs)
	}
	rlocs = slices.Clone(rlocs)
	slices.SortFunc(rlocs, func(a, b RLOC) int { return a.Addr.Unmap().Compare(b.Addr.Unmap()) })
	for i, rloc := range rlocs {
		switch addr := rloc.Addr.Unmap(); {
		case !addr.IsValid() || addr.IsUnspecified() || addr.Zone() != "":
			return nil, fmt.Errorf("RLOC %s is not the address of a router", addr)
		case i > 0 && addr == rlocs[i-1].Addr.Unmap():
			return nil, fmt.Errorf("RLOC %s is listed twice", addr)
		}
		locators = locators.Append(wire.Locator{
			Addr:     wire.IPAddr(rloc.Addr.Unmap()),
			Priority: rloc.Priority, Weight: rloc.Weight, MulticastPriority: 255,
			Local: true, Reachable: true,
		})
	}
	return locators, nil
}
