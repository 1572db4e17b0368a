package netns

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/lispms/lispms/internal/testenv"
)

// Cable is a link whose IP packets the test process carries one by one, at their
// true size. It needs neither veth nor nft, so it works under .ci/in-guest too.
type Cable struct {
	drop atomic.Pointer[func(packet []byte) bool]
}

// NewCable joins two hosts, with addresses such as "192.0.2.1/24".
func NewCable(a *Host, aPrefix string, b *Host, bPrefix string) *Cable {
	a.t.Helper()
	c := new(Cable)
	c.Mend()
	var carriers sync.WaitGroup
	a.t.Cleanup(carriers.Wait)
	aEnd, bEnd := a.tunnel(aPrefix), b.tunnel(bPrefix)
	carriers.Go(func() { c.carry(aEnd, bEnd) })
	carriers.Go(func() { c.carry(bEnd, aEnd) })
	return c
}

// Drop shows f every IP packet from now on, and loses those for which it returns
// true. The two directions call it concurrently.
func (c *Cable) Drop(f func(packet []byte) bool) { c.drop.Store(&f) }

// Cut loses every packet.
func (c *Cable) Cut() { c.Drop(func([]byte) bool { return true }) }

// Mend loses none.
func (c *Cable) Mend() { c.Drop(func([]byte) bool { return false }) }

func (c *Cable) carry(from, to *os.File) {
	packet := make([]byte, 1<<16)
	for {
		n, err := from.Read(packet)
		if err != nil {
			return
		}
		if !(*c.drop.Load())(packet[:n]) {
			_, _ = to.Write(packet[:n]) // A link that is down loses packets.
		}
	}
}

func (h *Host) tunnel(prefix string) (end *os.File) {
	h.t.Helper()
	link := h.nextLink()
	var err error
	h.Do(func() { end, err = openTunnel(link) })
	if err != nil {
		testenv.Missing(h.t, fmt.Sprintf("TUN devices (%v)", err))
	}
	h.t.Cleanup(func() { end.Close() })
	h.raise(link, prefix)
	return end
}
