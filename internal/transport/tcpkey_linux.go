package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

const tcpAOAddKey = 38 // TCP_AO_ADD_KEY

// tcpAOAdd is struct tcp_ao_add of linux/tcp.h.
type tcpAOAdd struct {
	addr      sockaddrStorage
	algorithm [64]byte
	_         [10]byte // Interface and flags.
	prefix    uint8
	sendID    uint8
	recvID    uint8
	macLength uint8
	_         uint8 // Key flags: TCP options are signed too.
	keyLength uint8
	key       [maxTCPSecret]byte
}

// sockaddrStorage is struct sockaddr_storage, without its alignment.
type sockaddrStorage [128]byte

func storeAddr(addr netip.Addr) (s sockaddrStorage) {
	if addr.Is4() {
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		copy(s[4:], addr.AsSlice())
	} else {
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
		copy(s[8:], addr.AsSlice())
	}
	return s
}

func addTCPKey(fd int, ipv6 bool, key TCPKey) error {
	add, prefixes := addMD5Key, []netip.Prefix{key.Peer.Masked()}
	if !key.MD5 {
		add, prefixes = addAOKey, aoPrefixes(prefixes[0], ipv6)
	}
	for _, key.Peer = range prefixes {
		peer := key.Peer.Addr()
		if ipv6 {
			// The kernel takes an IPv4 prefix mapped, yet with its IPv4 length.
			peer = netip.AddrFrom16(peer.As16())
		}
		if err := add(fd, storeAddr(peer), key); err != nil {
			return err
		}
	}
	return nil
}

// aoPrefixes covers p with prefixes that TCP-AO accepts. The only one that may
// begin at address zero is /0 of the socket's own family, so any other is split
// into its upper half, the upper half of the rest, and so on.
func aoPrefixes(p netip.Prefix, ipv6 bool) (parts []netip.Prefix) {
	size := p.Addr().BitLen()
	if !p.Addr().IsUnspecified() || p.Bits() == 0 && p.Addr().Is6() == ipv6 || p.Bits() == size {
		return []netip.Prefix{p}
	}
	for bit := p.Bits(); bit < size; bit++ {
		bytes := make([]byte, size/8)
		bytes[bit/8] = 0x80 >> (bit % 8)
		addr, _ := netip.AddrFromSlice(bytes)
		parts = append(parts, netip.PrefixFrom(addr, bit+1))
	}
	return parts
}

func addMD5Key(fd int, peer sockaddrStorage, key TCPKey) error {
	sig := unix.TCPMD5Sig{
		Flags:     unix.TCP_MD5SIG_FLAG_PREFIX,
		Prefixlen: uint8(key.Peer.Bits()),
		Keylen:    uint16(len(key.Secret)),
	}
	*(*sockaddrStorage)(unsafe.Pointer(&sig.Addr)) = peer
	copy(sig.Key[:], key.Secret)
	err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG_EXT, &sig)
	if errors.Is(err, unix.ENOPROTOOPT) {
		return errors.New("this kernel has no TCP-MD5: it takes Linux 4.13 or later, built with CONFIG_TCP_MD5SIG")
	}
	return explainKeyError(err)
}

func addAOKey(fd int, peer sockaddrStorage, key TCPKey) error {
	add := tcpAOAdd{
		addr:      peer,
		prefix:    uint8(key.Peer.Bits()),
		sendID:    key.SendID,
		recvID:    key.RecvID,
		macLength: 12, // RFC 5926 truncates both of its MACs to 96 bits.
		keyLength: uint8(len(key.Secret)),
	}
	var algorithm string
	switch key.Algorithm {
	case "", "hmac-sha-1":
		algorithm = "hmac(sha1)"
	case "aes-128-cmac":
		algorithm = "cmac(aes128)"
	case "hmac-sha-256":
		algorithm, add.macLength = "hmac(sha256)", 16
	default:
		return fmt.Errorf("unknown TCP-AO algorithm %q: want hmac-sha-1, aes-128-cmac or hmac-sha-256", key.Algorithm)
	}
	copy(add.algorithm[:], algorithm)
	copy(add.key[:], key.Secret)
	err := setsockopt(fd, unix.IPPROTO_TCP, tcpAOAddKey, &add)
	switch {
	case errors.Is(err, unix.ENOPROTOOPT):
		return errors.New("this kernel has no TCP-AO: it takes 64-bit Linux 6.7 or later, built with CONFIG_TCP_AO; older kernels have TCP-MD5")
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("this kernel lacks the cipher %s: load its module, or choose another algorithm", algorithm)
	}
	return explainKeyError(err)
}

func explainKeyError(err error) error {
	switch {
	case errors.Is(err, unix.EEXIST):
		return errors.New("another key for some of these peers has the same send or receive ID")
	case errors.Is(err, unix.EKEYREJECTED):
		return errors.New("a peer cannot have both a TCP-MD5 and a TCP-AO key")
	case errors.Is(err, unix.ENOMEM):
		return errors.New("too many keys for one socket: raise the sysctl net.core.optmem_max, or cover more peers with one prefix")
	}
	return err
}
