package transport

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// rawStream reads and writes as a net.TCPConn does, but with raw calls.
type rawStream struct {
	raw     syscall.RawConn
	in, out transfer
}

// transfer is the call in hand in one direction.
type transfer struct {
	rest  []byte
	errno unix.Errno
	try   func(fd uintptr) (done bool) // Made once, to spare an allocation a call.
}

func newReadWriter(_ *net.TCPConn, raw syscall.RawConn) io.ReadWriter {
	s := &rawStream{raw: raw}
	s.in.try = func(fd uintptr) bool { return s.in.call(unix.SYS_READ, fd) }
	s.out.try = func(fd uintptr) bool {
		for len(s.out.rest) > 0 && s.out.errno == 0 {
			if !s.out.call(unix.SYS_WRITE, fd) {
				return false
			}
		}
		return true
	}
	return s
}

// call reports false if the socket is not ready.
func (t *transfer) call(trap, fd uintptr) bool {
	keepMonitorAwake()
	for {
		n, _, errno := unix.RawSyscall(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(t.rest))), uintptr(len(t.rest)))
		switch errno {
		case unix.EINTR:
			continue
		case unix.EAGAIN:
			return false
		case 0:
			t.rest = t.rest[n:]
		}
		t.errno = errno
		return true
	}
}

// finish returns how much of p was moved, and lets go of it.
func (t *transfer) finish(name string, p []byte, err error) (int, error) {
	if t.errno != 0 {
		err = os.NewSyscallError(name, t.errno)
	}
	n := len(p) - len(t.rest)
	t.rest, t.errno = nil, 0
	return n, err
}

func (s *rawStream) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	s.in.rest = p
	n, err := s.in.finish("read", p, s.raw.Read(s.in.try))
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (s *rawStream) Write(p []byte) (int, error) {
	s.out.rest = p
	return s.out.finish("write", p, s.raw.Write(s.out.try))
}
