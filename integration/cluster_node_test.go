package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/cluster"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// node is a server of a fabric, which can be started again at its address.
type node struct {
	*mapServer
	*valve
	yaml string
}

// node starts server n, named ms-n, behind a valve.
func (f *fabric) node(n int, config string) *node {
	f.t.Helper()
	v := f.newValve()
	s := f.nodeWith(n, fmt.Sprintf("node: ms-%d, lease: 3s, etcd: [%s]", n, strings.Join(v.endpoints, ", ")), config)
	s.valve = v
	return s
}

func (f *fabric) nodeWith(n int, cluster, config string) *node {
	f.t.Helper()
	s := &node{yaml: fmt.Sprintf("listen: {udp: %s, tcp: %[1]s}\ncluster: {%s}\n%s", f.addr(n, nodePort), cluster, config)}
	s.mapServer = serve(f.t, s.yaml)
	return s
}

func (n *node) restart() {
	n.t.Helper()
	n.mapServer = serve(n.t, n.yaml)
}

func (n *node) status() (s cluster.Status) {
	n.t.Helper()
	if err := json.Unmarshal([]byte(n.get("/api/v1/cluster")), &s); err != nil {
		n.t.Fatal(err)
	}
	return s
}

func (n *node) waitForState(want cluster.State, reason string) {
	n.t.Helper()
	eventually(n.t, func() error {
		if s := n.status(); s.State != want || !strings.Contains(s.Reason, reason) {
			return fmt.Errorf("%s is %s (%s), want %s (%s)", s.Node, s.State, s.Reason, want, reason)
		}
		return nil
	})
}

// waitUntilWritten waits until killing the node would lose nothing.
func (n *node) waitUntilWritten() {
	n.t.Helper()
	eventually(n.t, func() error {
		if s := n.status(); s.Pending > 0 || s.Overflowed {
			return fmt.Errorf("changes are unwritten: %+v", s)
		}
		return nil
	})
}

// waitForMembers waits for a summary such as "ms-1 up 2, ms-2 down 0", where the
// numbers count registrations.
func (n *node) waitForMembers(want string) {
	n.t.Helper()
	eventually(n.t, func() error {
		var members []string
		for _, m := range n.status().Members {
			members = append(members, fmt.Sprint(m.Name, map[bool]string{true: " up ", false: " down "}[m.Up], m.Registrations))
		}
		if got := strings.Join(members, ", "); got != want {
			return fmt.Errorf("the nodes are %q, want %q", got, want)
		}
		return nil
	})
}

// whereabouts gives the locator of each host.
type whereabouts map[wire.EID]string

func (n *node) table() whereabouts {
	n.t.Helper()
	var page struct {
		Items []xtr.Mapping
		Next  string
	}
	if err := json.Unmarshal([]byte(n.get("/api/v1/registrations?limit=1000")), &page); err != nil || page.Next != "" {
		n.t.Fatalf("the table is unreadable, or longer than a page: %v", err)
	}
	table := whereabouts{}
	for _, m := range page.Items {
		table[m.EID] = m.Locators[0].Address
	}
	return table
}

type border struct{ *xtr.Subscriber }

func (b border) table() whereabouts {
	table := whereabouts{}
	for m := range b.All() {
		if len(m.Locators) > 0 {
			table[m.EID] = m.Locators[0].Address
		}
	}
	return table
}

type tableHolder interface{ table() whereabouts }

func waitForTables(t testing.TB, want whereabouts, holders ...tableHolder) {
	t.Helper()
	eventually(t, func() error {
		for i, holder := range holders {
			got := holder.table()
			for eid, locator := range want {
				if got[eid] != locator {
					return fmt.Errorf("holder %d has %s at %q, want %s", i, eid, got[eid], locator)
				}
			}
			if !maps.Equal(got, want) {
				return fmt.Errorf("holder %d has %d hosts, want %d", i, len(got), len(want))
			}
		}
		return nil
	})
}

func clusterHost(n int) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32))
}

func (f *fabric) servers(nodes []int) (addrs []netip.AddrPort) {
	for _, n := range nodes {
		addrs = append(addrs, f.addr(n, nodePort))
	}
	return addrs
}

func (f *fabric) background(run func(context.Context) error) {
	done := make(chan error, 1)
	go func() { done <- run(f.t.Context()) }()
	f.t.Cleanup(func() {
		if err := <-done; err != nil {
			f.t.Error(err)
		}
	})
}

// edge starts an ETR with the locator 192.0.2.n that fails over along nodes.
func (f *fabric) edge(n int, onEvent func(xtr.ETREvent), nodes ...int) *xtr.ETR {
	f.t.Helper()
	etr, err := xtr.NewETR(xtr.ETRConfig{
		Servers: f.servers(nodes), Failover: true, Key: xtr.Key{Secret: siteSecret}, XTRID: wire.XTRID{15: byte(n)},
		RLOCs:  []xtr.RLOC{{Addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}), Priority: 1, Weight: 100}},
		Source: []netip.Addr{f.addr(50+n, 0).Addr()}, Transport: xtr.TCP, OnEvent: onEvent,
	})
	if err != nil {
		f.t.Fatal(err)
	}
	f.background(etr.Run)
	<-etr.Ready()
	return etr
}

// border starts a subscriber to all IPv4 hosts that fails over along nodes.
func (f *fabric) border(renew time.Duration, nodes ...int) border {
	f.t.Helper()
	all := wire.MustParseEID("10.0.0.0/8")
	s, err := xtr.NewSubscriber(xtr.SubscriberConfig{Servers: f.servers(nodes), Key: xtr.Key{Secret: pubsubSecret}, Renew: renew})
	if err == nil {
		f.background(s.Run)
		err = s.Subscribe(all)
	}
	if err != nil {
		f.t.Fatal(err)
	}
	eventually(f.t, func() error { return s.Wait(f.t.Context(), all) })
	return border{s}
}
