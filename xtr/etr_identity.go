package xtr

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"syscall"

	"github.com/lispms/lispms/wire"
)

// claimXTRID returns the xTR-ID, which no other ETR on this host derives until
// release. It leaves out the key, the servers and the transport, so that the
// ETR stays itself when they change.
func (c *ETRConfig) claimXTRID() (id wire.XTRID, release func()) {
	if !c.XTRID.IsZero() {
		return c.XTRID, func() {}
	}
	machine, _ := os.ReadFile("/etc/machine-id") // Either may be missing.
	name, _ := os.Hostname()
	var addrs []string
	for _, rloc := range c.RLOCs {
		addrs = append(addrs, "rloc "+rloc.Addr.String())
	}
	for _, source := range c.Source {
		addrs = append(addrs, "source "+source.String())
	}
	slices.Sort(addrs)
	// ETRs that are alike in all of that are numbered in the order that they start.
	for twin := 0; ; twin++ {
		sum := sha256.Sum256(fmt.Appendf(nil, "lispms xTR-ID %q %q %q %d %d %d", machine, name, addrs, c.Port, c.SiteID, twin))
		id = wire.XTRID(sum[:])
		if release, ok := reserveName("lispms-etr-" + id.String()); ok {
			return id, release
		}
	}
}

// reserveName holds an abstract socket, which ends with the process and leaves
// no file. Where there is no such thing, every name counts as free.
func reserveName(name string) (release func(), ok bool) {
	if runtime.GOOS != "linux" {
		return func() {}, true
	}
	socket, err := net.ListenPacket("unixgram", "@"+name)
	if err != nil {
		return func() {}, !errors.Is(err, syscall.EADDRINUSE)
	}
	return func() { socket.Close() }, true
}
