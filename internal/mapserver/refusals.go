package mapserver

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Refusal is a recent refusal of a record, a subscription or a connection, with its repeats.
type Refusal struct {
	First, Last time.Time
	Count       uint64
	Peer        netip.Addr
	XTRID       wire.XTRID
	EID         wire.EID // not valid for a connection
	Site        string
	Auth        wire.Auth
	Reason      string // the label of a registration.Cause, a pubsub.Refusal or a Drop
	Explanation string
}

// Refusals are kept for each peer, so that a noisy one cannot push out the rest.
const (
	maxRefusedPeers    = 1024
	maxRefusalsPerPeer = 16
)

type refusalLog struct {
	byPeer map[netip.Addr][]Refusal // oldest first
	peers  []netip.Addr             // oldest first
}

func (l *refusalLog) add(r Refusal) {
	list, known := l.byPeer[r.Peer]
	if !known {
		if len(l.peers) == maxRefusedPeers {
			delete(l.byPeer, l.peers[0])
			l.peers = l.peers[1:]
		}
		l.peers = append(l.peers, r.Peer)
	}
	r.First, r.Count = r.Last, 1
	if i := slices.IndexFunc(list, func(o Refusal) bool { return o.EID == r.EID && o.Reason == r.Reason }); i >= 0 {
		r.First, r.Count = list[i].First, list[i].Count+1
		list = slices.Delete(list, i, i+1)
	} else if len(list) == maxRefusalsPerPeer {
		list = slices.Delete(list, 0, 1)
	}
	l.byPeer[r.Peer] = append(list, r)
}

// Refusals yields the recent refusals, peer by peer. It only reads.
func (c *Core) Refusals() iter.Seq[*Refusal] {
	return func(yield func(*Refusal) bool) {
		for _, peer := range c.refusals.peers {
			list := c.refusals.byPeer[peer]
			for i := range list {
				if !yield(&list[i]) {
					return
				}
			}
		}
	}
}
