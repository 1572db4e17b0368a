package transport

import (
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func newSocket(family, protocol int) (int, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(family, unix.SOCK_STREAM, protocol)
	if err == nil {
		unix.CloseOnExec(fd)
	}
	return fd, err
}

func limitUnacknowledged(fd int, limit time.Duration) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_RXT_CONNDROPTIME, max(1, int(limit/time.Second)))
}

func tcpRTT(fd int) time.Duration {
	info, err := unix.GetsockoptTCPConnectionInfo(fd, unix.IPPROTO_TCP, unix.TCP_CONNECTION_INFO)
	if err != nil {
		return 0
	}
	return time.Duration(info.Srtt) * time.Millisecond
}

func addTCPKey(int, bool, TCPKey) error {
	return errors.New("TCP-AO and TCP-MD5 need Linux")
}
