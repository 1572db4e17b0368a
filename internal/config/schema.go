package config

import (
	"strings"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
)

func decodeConfig(root value, c *server.Config) {
	var stateGiven bool
	root.mapping(fields{
		"listen": section(fields{
			"udp":  listeners(&c.Listen.UDP, controlPort),
			"tcp":  listeners(&c.Listen.TCP, controlPort),
			"quic": listeners(&c.Listen.QUIC, quicPort),
			"sctp": listeners(&c.Listen.SCTP, controlPort),
		}),
		"admin": admin(&c.Admin),
		"state": section(fields{"dir": func(v value) {
			stateGiven = true
			stateDir(&c.State.Dir)(v)
		}}),
		"cluster":  cluster(&c.Cluster),
		"sessions": section(fields{"admit": scalar(&c.Sessions.AdmitAuthenticated, parseAdmit)}),
		"timers": section(fields{
			"registration": duration(&c.Timers.Registration),
			"admission":    duration(&c.Timers.Admission),
			"dead-peer":    duration(&c.Timers.DeadPeer),
		}),
		"sites":    list(&c.Sites, site),
		"static":   list(&c.Static, staticMapping),
		"replies":  replies(&c.Replies),
		"pubsub":   pubSub(&c.PubSub),
		"lisp-sec": section(fields{"keys": list(&c.LISPSec.Keys, key)}),
		"limits":   limits(&c.Limits),
		"tcp":      section(fields{"mss": count(&c.TCP.MSS), "keys": list(&c.TCP.Keys, tcpKey)}),
		"quic":     withKeyPair(&c.QUIC.Certificate, &c.QUIC.Key, fields{"client-ca": authority(&c.QUIC.ClientCA)}),
		"sctp": section(fields{
			"key": section(withSecret("secret", &c.SCTP.Key.Secret, fields{"id": unsigned(&c.SCTP.Key.ID)})),
		}),
	})
	if root.d.unread[root.path] {
		root.d.markUnread("sites")
	}
	if !stateGiven {
		var err error
		if c.State.Dir, err = defaultStateDir(c.Listen.UDP); err != nil {
			root.d.faults.Addf(0, "state.dir: %v; name a folder, or write off", err)
		}
	}
}

func admin(a *server.Admin) setter {
	return withKeyPair(&a.Certificate, &a.Key, withSecret("token", &a.Token, fields{
		"listen": adminListener(&a.Listen),
		"pprof":  boolean(&a.Pprof),
	}))
}

func cluster(c *server.Cluster) setter {
	return withKeyPair(&c.Certificate, &c.Key, withSecret("password", &c.Password, fields{
		"etcd":     list(&c.Etcd, etcdEndpoint),
		"node":     str(&c.Node),
		"prefix":   str(&c.Prefix),
		"username": str(&c.Username),
		"ca":       authority(&c.CA),
		"lease":    duration(&c.Lease),
	}))
}

func site(s *server.Site) setter {
	return section(fields{
		"name":             str(&s.Name),
		"keys":             list(&s.Keys, key),
		"prefixes":         list(&s.Prefixes, sitePrefix),
		"allowed-locators": allowList(&s.AllowedLocators, ipPrefix),
		"proxy-reply":      boolean(&s.ProxyReply),
		"check-nonce":      boolean(&s.CheckNonce),
		"unsigned-xtr-id":  boolean(&s.UnsignedXTRID),
	})
}

func sitePrefix(p *server.SitePrefix) setter {
	return withEID(&p.Prefix, fields{"more-specifics": boolean(&p.MoreSpecifics)})
}

func key(k *server.Key) setter {
	return func(v value) {
		v.mapping(withSecret("secret", &k.Secret, fields{
			"id":        unsigned(&k.ID),
			"algorithm": named(&k.Algorithm, wire.HMACSHA1, wire.HMACSHA256HKDF),
		}))
		// To Validate, {id: 0} looks like no key at all.
		if k.Secret == "" && !isEmpty(v.node) && !v.d.unread[v.path] && !v.d.incomplete[v.path] {
			v.failf("a key needs secret, secret-file or secret-env")
		}
	}
}

func staticMapping(m *server.StaticMapping) setter {
	return withEID(&m.Prefix, fields{"ttl": duration(&m.TTL), "locators": list(&m.Locators, staticLocator)})
}

func staticLocator(l *server.StaticLocator) setter {
	return func(v value) {
		l.Priority, l.Weight = 1, 100
		if v.isScalar() {
			ip(&l.Address)(v)
			return
		}
		v.mapping(fields{"address": ip(&l.Address), "priority": unsigned(&l.Priority), "weight": unsigned(&l.Weight)})
	}
}

func replies(r *server.Replies) setter {
	negative := func(n *server.NegativeReply) setter {
		return section(fields{"ttl": duration(&n.TTL), "action": named(&n.Action, wire.NoAction, wire.DropAuthFailure)})
	}
	return section(fields{
		"unregistered":        negative(&r.Unregistered),
		"outside":             negative(&r.Outside),
		"mtu":                 count(&r.MTU),
		"notify-control-port": boolean(&r.NotifyControlPort),
	})
}

func pubSub(p *server.PubSub) setter {
	return section(fields{
		"key":          key(&p.Key),
		"retransmit":   duration(&p.Retransmit),
		"give-up":      duration(&p.GiveUp),
		"pace":         duration(&p.Pace),
		"single-nonce": boolean(&p.SingleNonce),
		"allow":        allowList(&p.Allow, xtrID),
		"deny":         list(&p.Deny, xtrID),
		"subscribers":  list(&p.Subscribers, subscriber),
	})
}

func subscriber(s *server.Subscriber) setter {
	return section(fields{
		"xtr-id":   xtrID(&s.XTRID),
		"key":      key(&s.Key),
		"rlocs":    list(&s.RLOCs, ip),
		"prefixes": list(&s.Prefixes, func(e *wire.EID) setter { return withEID(e, fields{}) }),
	})
}

func limits(l *server.Limits) setter {
	return section(fields{
		"sessions":               count(&l.Sessions),
		"admissions":             count(&l.Admissions),
		"prefixes-per-site":      count(&l.PrefixesPerSite),
		"prefixes-per-etr":       count(&l.PrefixesPerETR),
		"registrants-per-prefix": count(&l.RegistrantsPerPrefix),
		"locators":               count(&l.Locators),
		"subscriptions":          count(&l.Subscriptions),
		"subscriptions-per-xtr":  count(&l.SubscriptionsPerXTR),
		"pending-subscriptions":  count(&l.PendingSubscriptions),
		"subscribe-rate":         count(&l.SubscribeRate),
		"removals":               count(&l.Removals),
		"reply-rate":             count(&l.ReplyRate),
		"queued-bytes":           tunable(&l.QueuedBytes, parseSize),
		"history":                count(&l.History),
	})
}

func tcpKey(k *server.TCPKey) setter {
	return section(withSecret("secret", &k.Secret, fields{
		"peer":      ipPrefix(&k.Peer),
		"algorithm": scalar(&k.Algorithm, func(text string) (string, error) { return strings.ToLower(text), nil }),
		"send-id":   unsigned(&k.SendID),
		"recv-id":   unsigned(&k.RecvID),
	}))
}
