package integration

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv/netns"
)

func TestSubscriberEqualsTheTableDespiteLoss(t *testing.T) {
	sideBySide(t)
	const hosts, ticksPerSecond, movesPerTick = 10_000, 100, 10
	s := serveOverVeth(t, "")
	s.capped(128 * mebibyte)
	ends := []*netns.Host{s.near, s.far}
	for _, end := range ends {
		end.DropInput(`iifname "eth0" numgen random mod 10 == 0 counter`)
	}
	var border cache
	s.far.Do(func() { border = newCache(t, netip.MustParseAddrPort(remoteServer), netip.MustParseAddr("192.0.2.2")) })
	border.follow(t, allHosts)

	truth, transports := placement{}, []string{"tcp", "quic", "udp", "tcp"}
	var etrs []*process
	for n, transport := range transports {
		var list strings.Builder
		for host := n; host < hosts; host += len(transports) {
			truth[host] = n
			fmt.Fprintln(&list, hostNumber(host))
		}
		etrs = append(etrs, s.farETR(n, transport, "--hosts", writeFile(t, filepath.Join(t.TempDir(), "hosts"), list.String())))
	}
	eventually(t, func() error { return truth.inCache(border) })

	random, moves, began := rand.New(rand.NewPCG(1, 1)), sized(2, 30)*ticksPerSecond*movesPerTick, time.Now()
	for n := range moves {
		if n%movesPerTick == 0 {
			time.Sleep(time.Until(began.Add(time.Duration(n/movesPerTick) * time.Second / ticksPerSecond)))
		}
		host := random.IntN(hosts)
		from := truth[host]
		truth[host] = (from + 1 + random.IntN(len(etrs)-1)) % len(etrs)
		etrs[truth[host]].say("add %s", hostNumber(host))
		etrs[from].say("del %s", hostNumber(host))
	}
	ended := time.Now()
	eventuallyWithin(t, 3*patience, func() error { return truth.inCache(border) })
	t.Logf("%d moves in %s; the subscriber was right %s later", moves, ended.Sub(began).Round(time.Millisecond), time.Since(ended).Round(time.Millisecond))
	eventually(t, func() error { return truth.inTable(s.local) })

	for _, end := range ends {
		dropped := regexp.MustCompile(`counter packets [1-9]\d*`).FindString(end.Run("nft", "list", "ruleset"))
		if t.Log(dropped, "dropped"); dropped == "" {
			t.Error("nftables has dropped nothing")
		}
	}
	lost := s.metric("lispms_publications_lost_total")
	if t.Logf("%.0f of %.0f publications were sent again", lost, s.metric("lispms_publications_total")); lost == 0 {
		t.Error("no publication was lost")
	}
	if ended := s.metric("lispms_subscriptions_ended_total"); ended > 0 {
		t.Errorf("the subscription was ended %v times", ended)
	}
}
