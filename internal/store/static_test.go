package store

import (
	"net/netip"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/wire"
)

// setStatic makes the configuration map eids, and no others, to the locator of ETR n.
func (r *rig) setStatic(n int, eids ...wire.EID) {
	locators := wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(r.etr(n).addr.Addr())})
	r.config.Registration.Static = nil
	for _, eid := range eids {
		r.config.Registration.Static = append(r.config.Registration.Static, wire.Record{Prefix: wire.Prefix{EID: eid}, TTL: 5, Locators: locators})
	}
}

func (r *rig) reloadStatic(n int, eids ...wire.EID) {
	r.setStatic(n, eids...)
	r.Update(func(now time.Time) { r.core.Reconfigure(now, r.config) })
}

func TestStaticMappingsEditedWhileDownArePublished(t *testing.T) {
	for name, before := range map[string]func(*rig){
		"from the start":    func(*rig) {},
		"from a reload":     func(r *rig) { r.reloadStatic(7, host(1), host(2), host(3), host(4)) },
		"from a checkpoint": func(r *rig) { r.store.loseLog() },
		"under a host":      func(r *rig) { r.etr(1).register(host(1)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.setStatic(7, host(1), host(2), host(3))
			s := r.start().subscribe()
			before(r)
			s.wantCurrent()
			r.stop()
			r.setStatic(9, host(2))
			r.start().crash() // The removals outlive a start that sent nothing.
			r.start().wantAt(host(2), 9)
			s.wantCurrent()
		})
	}
}

func TestAConfiguredSubscriberHearsOfARemovedStaticMapping(t *testing.T) {
	r := newRig(t)
	s := r.subscriber()
	r.config.PubSub.Subscribers = []pubsub.Configured{{
		XTRID: wire.XTRID{0: 1}, Key: r.config.PubSub.Key, RLOCs: []netip.Addr{s.addr.Addr()}, Prefixes: []wire.EID{host(0).Truncate(8)},
	}}
	r.setStatic(7, host(1))
	r.start()
	s.wantCurrent()
	r.stop()
	r.setStatic(7)
	r.start()
	s.wantCurrent()
}

func TestAStaticRemovalThatThePublisherHadNotReachedIsPublished(t *testing.T) {
	r := newRig(t)
	r.setStatic(7, host(1))
	s := r.start().subscribe()
	r.commit()
	r.setStatic(7)
	r.core.Table.Reconfigure(r.now, r.config.Registration)
	r.stop()
	r.start()
	s.wantCurrent()
}
