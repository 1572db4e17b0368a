package transport

import (
	"io"
	"net"
	"syscall"
)

func newReadWriter(conn *net.TCPConn, _ syscall.RawConn) io.ReadWriter { return conn }
