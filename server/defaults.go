package server

import (
	"cmp"
	"time"

	"github.com/lispms/lispms/internal/registration"
)

// DefaultConfig listens for UDP and TCP on port 4342 and for HTTP on
// 127.0.0.1:4380. It keeps no state, and still needs Sites.
func DefaultConfig() Config {
	return Config{
		Listen: Listen{UDP: []string{":4342"}, TCP: []string{":4342"}},
		Admin:  Admin{Listen: "127.0.0.1:4380"},
	}.withDefaults()
}

func orDefault[T comparable](value *T, fallback T) { *value = cmp.Or(*value, fallback) }

func negativeReply(n registration.Negative) NegativeReply {
	return NegativeReply{time.Duration(n.TTL) * time.Minute, n.Action}
}

// withDefaults returns a copy that shares no slice with c.
func (c Config) withDefaults() Config {
	c = c.clone()
	table := registration.DefaultConfig()
	orDefault(&c.Cluster.Prefix, "/lispms")
	orDefault(&c.Cluster.Lease, 10*time.Second)
	orDefault(&c.Timers.Registration, table.Lifetime)
	orDefault(&c.Timers.Admission, 30*time.Second)
	orDefault(&c.Timers.DeadPeer, 30*time.Second)
	orDefault(&c.Replies.Unregistered, negativeReply(table.Unregistered))
	orDefault(&c.Replies.Outside, negativeReply(table.Outside))
	orDefault(&c.PubSub.Retransmit, 3*time.Second)
	orDefault(&c.PubSub.GiveUp, 15*time.Minute)
	orDefault(&c.Limits.Sessions, 50_000)
	orDefault(&c.Limits.Admissions, 100_000)
	orDefault(&c.Limits.PrefixesPerSite, table.Limits.PrefixesPerSite)
	orDefault(&c.Limits.PrefixesPerETR, table.Limits.PrefixesPerETR)
	orDefault(&c.Limits.RegistrantsPerPrefix, table.Limits.RegistrantsPerPrefix)
	orDefault(&c.Limits.Locators, table.Limits.Locators)
	orDefault(&c.Limits.Subscriptions, 1_000_000)
	orDefault(&c.Limits.SubscriptionsPerXTR, 100_000)
	orDefault(&c.Limits.PendingSubscriptions, 20_000)
	orDefault(&c.Limits.SubscribeRate, 10_000)
	orDefault(&c.Limits.Removals, 100_000)
	orDefault(&c.Limits.ReplyRate, 50_000)
	orDefault(&c.Limits.QueuedBytes, 16<<20)
	orDefault(&c.Limits.History, 1<<16)
	for i := range c.Static {
		orDefault(&c.Static[i].TTL, 15*time.Minute)
	}
	return c
}
