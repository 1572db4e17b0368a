package server

import "slices"

// clone returns a copy that shares no slice with c.
func (c Config) clone() Config {
	own(&c.Listen.UDP, &c.Listen.TCP, &c.Listen.QUIC, &c.Listen.SCTP, &c.Cluster.Etcd)
	own(&c.Sites)
	for i := range c.Sites {
		own(&c.Sites[i].Keys)
		own(&c.Sites[i].Prefixes)
		own(&c.Sites[i].AllowedLocators)
	}
	own(&c.Static)
	for i := range c.Static {
		own(&c.Static[i].Locators)
	}
	own(&c.PubSub.Allow, &c.PubSub.Deny)
	own(&c.PubSub.Subscribers)
	for i := range c.PubSub.Subscribers {
		own(&c.PubSub.Subscribers[i].RLOCs)
		own(&c.PubSub.Subscribers[i].Prefixes)
	}
	own(&c.LISPSec.Keys)
	own(&c.TCP.Keys)
	return c
}

// own replaces each list by a copy of it.
func own[T any](lists ...*[]T) {
	for _, list := range lists {
		*list = slices.Clone(*list)
	}
}
