package store

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/wire"
)

// A subscription is one value under its ID. Removals that are added later follow
// it, each list under the ID and a serial number.

func subscriptionKey(id pubsub.ID) []byte { return appendEID(slices.Clone(id.XTRID[:]), id.Prefix) }

func packFlags(flags ...bool) (packed byte) {
	for i, set := range flags {
		if set {
			packed |= 1 << i
		}
	}
	return packed
}

func appendKey(b []byte, key pubsub.Key) []byte {
	return appendString(append(b, key.ID, byte(key.Algorithm)), key.Secret)
}

func (r *reader) key() pubsub.Key {
	return pubsub.Key{ID: r.byte(), Algorithm: wire.Algorithm(r.byte()), Secret: string(r.string())}
}

func appendSubscription(b []byte, s *pubsub.Saved, removals []wire.EID) []byte {
	b = append(b, packFlags(s.Secured, s.Configured, s.Negative, s.Muted), byte(s.Form))
	for _, word := range [...]uint64{s.SiteID, s.Acked, s.Reserved} {
		b = binary.BigEndian.AppendUint64(b, word)
	}
	b = appendAddr(binary.BigEndian.AppendUint16(b, s.Port), s.Local)
	b = appendKey(appendKey(b, s.Key), s.Wrapping)
	b = appendList(appendList(b, s.RLOCs, appendAddr), s.Proven, appendAddr)
	return appendList(appendList(b, s.Asked, appendEID), removals, appendEID)
}

// readSubscription adds one stored value to the list of those before it.
func readSubscription(list []pubsub.Saved, key, value []byte) ([]pubsub.Saved, error) {
	k, r := reader{rest: key}, reader{rest: value}
	id := pubsub.ID{XTRID: wire.XTRID(k.fixed(16)), Prefix: k.eid()}
	if len(k.rest) == 0 {
		flags := r.below(1 << 4)
		list = append(list, pubsub.Saved{
			ID: id, Secured: flags&1 != 0, Configured: flags&2 != 0, Negative: flags&4 != 0, Muted: flags&8 != 0,
			Form: wire.Form(r.byte()), SiteID: r.word(), Acked: r.word(), Reserved: r.word(),
			Port: r.port(), Local: r.addr(), Key: r.key(), Wrapping: r.key(),
			RLOCs: readList(&r, nil, r.addr), Proven: readList(&r, nil, r.addr), Asked: readList(&r, nil, r.eid),
		})
	}
	if k.err != nil || len(list) == 0 || list[len(list)-1].ID != id {
		return nil, errMalformed
	}
	s := &list[len(list)-1]
	s.Removals = readList(&r, s.Removals, r.eid)
	r.require(len(r.rest) == 0 && s.Key.Algorithm <= wire.HMACSHA256HKDF)
	return list, r.err
}

// putSubscriptions stores what the publisher collected. It sorts the list, as
// bbolt takes many new keys in linear time only if they come in order.
func (t *transaction) putSubscriptions(list []pubsub.Saved) {
	order := make([]*pubsub.Saved, len(list))
	for i := range list {
		order[i] = &list[i]
	}
	slices.SortStableFunc(order, func(a, b *pubsub.Saved) int {
		if c := bytes.Compare(a.XTRID[:], b.XTRID[:]); c != 0 {
			return c
		}
		return a.Prefix.Compare(b.Prefix)
	})
	for _, s := range order {
		key := subscriptionKey(s.ID)
		if !s.MoreRemovals {
			t.deleteFrom(t.subscriptions, key, func(k []byte) bool { return bytes.HasPrefix(k, key) })
		}
		if s.Ended {
			continue
		}
		if !s.MoreRemovals {
			t.put(t.subscriptions, key, appendSubscription(nil, s, s.Removals))
			continue
		}
		// The value keeps the removals that it has, so they move out to a list.
		old, _ := readSubscription(nil, key, payload(t.subscriptions.Get(key)))
		removals := s.Removals
		if len(old) == 1 {
			removals = append(old[0].Removals, removals...)
		}
		t.put(t.subscriptions, key, appendSubscription(nil, s, nil))
		if len(removals) > 0 {
			t.head.serial++
			t.put(t.subscriptions, binary.BigEndian.AppendUint64(slices.Clone(key), t.head.serial), appendList(nil, removals, appendEID))
		}
	}
}
