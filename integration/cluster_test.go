package integration

import (
	"fmt"
	"testing"

	"github.com/lispms/lispms/internal/cluster"
	"github.com/lispms/lispms/wire"
)

// wantNotification reads a Mapping Notification on the router's session.
func wantNotification(r *router, want string) {
	r.t.Helper()
	var m wire.MappingNotification
	if err := m.Parse(r.wantFrame(wire.FrameMappingNotification)); err != nil || describe(&m.Record) != want {
		r.t.Fatalf("the ETR was told %s (%v), want %s", describe(&m.Record), err, want)
	}
}

func withdrawOnSession(r *router, eid string) {
	r.t.Helper()
	r.write(r.registration(r.mapRegister(0, eid)))
	r.wantFrame(wire.FrameAck)
}

func TestClusterDelayedWriteLosesToLaterRegistration(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a, b := f.node(1, ""), f.node(2, "")
	early, late := a.router(1).connect(), b.router(2).connect()
	a.cut()
	early.register("10.0.0.1")
	early.register("10.0.0.2")
	late.register("10.0.0.1")
	a.waitForState(cluster.Degraded, "does not answer")
	early.waitForMapping("10.0.0.1", "192.0.2.1")
	if s := a.status(); s.Pending != 2 || s.WriteLag <= 0 || a.metric(`lispms_cluster_state{state="degraded"}`) != 1 {
		t.Errorf("while cut off: %+v", s)
	}
	a.mend()
	wantNotification(early, "10.0.0.1/32 192.0.2.2")
	f.waitForKeys(3)
	b.waitForMembers("ms-1 up 2, ms-2 up 1")
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.2", clusterHost(2): "192.0.2.1"}, a, b)
	late.register("10.0.0.3") // Its Ack is the next frame, so it was told of no move.

	// The delayed registration still stands, behind the later one.
	withdrawOnSession(late, "10.0.0.1")
	wantNotification(early, "10.0.0.1/32 192.0.2.1")
}

func TestClusterExpiresAbsentNodesButNotWhileCutOff(t *testing.T) {
	t.Parallel()
	const timers = "timers: {registration: 2s}"
	f := newFabric(t, 1)
	a, b := f.node(1, timers), f.node(2, timers)
	one, two := a.router(1).connect(), b.router(2).connect()
	one.register("10.0.0.1")
	two.register("10.0.0.2")
	two.register("10.0.0.3")
	all := whereabouts{clusterHost(1): "192.0.2.1", clusterHost(2): "192.0.2.2", clusterHost(3): "192.0.2.2"}
	waitForTables(t, all, a, b)

	for _, compacted := range []bool{false, true} {
		a.cut()
		b.waitForMembers("ms-2 up 2")
		waitForTables(t, all, a)
		loads := a.metric("lispms_cluster_loads_total")
		if compacted {
			withdrawOnSession(two, "10.0.0.3")
			delete(all, clusterHost(3))
			f.waitForKeys(1)
			f.compact()
			loads++
		}
		a.mend()
		waitForTables(t, all, a, b)
		if got := a.metric("lispms_cluster_loads_total"); got != loads {
			t.Errorf("compacted %t: etcd was read %v times, want %v", compacted, got, loads)
		}
	}
	a.waitFor("cluster: degraded", "reads the whole table again")
	a.waitForState(cluster.Healthy, "")

	b.kill()
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.1"}, a)
	f.waitForKeys(1)
	if expired := a.metric(`lispms_changes_total{kind="expired"}`); expired != 1 {
		t.Errorf("%v registrations expired, want 1", expired)
	}
}

func TestClusterFailoverKeepsRankAndOutlivesTheOldNodesTimer(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a, b := f.node(1, "timers: {registration: 2s}"), f.node(2, "")
	old, rival := a.router(1).connect(), b.router(2).connect()
	for _, eid := range []string{"10.0.0.1", "10.0.0.2", "10.0.0.3"} {
		old.register(eid)
	}
	b.waitForMembers("ms-1 up 3, ms-2 up 0")
	rival.register("10.0.0.1")

	// The old node still takes its session for live.
	moved := b.router(1).connect()
	moved.register("10.0.0.1")
	moved.register("10.0.0.2")
	a.waitForMembers("ms-1 up 1, ms-2 up 3")
	old.tcp.Close()
	f.waitForKeys(3)
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.2", clusterHost(2): "192.0.2.1"}, a, b)
}

func TestClusterFailoverKeepsAReturnThatAPartitionDelayed(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a, b := f.node(1, ""), f.node(2, "")
	home := a.router(1).connect()
	home.register("10.0.0.1")
	b.waitForMembers("ms-1 up 1, ms-2 up 0")
	b.router(2).connect().register("10.0.0.1")
	wantNotification(home, "10.0.0.1/32 192.0.2.2")

	a.cut()
	home.register("10.0.0.1") // The host is back.
	home.tcp.Close()
	home = b.router(1).connect()
	home.register("10.0.0.1")
	b.waitUntilWritten()
	a.mend()
	a.waitForMembers("ms-1 up 0, ms-2 up 2")
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.1"}, a, b)
}

func TestClusterAsksAgainWhenAnETRsOtherNodeStops(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a, b := f.node(1, ""), f.node(2, "")
	first := a.router(1).connect()
	first.register("10.0.0.1")
	b.waitForMembers("ms-1 up 1, ms-2 up 0")
	b.router(1).connect().register("10.0.0.1")
	a.waitForMembers("ms-1 up 0, ms-2 up 1")
	b.stop()
	first.wantFrame(wire.FrameRefresh)
	first.register("10.0.0.1")
	a.waitForMembers("ms-1 up 1, ms-2 down 0")
}

func TestClusterRestartRevivesNothing(t *testing.T) {
	t.Parallel()
	for name, state := range map[string]string{"store": "state: {dir: " + t.TempDir() + "}", "no store": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFabric(t, 1)
			a, b := f.node(1, state), f.node(2, "")
			etr := a.router(1).connect()
			for _, eid := range []string{"10.0.0.1", "10.0.0.2", "10.0.0.3"} {
				etr.register(eid)
			}
			a.stop()
			b.waitForMembers("ms-1 down 3, ms-2 up 0")
			etr = b.router(1).connect()
			withdrawOnSession(etr, "10.0.0.1")
			etr.rloc = "192.0.2.9"
			etr.register("10.0.0.2")
			etr.register("10.0.0.4")
			b.waitForMembers("ms-1 down 1, ms-2 up 2")
			f.waitForKeys(3)

			a.restart()
			want := whereabouts{clusterHost(2): "192.0.2.9", clusterHost(3): "192.0.2.1", clusterHost(4): "192.0.2.9"}
			if got := a.table(); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("when ready the table is %v, want %v", got, want)
			}
			b.waitForMembers("ms-1 up 1, ms-2 up 2")
			waitForTables(t, want, a, b)
		})
	}
}
