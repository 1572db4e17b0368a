package mapserver

import (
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

// WarmFrames readies the table for up to limit frames at the start of a stream.
func (c *Core) WarmFrames(stream []byte, limit int) {
	const typicalFrame = 100
	if !c.worthWarming(len(stream) / typicalFrame) {
		return
	}
	ahead := c.resolver.ahead[:0]
	var f wire.Frame
	for range limit {
		length, err := f.Parse(stream)
		if err != nil || length == 0 || length > len(stream) {
			break
		}
		if f.Type == wire.FrameRegistration && c.register.Parse(f.Data) == nil && len(c.register.Records) == 1 {
			ahead = append(ahead, c.register.Records[0].EID)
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
