package xtr

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

func TestParseServer(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "192.0.2.1:4342", " 192.0.2.1:5 ": "192.0.2.1:5", "::ffff:192.0.2.1": "192.0.2.1:4342",
		"2001:db8::1": "[2001:db8::1]:4342", "[2001:db8::1]": "[2001:db8::1]:4342", "[fe80::1%eth0]:5": "[fe80::1%eth0]:5",
		"localhost:5": "127.0.0.1:5",
		"":            "", ":5": "", "192.0.2.1:0": "", "192.0.2.1:x": "", "192.0.2.1:65536": "", "192.0.2.256": "", "[::1": "", "2001:db8:::1": "",
	} {
		if got, err := ParseServer(text); want == "" && err == nil || want != "" && got.String() != want {
			t.Errorf("%q: got %s, %v, want %q", text, got, err, want)
		}
	}
}

func validETRConfig() ETRConfig {
	return ETRConfig{Servers: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:5000")}, Key: Key{Secret: "s3cret"}}
}

func TestETRConfigFaultsAreNamed(t *testing.T) {
	v4, v6 := netip.MustParseAddr("192.0.2.7"), netip.MustParseAddr("2001:db8::7")
	for want, spoil := range map[string]func(*ETRConfig){
		"no Map-Server":     func(c *ETRConfig) { c.Servers = nil },
		"server 192.0.2.1:": func(c *ETRConfig) { c.Servers = append(c.Servers, c.Servers...) },
		"no secret":         func(c *ETRConfig) { c.Key.Secret = "" },
		"algorithm 4":       func(c *ETRConfig) { c.Key.Algorithm = 4 },
		"listed twice":      func(c *ETRConfig) { c.RLOCs = []RLOC{{Addr: v4}, {Addr: v6}, {Addr: v4}} },
		"of a router":       func(c *ETRConfig) { c.RLOCs = []RLOC{{}} },
		"of the family":     func(c *ETRConfig) { c.Source = []netip.Addr{v6} },
		"period":            func(c *ETRConfig) { c.Period = -time.Second },
		"minutes":           func(c *ETRConfig) { c.TTL = 90 * time.Second },
		"MTU":               func(c *ETRConfig) { c.MTU = 100 },
		"to answer on":      func(c *ETRConfig) { c.NoProxy = true },
		"fingerprint":       func(c *ETRConfig) { c.Transport = QUIC },
		"transport quic":    func(c *ETRConfig) { c.Session.QUIC.Insecure = true },
		"transport tcp":     func(c *ETRConfig) { c.Transport, c.Session.TCPKey.Secret = UDP, "x" },
		"transport sctp":    func(c *ETRConfig) { c.Session.SCTPKey.Secret = "x" },
		"tcp key has no":    func(c *ETRConfig) { c.Session.TCPKey.Algorithm = "md5" },
	} {
		config := validETRConfig()
		spoil(&config)
		if _, err := NewETR(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	e, _ := NewETR(validETRConfig())
	host := wire.MustParseEID("10.0.0.1")
	if e.Add(host) == nil || e.AddAll([]wire.EID{host, {}}, RLOC{Addr: v4}) == nil || e.Remove(host) || e.Remove(wire.EID{}) {
		t.Error("took a host without an RLOC, or the zero EID")
	}
}

func TestETRSessionAddresses(t *testing.T) {
	config := validETRConfig()
	config.Source = []netip.Addr{netip.MustParseAddr("2001:db8::7"), netip.MustParseAddr("192.0.2.7")}
	for over, want := range map[Transport]string{
		TCP: "[192.0.2.7] [192.0.2.1:5000]", QUIC: "[192.0.2.7] [192.0.2.1:4343]", SCTP: "[192.0.2.7 2001:db8::7] [192.0.2.1:5000]",
	} {
		config.Transport = over
		if got := fmt.Sprint(config.sessionEnds(config.Servers[0])); got != want {
			t.Errorf("%s: got %s, want %s", over, got, want)
		}
	}
}

func TestETRConfigHidesItsSecrets(t *testing.T) {
	config := validETRConfig()
	config.Session.TCPKey.Secret, config.Session.SCTPKey.Secret = "s3cret", "s3cret"
	key, _ := json.Marshal(config.Key)
	session, _ := json.Marshal(config.Session)
	if text := fmt.Sprintf("%v %+v %#v %d %s %s", config, config, config, config.Key, key, session); strings.Contains(text, "s3cret") {
		t.Fatal(text)
	}
}
