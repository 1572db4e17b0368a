package transport

import "golang.org/x/sys/unix"

const (
	maxUDPSockets   = 1    // Here SO_REUSEPORT does not divide the traffic.
	ipv6ReceiveInfo = 0x3d // IPV6_RECVPKTINFO
)

// growBuffers halves the size until the kernel agrees to it.
func growBuffers(fd, size int) {
	for _, option := range [...]int{unix.SO_RCVBUF, unix.SO_SNDBUF} {
		for try := size; try > MaxDatagram; try /= 2 {
			if unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, try) == nil {
				break
			}
		}
	}
}

func receiveDrops(int) uint64 { return 0 }

func newReceiver(u *UDP, batch int) receiver { return newPortableReceiver(u, batch) }
func newSender(u *UDP, _ int) sender         { return portableSender{u} }
