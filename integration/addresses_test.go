package integration

import (
	"net/netip"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv/netns"
	"github.com/lispms/lispms/wire"
)

// These tests need port 4342, wildcards or IPv6, so each has a host of its own.

func TestEverythingWorksOverIPv6(t *testing.T) {
	t.Parallel()
	host := netns.New(t)
	serveWith(t, host.Command, `listen: {udp: ":4342", tcp: ":4342"}`)
	watcher := startCommand(t, host.Command(binary, "lig", "[4099]2001:db8::7", "--server", "::1", "--watch", "--key", pubsubSecret))
	watcher.waitFor("subscribed")
	startCommand(t, host.Command(binary, "etr", "--server", "[::1]", "--key", siteSecret, "--rloc", "2001:db8:ffff::1", "[4099]2001:db8::7", "10.1.0.7")).waitFor("is up")
	watcher.waitFor("at 2001:db8:ffff::1")
	wantContains(t, host.Run(binary, "lig", "10.1.0.7", "--server", "::1"), "from [::1]:4342", "2001:db8:ffff::1")
	wantContains(t, host.Run(binary, "lig", "[4099]2001:db8::7", "--server", "127.0.0.1"), "from 127.0.0.1:4342", "2001:db8:ffff::1")
}

func TestAWildcardServerAnswersFromTheAddressAsked(t *testing.T) {
	t.Parallel()
	host := netns.New(t)
	s := serveWith(t, host.Command, `listen: {udp: ":4342", tcp: off}`)
	s.udp = netip.MustParseAddrPort("127.0.0.7:4342")
	host.Do(func() {
		r, rival := s.routerAt("127.0.0.1", 1), s.routerAt("127.0.0.1", 2)
		wantAnswer := func(what string) {
			_ = r.udp.SetReadDeadline(time.Now().Add(patience))
			if _, from, err := r.udp.ReadFromUDPAddrPort(make([]byte, 2048)); from != s.udp {
				t.Errorf("%s comes from %s, %v", what, from, err)
			}
		}
		r.send(r.mapRequest("10.1.0.7").Append(nil))
		wantAnswer("a Map-Reply")
		r.send(r.mapRegister(1440, "10.1.0.7").Append(nil, r.key))
		wantAnswer("a Map-Notify")
		rival.registerUDP(rival.mapRegister(1440, "10.1.0.7"))
		wantAnswer("the notice of a move")
		subscribe := r.mapRequest("10.1.0.7")
		subscribe.Queries[0].Subscribe, subscribe.HasIdentity, subscribe.Identity = true, true, wire.Identity{XTRID: wire.XTRID{1}}
		r.send(subscribe.Append(nil))
		wantAnswer("a confirmation")
	})
}

func TestRFC9301_8_3_TheBundledETRAnswersForwardedRequests(t *testing.T) {
	t.Parallel()
	host := netns.New(t)
	serveWith(t, host.Command, "listen: {udp: 127.0.0.1, tcp: 127.0.0.1}")
	startCommand(t, host.Command(binary, "etr", "--server", "127.0.0.1", "--key", siteSecret, "--rloc", "127.0.0.2", "--no-proxy", "10.1.0.0/24")).waitFor("registered")
	wantContains(t, host.Run(binary, "lig", "10.1.0.7", "--server", "127.0.0.1"), "from 127.0.0.2:4342", "10.1.0.0/24")

	startCommand(t, host.Command(binary, "etr", "--server", "127.0.0.1", "--key", siteSecret, "--rloc", "127.0.0.3", "--no-proxy", "10.2.0.7")).waitFor("registered")
	wantContains(t, host.Run(binary, "lig", "10.2.0.7", "--server", "127.0.0.1"), "from 127.0.0.3:4342")
}
