package mapserver

import (
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// A lookup in a large table spends most of its time waiting for memory. Given a
// batch, the methods here let the table fetch for all of it at once. They change
// nothing but speed, and leave errors for the real parse to count.

const (
	// Reading ahead pays only for so many EIDs, in a table beyond the caches.
	minWarmBatch = 4
	minWarmTable = 50_000
)

func (c *Core) worthWarming(batch int) bool {
	return batch >= minWarmBatch && c.Table.Len() >= minWarmTable
}

// Warm readies the table for a batch that is about to be passed to Answer.
func (r *Resolver) Warm(batch []transport.Datagram) {
	if !r.core.worthWarming(len(batch)) {
		return
	}
	r.ahead = r.ahead[:0]
	for i := range batch {
		message := batch[i].Data
		if wire.TypeOf(message) == wire.TypeECM && r.ecm.Parse(message) == nil {
			message = r.ecm.Message
		}
		if wire.TypeOf(message) == wire.TypeMapRequest && r.request.Parse(message) == nil && len(r.request.Queries) > 0 {
			r.ahead = append(r.ahead, r.request.Queries[0].EID)
		}
	}
	r.core.Table.Warm(r.ahead)
}

// readAhead keeps the Registrations that WarmFrames has parsed, in their order.
type readAhead struct {
	data       [session.FramesPerRun][]byte
	messages   [session.FramesPerRun]wire.MapRegister
	next, size int
}

// take returns the next message if it was parsed from these very bytes, or nil.
func (r *readAhead) take(data []byte) *wire.MapRegister {
	if r.next == r.size || len(data) != len(r.data[r.next]) || &data[0] != &r.data[r.next][0] {
		return nil
	}
	r.next++
	return &r.messages[r.next-1]
}

// WarmFrames readies the table for the run of frames at the start of a stream. Who
// calls it must do so before every run, and leave the bytes alone until its end.
func (c *Core) WarmFrames(stream []byte) {
	const typicalFrame = 100
	parsed := &c.parsed
	if parsed.next, parsed.size = 0, 0; !c.worthWarming(len(stream) / typicalFrame) {
		return
	}
	ahead := c.resolver.ahead[:0]
	var f wire.Frame
	for range session.FramesPerRun {
		length, err := f.Parse(stream)
		if err != nil || length == 0 || length > len(stream) {
			break
		}
		if m := &parsed.messages[parsed.size]; f.Type == wire.FrameRegistration && m.Parse(f.Data) == nil && len(m.Records) == 1 {
			ahead, parsed.data[parsed.size] = append(ahead, m.Records[0].EID), f.Data
			parsed.size++
		}
		stream = stream[length:]
	}
	c.Table.Warm(ahead)
	c.resolver.ahead = ahead
}

// warmRecords does the same for the records of one Map-Register.
func (c *Core) warmRecords(records []wire.Record) {
	if !c.worthWarming(len(records)) {
		return
	}
	ahead := c.resolver.ahead[:0]
	for i := range records {
		ahead = append(ahead, records[i].EID)
	}
	c.Table.Warm(ahead)
	c.resolver.ahead = ahead
}
