package server

import (
	"net/netip"
	"sync"

	"github.com/lispms/lispms/internal/transport"
)

// datagramBatch holds copies of datagrams in one buffer that it reuses.
type datagramBatch struct {
	datagrams []transport.Datagram
	data      []byte
}

func (b *datagramBatch) add(remote netip.AddrPort, local netip.Addr, data []byte) {
	start := len(b.data)
	b.data = append(b.data, data...)
	b.datagrams = append(b.datagrams, transport.Datagram{Data: b.data[start:], Remote: remote, Local: local})
}

func (b *datagramBatch) reset() { b.datagrams, b.data = b.datagrams[:0], b.data[:0] }

// The bounds of a datagramQueue.
const (
	maxQueuedDatagrams = 1 << 15
	maxQueuedBytes     = 4 << 20
)

// datagramQueue passes datagrams from any goroutine to one consumer at a time.
type datagramQueue struct {
	mu      sync.Mutex
	waiting datagramBatch
}

// push copies a datagram into the queue, unless that is full.
func (q *datagramQueue) push(remote netip.AddrPort, local netip.Addr, data []byte) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting.datagrams) == maxQueuedDatagrams || len(q.waiting.data)+len(data) > maxQueuedBytes {
		return false
	}
	q.waiting.add(remote, local, data)
	return true
}

// swap trades a batch that the consumer is done with for all that waits.
func (q *datagramQueue) swap(batch *datagramBatch) {
	batch.reset()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting, *batch = *batch, q.waiting
}
