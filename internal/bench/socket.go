package bench

import (
	"net/netip"
	"runtime"

	"github.com/lispms/lispms/internal/transport"
)

// socket is one UDP socket that speaks for many routers.
type socket struct {
	*transport.UDP
	reader *transport.Reader
	writer *transport.Writer
	server netip.AddrPort
	outbox []transport.Datagram
	moved  traffic // both ways
}

type traffic struct{ packets, bytes int64 }

// newSocket takes the wildcard address where the routers can have one each.
func (r *run) newSocket(server *process, port uint16) (*socket, error) {
	source, err := r.sourceFor(server.udp)
	if err != nil {
		return nil, err
	}
	if runtime.GOOS == "linux" && source.Is4() && source.IsLoopback() && !r.Source.IsValid() {
		source = netip.IPv4Unspecified()
	}
	group, err := transport.ListenUDP(netip.AddrPortFrom(source, port), 1)
	if err != nil {
		return nil, err
	}
	return &socket{UDP: group[0], reader: group[0].NewReader(socketBatch), writer: group[0].NewWriter(socketBatch), server: server.udp}, nil
}

func (s *socket) sourceOf(router int) netip.Addr {
	if addr := s.Addr().Addr(); !addr.IsUnspecified() {
		return addr
	}
	n := router + 1
	return netip.AddrFrom4([4]byte{127, 64 + byte(n>>16), byte(n >> 8), byte(n)})
}

// send copies a datagram, for the next flush.
func (s *socket) send(from netip.Addr, datagram []byte) {
	if len(s.outbox) == cap(s.outbox) {
		s.outbox = append(s.outbox, transport.Datagram{})
	} else {
		s.outbox = s.outbox[:len(s.outbox)+1]
	}
	d := &s.outbox[len(s.outbox)-1]
	d.Data, d.Local, d.Remote = append(d.Data[:0], datagram...), from, s.server
	s.moved.packets, s.moved.bytes = s.moved.packets+1, s.moved.bytes+int64(len(datagram))
}

// flush leaves a datagram that the kernel refuses to be missed like a lost one.
func (s *socket) flush() (sent bool) {
	if sent = len(s.outbox) > 0; sent {
		s.writer.Write(s.outbox)
		s.outbox = s.outbox[:0]
	}
	return sent
}

func (s *socket) poll() []transport.Datagram {
	batch, _ := s.reader.Poll() // Only a closed socket fails.
	for i := range batch {
		s.moved.packets, s.moved.bytes = s.moved.packets+1, s.moved.bytes+int64(len(batch[i].Data))
	}
	return batch
}
