package transport

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func newSocket(family, protocol int) (int, error) {
	return unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
}

// setsockopt passes the kernel a struct that mirrors one of its own.
func setsockopt[T any](fd, level, name int, value *T) error {
	return unix.SetsockoptString(fd, level, name, unsafe.String((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value)))
}

// getsockopt has the kernel fill such a struct.
func getsockopt[T any](fd, level, name int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(name),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func limitUnacknowledged(fd int, limit time.Duration) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
}

func tcpRTT(fd int) time.Duration {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return 0
	}
	return time.Duration(info.Rtt) * time.Microsecond
}
