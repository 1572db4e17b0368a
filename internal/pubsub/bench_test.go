package pubsub

import (
	"net/netip"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// echo stands for a subscriber at no cost but the MAC of its acknowledgements.
type echo struct {
	unobserved
	w       *world
	key     *wire.Key
	from    netip.AddrPort
	inbox   []byte
	ends    []int
	message wire.MapNotify
	ack     []byte
}

func (e *echo) Send(_ netip.AddrPort, _ netip.Addr, datagram []byte) {
	e.inbox = append(e.inbox, datagram...)
	e.ends = append(e.ends, len(e.inbox))
}

func (e *echo) settle() {
	for w := e.w; w.Advance(w.now).Equal(w.now) || len(e.ends) > 0; e.inbox, e.ends = e.inbox[:0], e.ends[:0] {
		start := 0
		for _, end := range e.ends {
			w.must(e.message.Parse(e.inbox[start:end]))
			e.message.Ack, start = true, end
			e.ack = e.message.Append(e.ack[:0], e.key)
			w.must(e.message.Parse(e.ack))
			if !w.Ack(w.now, &e.message, e.from) {
				w.Fatal("an acknowledgement was rejected")
			}
		}
	}
}

// echoed returns a subscriber to all hosts, and a function that reads the
// journal's last change again, so that the table's own cost stays out.
func echoed(t testing.TB, hosts int) (e *echo, publish func()) {
	w := newWorld(t, 1)
	s := w.newStrict(1)
	s.subscribe(100, campus)
	e = &echo{w: w, key: wire.NewKey([]byte(sharedSecret)), from: s.addr}
	w.network = e
	for i := range hosts {
		w.put(host(i+1), 1)
		e.settle()
	}
	return e, func() {
		w.cursor--
		w.now = w.now.Add(time.Microsecond)
		e.settle()
	}
}

func TestAPublicationAllocatesNothing(t *testing.T) {
	e, publish := echoed(t, 100)
	before := e.w.Stats().Acks
	e.w.expect(testing.AllocsPerRun(1000, publish), 0, "allocations")
	e.w.expect(e.w.Stats().Acks-before, 1001, "acknowledged publications")
}

func BenchmarkPublishAndAck(b *testing.B) {
	_, publish := echoed(b, 1000)
	b.ReportAllocs()
	for b.Loop() {
		publish()
	}
}

func BenchmarkFeed(b *testing.B) {
	const hosts = 100_000
	e, _ := echoed(b, hosts)
	b.ReportAllocs()
	for b.Loop() {
		e.w.startFeed(e.w.find(ID{xtrID(1), campus}))
		e.settle()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/hosts, "ns/record")
}

func BenchmarkAdvanceWithoutSubscriptions(b *testing.B) {
	w := newWorld(b, 1)
	for b.Loop() {
		w.Advance(w.now)
	}
}
