package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/cluster"
	"github.com/lispms/lispms/xtr"
)

// renewOften lets a subscriber notice a dead node soon.
const renewOften = 3 * time.Second

// campus moves hosts among ETRs, and knows where each should be.
type campus struct {
	t      *testing.T
	edges  []*xtr.ETR
	at     map[int]int
	random *rand.Rand
	told   atomic.Int64 // of moves
}

// newCampus starts an ETR for each list of nodes that it may fail over along.
func (f *fabric) newCampus(t *testing.T, orders ...[]int) *campus {
	t.Helper()
	c := &campus{t: t, at: map[int]int{}, random: rand.New(rand.NewPCG(8, 8))}
	for i, order := range orders {
		c.edges = append(c.edges, f.edge(i+1, func(e xtr.ETREvent) {
			if e.Kind == xtr.ETRMoved {
				c.told.Add(1)
			}
		}, order...))
		// An ETR without hosts would open no session.
		if c.at[1000+i] = i; c.edges[i].Add(clusterHost(1000+i)) != nil {
			t.Fatal("the ETR refuses a host")
		}
	}
	return c
}

// settle waits until every ETR has a session that has answered everything.
func (c *campus) settle() {
	c.t.Helper()
	for i, etr := range c.edges {
		eventually(c.t, func() error {
			if s := etr.Status().Servers[0]; s.State != xtr.ServerSession || s.Pending+s.AckWait+s.Withdrawing > 0 {
				return fmt.Errorf("ETR %d: %+v", i+1, s)
			}
			return nil
		})
	}
}

// stir moves half of 300 hosts and withdraws a few. The ETR that a host has left
// is not told so, and keeps its registration.
func (c *campus) stir() {
	c.t.Helper()
	c.settle()
	for _, host := range c.random.Perm(300)[:150] {
		if c.random.IntN(10) == 0 {
			for _, etr := range c.edges {
				etr.Remove(clusterHost(host))
			}
			delete(c.at, host)
			continue
		}
		to := c.random.IntN(len(c.edges))
		if from, known := c.at[host]; known && from == to {
			continue
		}
		if err := c.edges[to].Add(clusterHost(host)); err != nil {
			c.t.Fatal(err)
		}
		c.at[host] = to
	}
	c.settle()
}

func (c *campus) whereabouts() whereabouts {
	want := whereabouts{}
	for host, edge := range c.at {
		want[clusterHost(host)] = fmt.Sprint("192.0.2.", edge+1)
	}
	return want
}

func TestClusterAgreesAfterKillsAndPartitions(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 3)
	nodes := []*node{f.node(1, "state: {dir: "+t.TempDir()+"}"), f.node(2, ""), f.node(3, "")}
	holders := []tableHolder{nodes[0], nodes[1], nodes[2]}
	orders := [][]int{{1, 2, 3}, {2, 3, 1}, {3, 1, 2}}
	for _, order := range orders {
		holders = append(holders, f.border(renewOften, order...))
	}
	c := f.newCampus(t, orders...)
	agree := func(after string) {
		t.Helper()
		t.Log(after)
		waitForTables(t, c.whereabouts(), holders...)
	}
	c.stir()
	c.stir()
	agree("moves")
	eventually(t, func() error {
		if c.told.Load() == 0 {
			return fmt.Errorf("no ETR has heard of a move to another node")
		}
		return nil
	})

	f.members[0].kill()
	c.stir()
	agree("a member killed")

	f.members[1].signal(syscall.SIGSTOP)
	c.stir()
	nodes[0].waitForState(cluster.Degraded, "")
	c.stir()
	f.startMember(0)
	agree("no quorum, and then a member that stays silent")
	f.members[1].signal(syscall.SIGCONT)

	nodes[2].cut()
	c.stir()
	nodes[2].waitForState(cluster.Degraded, "")
	c.stir()
	nodes[2].mend()
	agree("a node cut off")

	nodes[0].waitUntilWritten()
	nodes[0].kill()
	holders = slices.Delete(holders, 0, 1)
	eventually(t, func() error {
		if s := c.edges[0].Status().Servers[0]; s.Server == nodes[0].udp {
			return fmt.Errorf("the ETR has not failed over: %+v", s)
		}
		return nil
	})
	c.settle()
	agree("a node killed")
	c.stir()
	nodes[0].restart()
	nodes[1].waitUntilWritten()
	nodes[1].kill()
	nodes[1].restart()
	holders = append(holders, nodes[0])
	agree("one node back with a stale store, and one restarted without any")
	c.stir()
	agree("moves")
	for _, n := range nodes {
		n.waitForState(cluster.Healthy, "")
		n.stop()
	}
}

// Such a member still takes connections, and for a while believes in its leader.
func TestClusterAgreesWhileEachMemberIsCutFromTheOthers(t *testing.T) {
	t.Parallel()
	f := planFabric(t)
	f.partMembers(3)
	f.startEtcd(3, nil)
	join := func(n int, members string) *node {
		return f.nodeWith(n, fmt.Sprintf("node: ms-%d, lease: 3s, etcd: [%s]", n, members), "")
	}
	firstTwo := fmt.Sprint(f.member(0), ", ", f.member(1))
	a, b, remote := join(1, firstTwo), join(2, firstTwo), join(3, f.member(2).String())
	holders := []tableHolder{a, b, remote, f.border(time.Hour, 1), f.border(time.Hour, 3)}
	c := f.newCampus(t, []int{1}, []int{2}, []int{3})
	c.stir()
	waitForTables(t, c.whereabouts(), holders...)

	t.Log("a node that shares its member's fate")
	f.peerValves[2].cut()
	c.stir()
	remote.waitForState(cluster.Degraded, "")
	c.stir()
	f.peerValves[2].mend()
	waitForTables(t, c.whereabouts(), holders...)

	for range 2 {
		own := slices.Index([]string{f.member(0).String(), f.member(1).String()}, a.status().Etcd)
		if own < 0 {
			t.Fatalf("the node has no member: %+v", a.status())
		}
		t.Log("a node that must leave member", own)
		f.peerValves[own].cut()
		c.stir()
		waitForTables(t, c.whereabouts(), holders...)
		eventually(t, func() error {
			if s := a.status(); s.State != cluster.Healthy || s.Etcd != f.member(1-own).String() {
				return fmt.Errorf("the node is not with the other member: %+v", s)
			}
			return nil
		})
		f.peerValves[own].mend()
	}
}
