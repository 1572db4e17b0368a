package sim

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// router drives an etr.ETR, and is its Network.
type router struct {
	*fabric
	*site
	index     int
	identity  wire.Identity
	rloc      netip.Addr
	transport transport.Kind // zero for a plain UDP ETR
	window    int            // bytes that a session takes at a time
	key       int            // generation

	core       *etr.ETR // nil while it is down
	alarm      alarm
	conn       *conn
	firewalled time.Duration // until then only UDP gets through
	failing    bool          // its last attempt at a session
	hadSession bool          // since it started
	// Until halfOpenUntil the ETR trusts no acknowledgement over UDP.
	halfOpenUntil time.Duration
}

func (f *fabric) newRouter(index int) *router {
	r := &router{
		fabric: f, index: index, rloc: netip.AddrFrom4([4]byte{198, 51, 100, byte(index + 1)}),
		transport: pick(f, 0, transport.TCP, transport.TCP, transport.QUIC), window: pick(f, 1, 1<<16),
	}
	addr := netip.AddrPortFrom(r.rloc, wire.Port)
	if f.chance(0.85) {
		r.identity.XTRID[15] = byte(index + 1)
		if f.chance(0.2) { // behind a NAT, perhaps with others
			addr = netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, 99}), uint16(50000+index))
		}
	}
	r.site, r.alarm.ring = f.newSite(fmt.Sprint("etr", index+1), addr, r.datagram), r.tick
	f.logf("%s is at %v with xTR-ID %v, sessions %q, window %d", r.name, addr, r.identity.XTRID, r.transport, r.window)
	return r
}

func (r *router) etrKey() etr.Key {
	return etr.Key{Algorithm: wire.HMACSHA256, Secret: siteSecret(r.key)}
}

// start runs the ETR with the hosts that it remembers, and then lets it see the others.
func (r *router) start() {
	r.logf("%s starts", r.name)
	r.core = etr.New(etr.Config{
		Servers: [][]netip.AddrPort{{r.server.addr}}, Key: r.etrKey(), Identity: r.identity,
		Locators: wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(r.rloc), Priority: 1, Weight: 100, Reachable: true}),
		DeadPeer: deadPeer, Reliable: r.transport != 0, Proxy: true, Rand: r.random,
	}, r, r.report)
	for _, h := range r.hosts {
		if h.stays[r.index].listed {
			r.core.Add(h.eid, nil)
		}
	}
	r.core.Start()
	for _, h := range r.hosts {
		h.stays[r.index].restarted()
	}
	r.tick()
}

func (r *router) crash(remembers bool) {
	r.logf("%s crashes (remembers its hosts: %t)", r.name, remembers)
	if c := r.conn; c != nil && r.chance(0.5) {
		c.hangUp() // The kernel outlives it.
	} else if c != nil {
		c.die(deadPeer)
	}
	r.core, r.conn, r.alarm.at, r.failing, r.hadSession = nil, nil, time.Time{}, false, false
	for _, h := range r.hosts {
		h.stays[r.index].crashed(remembers)
	}
}

func (r *router) rekey() {
	if r.key == r.server.newestKey {
		return
	}
	r.key = r.server.newestKey
	r.logf("%s takes key %d", r.name, r.key)
	for _, h := range r.hosts {
		h.stays[r.index].disturb()
	}
	if r.core != nil {
		r.core.SetKey(r.etrKey())
		r.tick()
	}
}

func (r *router) tick() { r.set(&r.alarm, r.core.Tick(r.now)) }

func (r *router) datagram(from netip.AddrPort, data []byte) {
	if r.core != nil {
		r.core.Datagram(r.now, from, data)
		r.tick()
	}
}

func (r *router) disconnected(c *conn, cause error) {
	if r.conn == c {
		r.logf("%s loses its connection: %v", r.name, cause)
		r.conn = nil
		r.core.Disconnected(r.now, c.id, cause)
		r.tick()
	}
}

func (r *router) report(e etr.Event) {
	r.failing = e.Kind == etr.SessionFailed || r.failing && e.Kind != etr.SessionUp
	r.hadSession = r.hadSession || e.Kind == etr.SessionUp
	if h := r.host(e.EID); h != nil {
		h.stays[r.index].hear(e.Kind)
	} else if e.Kind == etr.SessionDown {
		r.halfOpenUntil = r.elapsed + 2*deadPeer
		for _, h := range r.hosts {
			s := &h.stays[r.index]
			s.unsure = s.unsure || s.answeredAt == 0
		}
	}
}

// SendDatagram shows the referee the Map-Registers, as they leave and as they arrive.
func (r *router) SendDatagram(_ netip.AddrPort, data []byte) {
	var m wire.MapRegister
	if wire.TypeOf(data) != wire.TypeMapRegister || m.Parse(data) != nil {
		r.sendUp(r.site, data)
		return
	}
	for _, record := range m.Records {
		if s := &r.host(record.EID).stays[r.index]; record.TTL == 0 && s.listed {
			s.pressing = true
		}
	}
	r.carry(r.site, "->", r.cutUp, data, func(data []byte) {
		for _, record := range m.Records {
			r.host(record.EID).stays[r.index].arrives(m.Nonce, record.TTL == 0)
		}
		r.server.receive(r.addr, data)
	})
}

func (r *router) Reaches(netip.Addr) bool                 { return true }
func (r *router) LocalAddr(netip.AddrPort) netip.AddrPort { return r.addr }
func (r *router) Room(etr.SessionID) int                  { return r.window - r.conn.unsent }

func (r *router) Dial(id etr.SessionID, _ netip.AddrPort) {
	r.logf("%s dials", r.name)
	r.conn = &conn{fabric: r.fabric, router: r, id: id}
	r.conn.dial()
}

func (r *router) SendFrame(_ etr.SessionID, t wire.FrameType, data []byte) {
	r.conn.sendToServer(t, data)
}

func (r *router) Close(etr.SessionID) {
	r.logf("%s hangs up", r.name)
	r.conn.hangUp()
	r.conn = nil
}
