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
	socket   *transport.UDP
	reader   *transport.Reader
	writer   *transport.Writer
	resolver *mapserver.Resolver
	replies  datagramBatch
	strayed  bool // a reply needs another socket
}

func (e *engine) newWorker(socket *transport.UDP) *worker {
	w := &worker{engine: e, socket: socket, reader: socket.NewReader(socketBatch), writer: socket.NewWriter(socketBatch)}
	w.resolver = e.core.NewResolver(w)
	return w
}

func (w *worker) serve() error {
	for {
		batch, err := w.reader.Read()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading UDP on %s: %w", w.socket.Addr(), err)
		}
		// A busy socket never blocks, which would starve the others on this processor.
		if w.handle(batch); len(batch) == socketBatch {
			runtime.Gosched()
		}
	}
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

// spareWorker reads the sockets on behalf of a goroutine that has long work.
type spareWorker struct {
	sync.Mutex
	workers []*worker
	turn    int
}

func (s *spareWorker) start(e *engine) {
	s.Lock()
	defer s.Unlock()
	for _, socket := range e.udp.sockets {
		s.workers = append(s.workers, e.newWorker(socket))
	}
}

// breathe answers the Map-Requests that wait on one socket. Long work calls it
// between slices: while every processor is busy, Go looks at the network only
// every 10 ms.
func (e *engine) breathe() {
	if s := &e.spare; s.TryLock() {
		if len(s.workers) > 0 {
			s.turn = (s.turn + 1) % len(s.workers)
			if batch, _ := s.workers[s.turn].reader.Poll(); len(batch) > 0 {
				s.workers[s.turn].handle(batch)
			}
		}
		s.Unlock()
	}
	runtime.Gosched()
}
