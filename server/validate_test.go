package server

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

func validatedSite(name, prefix string) Site {
	return Site{Name: name, Keys: []Key{{Secret: "s3cret"}}, Prefixes: []SitePrefix{{Prefix: wire.MustParseEID(prefix)}}}
}

func TestValidate(t *testing.T) {
	eid, addr, prefix := wire.MustParseEID, netip.MustParseAddr, netip.MustParsePrefix
	tcpKey := func(peer, algorithm string, id uint8) TCPKey {
		return TCPKey{Peer: prefix(peer), Secret: "s3cret", Algorithm: algorithm, SendID: id, RecvID: id}
	}
	tests := map[string]struct {
		change func(c *Config)
		want   string // the paths of the faults
	}{
		"zero timers and limits": {func(*Config) {}, ""},
		"defaults":               {func(c *Config) { sites := c.Sites; *c = DefaultConfig(); c.Sites = sites }, ""},
		"no sites":               {func(c *Config) { c.Sites = nil }, "sites"},
		"empty site":             {func(c *Config) { c.Sites[0] = Site{} }, "sites[0].name sites[0].keys sites[0].prefixes"},
		"same site twice":        {func(c *Config) { c.Sites = append(c.Sites, c.Sites[0]) }, "sites[1].name sites[1].prefixes[0]"},
		"nesting and instances": {func(c *Config) {
			c.Sites = append(c.Sites, validatedSite("b", "10.1.0.0/16"), validatedSite("c", "[1]10.0.0.0/8"))
		}, ""},
		"keys share an ID": {func(c *Config) { c.Sites[0].Keys = []Key{{Secret: "old"}, {Secret: "new"}} }, ""},
		"bad keys":         {func(c *Config) { c.Sites[0].Keys = []Key{{}, {Secret: "s3cret", Algorithm: 4}} }, "sites[0].keys[0] sites[0].keys[1].algorithm"},
		"host bits":        {func(c *Config) { c.Sites[0].AllowedLocators = []netip.Prefix{prefix("192.0.2.1/24")} }, "sites[0].allowed-locators[0]"},

		"UDP off":            {func(c *Config) { c.Listen.UDP = nil }, "listen.udp"},
		"QUIC on UDP's port": {func(c *Config) { c.Listen.QUIC = []string{"127.0.0.1:4342"} }, "listen.quic"},
		"free ports":         {func(c *Config) { c.Listen.UDP, c.Listen.QUIC = []string{":0"}, []string{":0"} }, ""},
		"one wildcard each":  {func(c *Config) { c.Listen.UDP = []string{"0.0.0.0:4342", "[::]:4342"} }, ""},
		"wildcard and host":  {func(c *Config) { c.Listen.TCP = []string{"0.0.0.0:1", "127.0.0.1:1"} }, "listen.tcp[1]"},
		"admin on TCP's port": {func(c *Config) {
			c.Listen.TCP, c.Admin.Listen = []string{":4380"}, "localhost:4380"
		}, "admin.listen"},
		"open admin":       {func(c *Config) { c.Admin.Listen = ":4380" }, "admin.listen"},
		"guarded admin":    {func(c *Config) { c.Admin = Admin{Listen: ":4380", Token: "s3cret"} }, ""},
		"token with space": {func(c *Config) { c.Admin.Token = "s3cret x" }, "admin.token"},
		"half key pairs":   {func(c *Config) { c.Admin.Key, c.QUIC.Certificate = "a", "b" }, "admin.key quic.certificate"},

		"cluster without node": {func(c *Config) { c.Cluster.Etcd = []string{"127.0.0.1:2379"} }, "cluster.node"},
		"node without cluster": {func(c *Config) { c.Cluster.Node = "a" }, "cluster.etcd"},
		"password in endpoint": {func(c *Config) {
			c.Cluster = Cluster{Etcd: []string{"http://me:s3cret@127.0.0.1"}, Node: "a/b", Username: "me"}
		}, "cluster.etcd[0] cluster.node cluster.username"},

		"timers": {func(c *Config) { c.Timers = Timers{180, -time.Second, 48 * time.Hour} }, "timers.registration timers.admission timers.dead-peer"},
		"replies": {func(c *Config) {
			c.Replies = Replies{Unregistered: NegativeReply{TTL: 90 * time.Second}, Outside: NegativeReply{Action: 6}, MTU: 575}
		}, "replies.unregistered.ttl replies.outside.action replies.mtu"},
		"limits at their edges": {func(c *Config) { c.Limits = Limits{Locators: 255, QueuedBytes: 256 << 10, History: 16384} }, ""},
		"limits past them": {func(c *Config) {
			c.Limits = Limits{Sessions: -1, Locators: 256, QueuedBytes: 256<<10 - 1, History: 16383}
		}, "limits.sessions limits.locators limits.queued-bytes limits.history"},
		"static": {func(c *Config) {
			border := StaticLocator{Address: addr("192.0.2.1")}
			c.Static = []StaticMapping{{Prefix: eid("::/0")}, {Prefix: eid("::/0"), Locators: []StaticLocator{border, border}}}
		}, "static[0].locators static[1].prefix static[1].locators[1]"},
		"static mapping beyond a datagram": {func(c *Config) {
			c.Limits.Locators, c.Static = 255, []StaticMapping{{Prefix: eid("::/0")}}
			for n := range byte(42) {
				c.Static[0].Locators = append(c.Static[0].Locators, StaticLocator{Address: netip.AddrFrom16([16]byte{0x20, 15: n})})
			}
		}, "static[0].locators"},

		"empty subscriber": {func(c *Config) {
			c.PubSub.Subscribers = []Subscriber{{Prefixes: []wire.EID{eid("10.0.0.0/8")}}}
		}, "pubsub.subscribers[0].xtr-id pubsub.subscribers[0].key pubsub.subscribers[0].rlocs"},
		"subscriber twice": {func(c *Config) {
			c.PubSub = PubSub{Key: Key{Secret: "s3cret"}, Subscribers: []Subscriber{{XTRID: wire.XTRID{1}}, {XTRID: wire.XTRID{1}}}}
		}, "pubsub.subscribers[1].xtr-id"},
		"IDs without secrets": {func(c *Config) { c.PubSub.Key.ID, c.SCTP.Key.ID = 1, 1 }, "pubsub.key sctp.key"},
		"LISP-SEC ID twice":   {func(c *Config) { c.LISPSec.Keys = []Key{{Secret: "a"}, {Secret: "b"}} }, "lisp-sec.keys[1]"},

		"TCP-AO rollover": {func(c *Config) { c.TCP.Keys = []TCPKey{tcpKey("10.0.0.0/8", "", 1), tcpKey("10.0.0.0/8", "", 2)} }, ""},
		"TCP keys clash": {func(c *Config) {
			c.TCP.Keys = []TCPKey{tcpKey("10.0.0.0/8", "", 1), tcpKey("10.1.0.0/16", "", 1), tcpKey("10.2.0.0/16", "md5", 0), tcpKey("::/0", "sha", 0)}
		}, "tcp.keys[1] tcp.keys[2] tcp.keys[3].algorithm"},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			c := Config{Listen: Listen{UDP: []string{":4342"}}, Sites: []Site{validatedSite("a", "10.0.0.0/8")}}
			test.change(&c)
			var paths []string
			err := c.Validate()
			if err != nil {
				for _, one := range err.(interface{ Unwrap() []error }).Unwrap() {
					fault, _ := errors.AsType[*ConfigError](one)
					paths = append(paths, fault.Path)
				}
				if strings.Contains(err.Error(), "s3cret") {
					t.Errorf("a secret shows: %v", err)
				}
			}
			if !slices.Equal(paths, strings.Fields(test.want)) {
				t.Errorf("want faults at %q, got:\n%v", test.want, err)
			}
		})
	}
}

func TestParseListen(t *testing.T) {
	for text, want := range map[string]netip.AddrPort{
		":4342":                netip.AddrPortFrom(netip.Addr{}, 4342),
		"localhost:0":          netip.MustParseAddrPort("127.0.0.1:0"),
		"[::ffff:192.0.2.1]:1": netip.MustParseAddrPort("192.0.2.1:1"),
		"[fe80::1%eth0]:1":     netip.MustParseAddrPort("[fe80::1%eth0]:1"),
	} {
		if got, err := parseListen(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "4342", "192.0.2.1", ":65536", ":lisp", "example.com:1", "::1:4342", "224.0.0.1:1"} {
		if got, err := parseListen(text); err == nil {
			t.Errorf("%q: got %v", text, got)
		}
	}
}
