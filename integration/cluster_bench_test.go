package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// benchFabric is three nodes on three members, with no valve between them.
func benchFabric(b *testing.B) (*fabric, []*node) {
	f := newFabric(b, 3)
	var nodes []*node
	for n := 1; n <= 3; n++ {
		nodes = append(nodes, f.benchNode(n))
	}
	return f, nodes
}

func (f *fabric) benchNode(n int) *node {
	return f.nodeWith(n, fmt.Sprintf("node: ms-%d, etcd: [%s, %s, %s]", n, f.member(0), f.member(1), f.member(2)), "")
}

// BenchmarkClusterThroughput registers b.N hosts, a third through each node, until
// every node holds them all. Then it times a fourth node's start.
func BenchmarkClusterThroughput(b *testing.B) {
	f, nodes := benchFabric(b)
	hosts := make([][]wire.EID, len(nodes))
	for i := range b.N {
		hosts[i%len(nodes)] = append(hosts[i%len(nodes)], clusterHost(i))
	}
	b.ResetTimer()
	for i := range nodes {
		if err := f.edge(i+1, nil, i+1).AddAll(hosts[i]); err != nil {
			b.Fatal(err)
		}
	}
	for _, n := range nodes {
		// Each tenth has its own patience.
		for tenth := 1; tenth <= 10; tenth++ {
			n.waitForMetric(float64(b.N*tenth/10), "lispms_prefixes ")
		}
	}
	b.StopTimer()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "writes/s")

	began := time.Now()
	if got := f.benchNode(4).metric("lispms_prefixes "); got != float64(b.N) {
		b.Fatalf("a new node is ready with %v hosts of %d", got, b.N)
	}
	b.ReportMetric(time.Since(began).Seconds(), "s-to-start")
	if status, err := f.client.Status(b.Context(), f.member(0).String()); err == nil {
		b.ReportMetric(float64(status.DbSize)/float64(b.N), "etcd-B/write")
	}
}

// BenchmarkClusterMove moves one host back and forth between ETRs on two nodes,
// and times each move until it is in the cache of the third node's subscriber.
func BenchmarkClusterMove(b *testing.B) {
	f, nodes := benchFabric(b)
	routers := []*router{nodes[0].router(1).connect(), nodes[1].router(2).connect()}
	changes := f.border(0, 3).Changes(b.Context())
	var took []time.Duration
	var began time.Time
	move := func() {
		to := routers[len(took)%2]
		frame := to.registration(to.mapRegister(1440, "10.0.0.1"))
		began = time.Now()
		to.write(frame)
		to.wantFrame(wire.FrameAck)
		to.wantFrame(wire.FrameMappingNotification)
	}
	b.ResetTimer()
	move()
	for change := range changes {
		if change.EID != clusterHost(1) {
			continue
		}
		if took = append(took, change.Time.Sub(began)); len(took) == b.N {
			break
		}
		if len(took) > 1 {
			wantNotification(routers[len(took)%2], "10.0.0.1/32 "+routers[(len(took)+1)%2].rloc)
		} else {
			routers[1].waitForMapping("10.0.0.1", routers[0].rloc)
		}
		move()
	}
	slices.Sort(took)
	b.ReportMetric(took[len(took)/2].Seconds()*1000, "p50-ms")
	b.ReportMetric(took[len(took)*99/100].Seconds()*1000, "p99-ms")
}
