package server

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/transport"
)

// socketBatch is how many datagrams one system call reads or writes.
const socketBatch = 64

// worker reads one socket, and answers its Map-Requests in place.
type worker struct {
	*engine
	socket *transport.UDP

	// turn guards the rest. It is held from the reading of a batch until that is
	// queued, so a peer's datagrams keep their order whichever goroutine reads them.
	turn     sync.Mutex
	reader   *transport.Reader
	writer   *transport.Writer
	resolver *mapserver.Resolver
	replies  datagramBatch
	strayed  bool // a reply needs another socket
}

// startWorkers makes one for each socket. From then on breathe reads them too.
func (e *engine) startWorkers() (workers []*worker) {
	for _, socket := range e.udp.sockets {
		w := &worker{engine: e, socket: socket, reader: socket.NewReader(socketBatch), writer: socket.NewWriter(socketBatch)}
		w.resolver = e.core.NewResolver(w)
		workers = append(workers, w)
	}
	e.workers.Store(&workers)
	return workers
}

func (w *worker) serve() error {
	var count int
	var err error
	takeBatch := func(uintptr) (done bool) {
		w.turn.Lock()
		defer w.turn.Unlock()
		count, err = w.poll()
		return count > 0 || err != nil
	}
	for {
		if waitErr := w.socket.WhenReadable(takeBatch); waitErr != nil {
			err = waitErr
		}
		switch {
		case errors.Is(err, net.ErrClosed):
			return nil
		case err != nil:
			return fmt.Errorf("reading UDP on %s: %w", w.socket.Addr(), err)
		case count == socketBatch:
			runtime.Gosched() // A busy socket never blocks, which would starve the others on this processor.
		}
	}
}

// poll handles the batch that waits, if there is one. The caller has the turn.
func (w *worker) poll() (count int, err error) {
	batch, err := w.reader.Poll()
	if len(batch) > 0 {
		w.handle(batch)
	}
	return len(batch), err
}

// handle answers the Map-Requests, and queues the rest for the control loop.
func (w *worker) handle(batch []transport.Datagram) {
	now, queued := time.Now(), false
	w.lock.RLock()
	w.resolver.Warm(batch)
	for i := range batch {
		if d := &batch[i]; !w.resolver.Answer(now, d) {
			continue
		} else if queued = true; !w.control.push(d.Remote, d.Local, d.Data) {
			w.core.Drop(now, mapserver.ControlQueueFull, d.Remote.Addr(), nil)
		}
	}
	w.lock.RUnlock()
	w.resolver.Flush()
	w.udp.write(w.writer, w.replies.datagrams)
	w.replies.reset()
	if w.strayed {
		w.strayed = false
		w.udp.flush()
	}
	if queued {
		select {
		case w.controlWake <- struct{}{}:
		default:
		}
	}
}

// Send takes the resolver's datagrams.
func (w *worker) Send(to netip.AddrPort, from netip.Addr, datagram []byte) {
	if w.socket.Reaches(to.Addr()) {
		w.replies.add(to, from, datagram)
	} else {
		w.udp.Send(to, from, datagram)
		w.strayed = true
	}
}

// breathe answers the Map-Requests that wait on one socket. Long work calls it
// between slices: while every processor is busy, Go looks at the network only
// every 10 ms.
func (e *engine) breathe() {
	if workers := e.workers.Load(); workers != nil && len(*workers) > 0 {
		if w := (*workers)[e.breaths.Add(1)%uint64(len(*workers))]; w.turn.TryLock() {
			_, _ = w.poll() // The worker's own goroutine meets any error too.
			w.turn.Unlock()
		}
	}
	runtime.Gosched()
}
