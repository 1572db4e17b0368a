package sim

import (
	"bytes"
	"net/netip"
	"time"
)

// longestDelay is the longest that the network keeps a datagram.
const longestDelay = 5 * time.Second

// weather is what the network does to datagrams, each as a probability.
type weather struct{ loss, duplication, straggling float64 }

// site is a router's place in the network, and its path to the server.
type site struct {
	name    string
	addr    netip.AddrPort
	latency time.Duration
	receive func(from netip.AddrPort, data []byte)

	// The path carries nothing in a direction until these times.
	cutUp, cutDown time.Duration
}

func (f *fabric) newSite(name string, addr netip.AddrPort, receive func(netip.AddrPort, []byte)) *site {
	s := &site{name: name, addr: addr, receive: receive, latency: f.spread(200*time.Microsecond, 100*time.Millisecond)}
	f.sites = append(f.sites, s)
	return s
}

func (f *fabric) connected(s *site) bool { return f.elapsed >= max(s.cutUp, s.cutDown) }

func (f *fabric) sendUp(from *site, data []byte) {
	f.carry(from, "->", from.cutUp, data, func(data []byte) { f.server.receive(from.addr, data) })
}

func (f *fabric) sendDown(to netip.AddrPort, data []byte) {
	for _, s := range f.sites {
		if s.addr == to {
			f.carry(s, "<-", s.cutDown, data, func(data []byte) { s.receive(f.server.addr, data) })
		}
	}
}

// carry delivers a datagram never, once or several times, each after its own delay.
func (f *fabric) carry(s *site, arrow string, cutUntil time.Duration, data []byte, deliver func([]byte)) {
	if f.elapsed < cutUntil || f.chance(f.weather.loss) {
		f.traceDatagram(s, arrow, "lost", data)
		return
	}
	for again := true; again; again = f.chance(f.weather.duplication) {
		delay := f.between(s.latency, 2*s.latency)
		if f.chance(f.weather.straggling) {
			delay = f.spread(s.latency, longestDelay)
			f.traceDatagram(s, arrow, "delayed", data)
		}
		data := bytes.Clone(data)
		f.after(delay, func() {
			f.traceDatagram(s, arrow, "", data)
			deliver(data)
			clear(data) // as a socket's buffer is reused
		})
	}
}

// partition cuts a path in one direction or both.
func (f *fabric) partition(s *site, d time.Duration) {
	directions := f.random.IntN(4)
	if directions != 0 {
		s.cutUp = max(s.cutUp, f.elapsed+d)
	}
	if directions != 1 {
		s.cutDown = max(s.cutDown, f.elapsed+d)
	}
	f.logf("%s is cut off for %v (%s)", s.name, d, [...]string{"inbound", "outbound", "both ways", "both ways"}[directions])
	for _, r := range f.routers {
		if c := r.conn; r.site == s && c != nil {
			c.starve()
		}
	}
}
