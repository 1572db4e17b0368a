package server

import (
	"slices"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// coreConfig turns a valid Config, with its defaults, into the core's. It copies
// every slice, so that the caller may reuse its own.
func coreConfig(c Config) mapserver.Config {
	return mapserver.Config{
		Registration:       tableConfig(c),
		PubSub:             publisherConfig(c),
		OffersSessions:     len(c.Listen.TCP)+len(c.Listen.QUIC)+len(c.Listen.SCTP) > 0,
		AdmitAuthenticated: c.Sessions.AdmitAuthenticated,
		AdmissionTime:      c.Timers.Admission,
		MTU:                c.Replies.MTU,
		MaxSessions:        c.Limits.Sessions,
		MaxSockets:         socketsForSessions(c.Listen),
		QueuedBytes:        c.Limits.QueuedBytes,
		MaxAdmissions:      c.Limits.Admissions,
		ReplyRate:          c.Limits.ReplyRate,
	}
}

func mapSlice[From, To any](from []From, convert func(From) To) (to []To) {
	for _, item := range from {
		to = append(to, convert(item))
	}
	return to
}

func minutes(d time.Duration) uint32 { return uint32(d / time.Minute) }

func tableConfig(c Config) registration.Config {
	return registration.Config{
		Sites:             mapSlice(c.Sites, tableSite),
		Static:            mapSlice(c.Static, staticRecord),
		Lifetime:          c.Timers.Registration,
		Unregistered:      tableNegative(c.Replies.Unregistered),
		Outside:           tableNegative(c.Replies.Outside),
		NotifyControlPort: c.Replies.NotifyControlPort,
		JournalSize:       c.Limits.History,
		Limits: registration.Limits{
			PrefixesPerSite:      c.Limits.PrefixesPerSite,
			PrefixesPerETR:       c.Limits.PrefixesPerETR,
			RegistrantsPerPrefix: c.Limits.RegistrantsPerPrefix,
			Locators:             c.Limits.Locators,
		},
	}
}

func tableNegative(r NegativeReply) registration.Negative {
	return registration.Negative{TTL: minutes(r.TTL), Action: r.Action}
}

func tableSite(s Site) registration.Site {
	return registration.Site{
		Name: s.Name,
		Keys: mapSlice(s.Keys, func(k Key) registration.Key {
			return registration.Key{ID: k.ID, Algorithm: k.Algorithm, Secret: string(k.Secret)}
		}),
		Prefixes: mapSlice(s.Prefixes, func(p SitePrefix) registration.SitePrefix {
			return registration.SitePrefix{Prefix: p.Prefix, MoreSpecifics: p.AllowsMoreSpecifics()}
		}),
		AllowedLocators: slices.Clone(s.AllowedLocators),
		ProxyReply:      s.ProxyReply,
		CheckNonce:      s.CheckNonce,
		UnsignedXTRID:   s.UnsignedXTRID,
	}
}

func staticRecord(m StaticMapping) wire.Record {
	record := wire.Record{Prefix: wire.Prefix{EID: m.Prefix}, TTL: minutes(m.TTL)}
	for _, l := range m.Locators {
		record.Locators = record.Locators.Append(wire.Locator{
			Addr: wire.IPAddr(l.Address), Priority: l.Priority, Weight: l.Weight, MulticastPriority: 255, Reachable: true,
		})
	}
	return record
}

func publisherConfig(c Config) pubsub.Config {
	p := c.PubSub
	return pubsub.Config{
		Key: publisherKey(p.Key), Retransmit: p.Retransmit, GiveUp: p.GiveUp, Pace: p.Pace, SingleNonce: p.SingleNonce,
		Allow: slices.Clone(p.Allow), Deny: slices.Clone(p.Deny), MTU: c.Replies.MTU, Wrapping: mapSlice(c.LISPSec.Keys, publisherKey),
		Subscribers: mapSlice(p.Subscribers, func(s Subscriber) pubsub.Configured {
			return pubsub.Configured{XTRID: s.XTRID, Key: publisherKey(s.Key), RLOCs: slices.Clone(s.RLOCs), Prefixes: slices.Clone(s.Prefixes)}
		}),
		Limits: pubsub.Limits{
			Subscriptions: c.Limits.Subscriptions,
			PerXTR:        c.Limits.SubscriptionsPerXTR,
			Pending:       c.Limits.PendingSubscriptions,
			Rate:          c.Limits.SubscribeRate,
			Removals:      c.Limits.Removals,
		},
	}
}

func publisherKey(k Key) pubsub.Key {
	return pubsub.Key{ID: k.ID, Algorithm: k.Algorithm, Secret: string(k.Secret)}
}
