package etr

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// echoRig keeps only what a server needs to answer each Registration with an Ack
// and a Mapping Notification, so that it allocates nothing.
type echoRig struct {
	*rig
	records []byte
	ack     []byte
	mapping []byte
}

const (
	recordOffset = 48 // in a Map-Register with HMAC-SHA-256
	recordLen    = 28 // of an IPv4 host with one IPv4 locator
)

func newEchoRig(tb testing.TB) *echoRig {
	r := &echoRig{rig: newRig(tb).start("192.168.0.1").establish(), ack: make([]byte, 7), mapping: make([]byte, 24+recordLen)}
	r.network, r.report = r, func(Event) {}
	return r
}

func (r *echoRig) SendFrame(_ SessionID, _ wire.FrameType, data []byte) {
	r.records = append(r.records, data[recordOffset:][:recordLen]...)
}

func (r *echoRig) drain() {
	ack, notification := wire.Frame{Type: wire.FrameAck, Data: r.ack}, wire.Frame{Type: wire.FrameMappingNotification, Data: r.mapping}
	for more := true; more; r.records = r.records[:0] {
		more = r.Tick(r.now).Equal(r.now)
		for rest := r.records; len(rest) > 0; rest = rest[recordLen:] {
			r.ack[0] = rest[5]
			copy(r.ack[1:], rest[10:])
			copy(r.mapping[24:], rest)
			_ = r.Frame(r.now, r.id, &ack)
			_ = r.Frame(r.now, r.id, &notification)
		}
	}
}

func scatteredHosts(n int) []wire.EID {
	hosts := make([]wire.EID, n)
	for i, place := range rand.New(rand.NewPCG(3, 4)).Perm(n) {
		hosts[i] = nthHost(place * 13)
	}
	return hosts
}

func heapInUse() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapInuse
}

// BenchmarkMillionHosts adds scattered hosts, signs their Registrations and takes
// the answers. It also times the longest single call: a Refresh of them all.
func BenchmarkMillionHosts(b *testing.B) {
	hosts := scatteredHosts(1_000_000)
	for b.Loop() {
		before, start := heapInUse(), time.Now()
		r := newEchoRig(b)
		for _, host := range hosts {
			r.Add(host, nil)
		}
		added := time.Now()
		r.drain()
		done := time.Now()
		if got := r.Status()[0].Stable; got != len(hosts)+1 {
			b.Fatalf("%d hosts are stable", got)
		}
		b.ReportMetric(float64(added.Sub(start))/float64(len(hosts)), "add-ns/host")
		b.ReportMetric(float64(done.Sub(added))/float64(len(hosts)), "register-ns/host")
		start = time.Now()
		r.refreshAll()
		b.ReportMetric(float64(time.Since(start))/1e6, "refresh-ms")
		b.ReportMetric(float64(heapInUse()-before)/float64(len(hosts)), "B/host")
		runtime.KeepAlive(r)
	}
}

func TestAHostTakesLittleMemoryAndAMessageNone(t *testing.T) {
	hosts := scatteredHosts(50_000)
	before, r := heapInUse(), newEchoRig(t)
	for _, host := range hosts {
		r.Add(host, nil)
	}
	r.drain()
	if each := (int64(heapInUse()) - int64(before)) / int64(len(hosts)); each > 125 {
		t.Errorf("%d bytes a host, which the collector's headroom doubles", each)
	}
	refresh := wire.Frame{Type: wire.FrameRefresh, Data: unhex("000000")}
	if n := testing.AllocsPerRun(2, func() { _ = r.Frame(r.now, r.id, &refresh); r.drain() }); n > 0 {
		t.Errorf("%v allocations to register everything again", n)
	}
	if status := r.Status()[0]; status.Stable != len(hosts)+1 {
		t.Errorf("%+v", status)
	}
}

// udpEchoRig acknowledges each Map-Register without allocating.
type udpEchoRig struct {
	*rig
	last []byte
}

func (r *udpEchoRig) SendDatagram(_ netip.AddrPort, data []byte) {
	r.last = append(r.last[:0], data...)
}

func TestAPeriodicRegistrationAllocatesNothing(t *testing.T) {
	r := &udpEchoRig{rig: newRig(t, plainUDP).start(hostA, hostB)}
	r.network, r.report = r, func(Event) {}
	var register wire.MapRegister
	var answer []byte
	n := testing.AllocsPerRun(100, func() {
		r.now = r.now.Add(time.Minute)
		r.Tick(r.now)
		_ = register.Parse(r.last)
		answer = (&wire.MapNotify{Signed: register.Signed}).Append(answer[:0], r.serverKey)
		r.Datagram(r.now, serverAddr, answer)
	})
	if n > 0 || r.Dropped() != (Dropped{}) {
		t.Errorf("%v allocations, %+v", n, r.Dropped())
	}
}
