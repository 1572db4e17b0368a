package transport

import (
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go/qlog"
	"github.com/quic-go/quic-go/qlogwriter"
)

// delivery notices stream data that stays unacknowledged. QUIC has no limit on
// that: on a path that loses only large packets, keep-alives would hold a useless
// connection for ever. The library shows acknowledgements only in its trace.
type delivery struct {
	mu sync.Mutex
	// inFlight lists what was sent beyond delivered, by rising packet number.
	inFlight []sentRange
	// ahead lists what was acknowledged beyond a hole, by rising offset.
	ahead           []sentRange
	delivered, sent int64     // Stream offsets.
	since           time.Time // When delivered last rose, or sent got ahead of it.

	limit   time.Duration
	stalled func()
	timer   *time.Timer // Set while it runs.
}

type sentRange struct {
	packet     qlog.PacketNumber
	start, end int64
}

// watch has stalled called once data has waited for limit without any progress.
func (d *delivery) watch(limit time.Duration, stalled func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.limit, d.stalled = limit, stalled
}

func (d *delivery) AddProducer() qlogwriter.Recorder { return d }
func (d *delivery) SupportsSchemas(string) bool      { return false }
func (d *delivery) Close() error                     { return nil }

func (d *delivery) RecordEvent(event qlogwriter.Event) {
	switch event := event.(type) {
	case qlog.PacketSent:
		for _, frame := range event.Frames {
			if data, ok := frame.Frame.(*qlog.StreamFrame); ok && data.Length > 0 {
				d.send(sentRange{event.Header.PacketNumber, data.Offset, data.Offset + data.Length})
			}
		}
	case qlog.PacketReceived:
		for _, frame := range event.Frames {
			if ack, ok := frame.Frame.(*qlog.AckFrame); ok && event.Header.PacketType == qlog.PacketType1RTT {
				d.acknowledge(ack.AcksPacket)
			}
		}
	}
}

func (d *delivery) send(r sentRange) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if r.end <= d.delivered {
		return
	}
	if d.sent == d.delivered {
		d.since = time.Now()
	}
	d.sent = max(d.sent, r.end)
	d.inFlight = append(d.inFlight, r)
	if d.timer == nil {
		d.timer = time.AfterFunc(d.limit, d.check)
	}
}

func (d *delivery) acknowledge(acked func(qlog.PacketNumber) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	before := d.delivered
	d.inFlight = slices.DeleteFunc(d.inFlight, func(r sentRange) bool {
		if acked(r.packet) {
			d.arrive(r)
			return true
		}
		return r.end <= d.delivered
	})
	if d.delivered > before {
		d.since = time.Now()
	}
}

func (d *delivery) arrive(r sentRange) {
	i := len(d.ahead)
	for i > 0 && d.ahead[i-1].start > r.start {
		i--
	}
	d.ahead = slices.Insert(d.ahead, i, r)
	for i = 0; i < len(d.ahead) && d.ahead[i].start <= d.delivered; i++ {
		d.delivered = max(d.delivered, d.ahead[i].end)
	}
	d.ahead = slices.Delete(d.ahead, 0, i)
}

func (d *delivery) check() {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch left := d.limit - time.Since(d.since); {
	case d.sent == d.delivered:
		d.timer, d.inFlight, d.ahead = nil, nil, nil
	case left > 0:
		d.timer.Reset(left)
	default:
		go d.stalled() // It waits for the connection's goroutine, which may be waiting for mu.
	}
}
