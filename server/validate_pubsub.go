package server

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// maxITRRLOCs is what a Map-Request can carry.
const maxITRRLOCs = 32

func (v *validator) pubSub(p PubSub) {
	v.optionalKey("pubsub.key", p.Key)
	v.duration("pubsub.retransmit", p.Retransmit, time.Millisecond, time.Hour)
	v.duration("pubsub.give-up", p.GiveUp, time.Millisecond, 30*day)
	v.duration("pubsub.pace", p.Pace, time.Microsecond, time.Hour)
	for i, id := range p.Allow {
		v.xtrID(itemPath("pubsub.allow", i), id)
	}
	for i, id := range p.Deny {
		v.xtrID(itemPath("pubsub.deny", i), id)
	}
	ids := map[wire.XTRID]bool{}
	for i, subscriber := range p.Subscribers {
		path := itemPath("pubsub.subscribers", i)
		if v.xtrID(path+".xtr-id", subscriber.XTRID) && ids[subscriber.XTRID] {
			v.failf(path+".xtr-id", "%v is listed twice", subscriber.XTRID)
		}
		ids[subscriber.XTRID] = true
		if subscriber.Key == (Key{}) && p.Key == (Key{}) {
			v.failf(path+".key", "a subscriber needs a key of its own, or the shared pubsub.key")
		}
		v.subscriber(path, subscriber)
	}
}

func (v *validator) subscriber(path string, s Subscriber) {
	v.optionalKey(path+".key", s.Key)
	if len(s.Prefixes) > 0 && len(s.RLOCs) == 0 {
		v.failf(path+".rlocs", "a subscriber with prefixes needs an RLOC to be notified at")
	}
	if len(s.RLOCs) > maxITRRLOCs {
		v.failf(path+".rlocs", "a subscriber has at most %d RLOCs", maxITRRLOCs)
	}
	rlocs := map[netip.Addr]bool{}
	for i, addr := range s.RLOCs {
		v.rloc(itemPath(path+".rlocs", i), addr, rlocs)
	}
	prefixes := map[wire.EID]bool{}
	for i, prefix := range s.Prefixes {
		at := itemPath(path+".prefixes", i)
		if v.eid(at, prefix) && prefixes[prefix] {
			v.failf(at, "%v is listed twice", prefix)
		}
		prefixes[prefix] = true
	}
}

func (v *validator) xtrID(path string, id wire.XTRID) bool {
	if id.IsZero() {
		v.failf(path, "an xTR-ID is required, and all zeros counts as none")
	}
	return !id.IsZero()
}
