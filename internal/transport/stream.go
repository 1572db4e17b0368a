package transport

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// linger is how long a closed Conn waits, in the background, for the peer to
// read the last bytes and close in turn.
const linger = 2 * time.Second

// stream is a kernel socket under Go's poller: what TCP and SCTP have in common.
// While open, it has no goroutine, timer or buffer of its own.
type stream struct {
	conn *net.TCPConn
	raw  syscall.RawConn
	data io.ReadWriter
	peer netip.AddrPort

	written atomic.Bool

	mu     sync.Mutex // Keeps a new deadline from undoing the one that Close sets.
	closed bool
}

func (s *stream) init(conn *net.TCPConn) (err error) {
	s.conn, s.peer = conn, addrPort(conn.RemoteAddr())
	s.raw, err = conn.SyscallConn()
	s.data = newReadWriter(conn, s.raw)
	return err
}

func (s *stream) Peer() netip.AddrPort    { return s.peer }
func (s *stream) DialerSpeaksFirst() bool { return false }

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.data.Read(p)
	return n, s.explain(err)
}

func (s *stream) Write(p []byte) (int, error) {
	s.written.Store(true)
	n, err := s.data.Write(p)
	return n, s.explain(err)
}

func (s *stream) explain(err error) error {
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return net.ErrClosed
	case errors.Is(err, unix.ETIMEDOUT):
		return ErrDeadPeer
	}
	return cause(err)
}

func (s *stream) SetReadDeadline(t time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	return s.conn.SetReadDeadline(t)
}

func (s *stream) SetWriteDeadline(t time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	return s.conn.SetWriteDeadline(t)
}

// Close ends our direction at once, but keeps the socket for a while: closing
// one that has input resets the connection, and takes unsent data with it. One
// that has sent nothing goes at once, so that refused peers hold no descriptors.
func (s *stream) Close() error {
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	if again {
		return nil
	}
	// Both fail only if the connection is over already, as finish will find.
	_ = s.conn.SetDeadline(time.Unix(1, 0))
	_ = s.conn.CloseWrite()
	var deadline time.Time
	if s.written.Load() {
		deadline = time.Now().Add(linger)
	}
	s.finish(deadline, time.Millisecond)
	return nil
}

func (s *stream) finish(deadline time.Time, pause time.Duration) {
	if !s.discardInput() || time.Now().After(deadline) {
		s.conn.Close()
		return
	}
	time.AfterFunc(pause, func() { s.finish(deadline, min(2*pause, linger/10)) })
}

// discardInput reads without blocking, and tells whether more may come.
func (s *stream) discardInput() (more bool) {
	err := control(s.raw, func(fd int) error {
		buf := make([]byte, 16<<10)
		for range 512 {
			if n, err := unix.Read(fd, buf); n <= 0 {
				more = errors.Is(err, unix.EAGAIN)
				return nil
			}
		}
		more = true
		return nil
	})
	return more && err == nil
}

// streamListener accepts TCP or SCTP connections.
type streamListener struct {
	listener *net.TCPListener
	adopt    func(*net.TCPConn) (Conn, error)
	refused  func(netip.Addr, error)
}

func (l *streamListener) Addr() netip.AddrPort { return addrPort(l.listener.Addr()) }
func (l *streamListener) Close() error         { return l.listener.Close() }

func (l *streamListener) Accept() (Conn, error) {
	for {
		conn, err := l.listener.AcceptTCP()
		if err != nil {
			return nil, cause(err)
		}
		c, err := l.adopt(conn)
		if err == nil {
			return c, nil
		}
		// One peer's fault must not make the caller pause for all.
		abort(conn)
		if l.refused != nil {
			l.refused(addrPort(conn.RemoteAddr()).Addr(), err)
		}
	}
}

// abort closes a socket with a TCP reset or an SCTP ABORT.
func abort(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	conn.Close()
}
