package sim

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

const (
	// shortestCalm lets all expire that nobody repeats, so that it cannot pass for right.
	shortestCalm = lifetime + inFlight
	// longestCalm is the bound on healing: a router's noticing, a lifetime for what it
	// then fails to withdraw, a second router's noticing, and the slowest retries.
	longestCalm = 2*latestNotice + lifetime + 2*time.Minute
)

// settle waits for check to pass.
func (f *fabric) settle(check func() error) {
	const step = 30 * time.Second
	f.runFor(shortestCalm)
	for calm := shortestCalm; ; calm += step {
		err := check()
		if err == nil {
			return
		}
		if calm >= longestCalm {
			failf("after %v of calm, %v", calm, err)
		}
		if calm == shortestCalm+step {
			for _, s := range f.subscribers {
				s.resubscribe()
			}
		}
		f.runFor(step)
	}
}

func (f *fabric) checkAll() error {
	for _, h := range f.hosts {
		if err := h.checkResolution(); err != nil {
			return err
		}
		if err := h.checkRegistrations(); err != nil {
			return err
		}
	}
	for _, r := range f.routers {
		if err := r.check(); err != nil {
			return err
		}
	}
	for _, s := range f.subscribers {
		if err := s.check(); err != nil {
			return err
		}
	}
	return nil
}

// whereIs returns the locator of the longest prefix around eid that is anywhere.
func (f *fabric) whereIs(eid wire.EID) (locators []string) {
	bits := -1
	for _, h := range f.hosts {
		if h.home != nil && h.eid.Contains(eid) && h.eid.Bits() > bits {
			bits, locators = h.eid.Bits(), []string{h.home.rloc.String()}
		}
	}
	return locators
}

// replyCatcher is an ITR on the server's own link.
type replyCatcher struct{ reply []byte }

func (c *replyCatcher) Send(_ netip.AddrPort, _ netip.Addr, datagram []byte) {
	c.reply = bytes.Clone(datagram)
}

// checkResolution sends a Map-Request, and routes by the reply as an ITR would:
// it must be right for this host, and for every other that it covers.
func (h *host) checkResolution() error {
	target := h.eid
	if ip := h.eid.IP().Addr(); ip.IsValid() {
		target = wire.IPEID(h.eid.Instance(), netip.PrefixFrom(ip, ip.BitLen()))
	}
	itr, question := netip.MustParseAddrPort("203.0.113.200:4342"), pubsub.Question{Nonce: 1, EID: target}
	request := transport.Datagram{Data: question.Append(nil, pubsub.Server{Addr: h.server.addr, RLOC: itr}), Remote: itr}
	var caught replyCatcher
	var reply wire.MapReply
	h.server.core.NewResolver(&caught).Answer(h.now, &request)
	if err := reply.Parse(caught.reply); err != nil {
		return fmt.Errorf("the Map-Reply for %v: %w", target, err)
	}
	eids := []wire.EID{target}
	for _, other := range h.hosts {
		eids = append(eids, other.eid)
	}
	for _, eid := range eids {
		var route *wire.Record
		for i, r := range reply.Records {
			if r.EID.Contains(eid) && (route == nil || r.EID.Bits() > route.EID.Bits()) {
				route = &reply.Records[i]
			}
		}
		want := h.whereIs(eid)
		if route == nil && eid == target || route != nil && !slices.Equal(addresses(route.Locators), want) {
			return fmt.Errorf("%v is at %v, but a request for %v gets %s", eid, want, target, describeRecords(reply.Records...))
		}
	}
	return nil
}

// checkRegistrations allows, beside the winner, only those of routers that were
// told of the move and have left it at that.
func (h *host) checkRegistrations() error {
	for _, r := range h.server.core.Table.Registrations(nil, h.eid) {
		if s := &h.stays[h.routerOf(r.ETR).index]; !s.listed || h.home == nil {
			return fmt.Errorf("the table still has %v from %s", h.eid, s.router.name)
		}
	}
	for i := range h.stays {
		switch s := &h.stays[i]; {
		case s.here() && s.told:
			return fmt.Errorf("%s has %v, and believes that it has moved", s.router.name, h.eid)
		case !s.here() && s.listed && !s.told:
			return fmt.Errorf("%s has not been told that %v has moved", s.router.name, h.eid)
		}
	}
	return nil
}

// check wants an ETR with hosts back on its session, and with nothing outstanding.
func (r *router) check() error {
	present := 0
	for _, h := range r.hosts {
		if h.home == r {
			present++
		}
	}
	status := r.core.Status()[0]
	if status.Registered != present || status.Refused+status.AckWait+status.Rejected+status.Withdrawing > 0 ||
		r.transport != 0 && present > 0 && !status.Session {
		return fmt.Errorf("%s has %d hosts, and its status is %+v", r.name, present, status)
	}
	return nil
}

// check wants all of the table within what s has asked for, and nothing in the
// cache that is untrue or that hides a host.
func (s *subscriber) check() error {
	table := s.server.core.Table
	for _, want := range s.wants {
		if c := s.core.Condition(want).Condition; c != pubsub.Confirmed && s.config.Renew == never {
			return fmt.Errorf("the subscription of %s to %v is in condition %d", s.name, want, c)
		}
	}
	for _, h := range s.hosts {
		prefix, cached := s.core.Longest(h.eid)
		wanted := slices.ContainsFunc(s.wants, func(want wire.EID) bool { return want.Contains(h.eid) })
		match, mapping := table.Longest(h.eid)
		got, want := cached.Record(prefix), mapping.Record(match)
		if (cached.Exists() || wanted && match == h.eid) && (!bytes.Equal(got.Locators, want.Locators) || mapping != nil && prefix != match) {
			return fmt.Errorf("for %v, %s has %s and the table %s", h.eid, s.name, describeRecords(got), describeRecords(want))
		}
	}
	for eid, cached := range s.core.From(wire.EID{}) {
		if s.mirror[eid] != cached || len(s.mirror) != s.core.Len() {
			return fmt.Errorf("the changes that %s has reported do not add up to its cache", s.name)
		}
		if got := cached.Record(eid); len(got.Locators) > 0 && table.Get(eid) == nil {
			return fmt.Errorf("%s has %s, which the table has not", s.name, describeRecords(got))
		}
	}
	return nil
}

// checkEmpty follows the departure of every host. An ETR may remain only for its session.
func (f *fabric) checkEmpty() error {
	if err := f.checkAll(); err != nil {
		return err
	}
	s, sessions := f.server.core.Table.Stats(), len(f.server.core.Sessions())
	if s.Prefixes+s.Registrations+s.Claims+s.Leases+s.Notices > 0 || s.ETRs > sessions {
		return fmt.Errorf("with no hosts and %d sessions, the table holds %d prefixes, %d registrations, %d claims, %d leases, %d notices and %d ETRs",
			sessions, s.Prefixes, s.Registrations, s.Claims, s.Leases, s.Notices, s.ETRs)
	}
	return nil
}

// checkDeserted follows the end of every router, and wants the server asleep.
func (f *fabric) checkDeserted() {
	core := f.server.core
	if etrs, sessions, admissions := core.Table.Stats().ETRs, len(core.Sessions()), core.Stats().Admissions; etrs+sessions+admissions > 0 {
		failf("with no routers, the server holds %d ETRs, %d sessions and %d admissions", etrs, sessions, admissions)
	}
	if s := core.Publisher.Stats(); s.Pending+s.InFlight > 0 {
		failf("the publisher still awaits %d confirmations and %d publications", s.Pending, s.InFlight)
	}
	if at := f.server.alarm.at; !at.IsZero() {
		failf("with nothing to do, the server wants to be called in %v", at.Sub(f.now))
	}
}
