package sim

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

const (
	deadPeer    = 30 * time.Second
	dialTimeout = 10 * time.Second
)

// conn is a reliable session: in order and without loss while it lasts, but each
// end learns of its death in its own time. It is the server's mapserver.Link.
type conn struct {
	*fabric
	router   *router
	id       etr.SessionID
	up, down pipe
	unsent   int  // bytes from the ETR that have not arrived
	dead     bool // it carries nothing more

	core    *mapserver.Core // the run of the server that was dialled
	session *mapserver.Session
	ended   bool // for the server
}

// pipe is one direction of a conn.
type pipe struct {
	queue []segment
	busy  bool
}

type segment struct {
	due    time.Duration
	arrive func()
}

func (c *conn) push(p *pipe, arrive func()) {
	delay := c.router.latency
	if c.chance(c.weather.loss) {
		delay += c.spread(200*time.Millisecond, 3*time.Second) // retransmission
	}
	if p.queue = append(p.queue, segment{c.elapsed + delay, arrive}); !p.busy {
		p.busy = true
		c.after(delay, func() { c.drain(p) })
	}
}

func (c *conn) drain(p *pipe) {
	for !c.dead && len(p.queue) > 0 {
		next := p.queue[0]
		if wait := next.due - c.elapsed; wait > 0 || !c.connected(c.router.site) {
			c.after(max(wait, min(max(c.router.cutUp, c.router.cutDown)-c.elapsed, deadPeer)), func() { c.drain(p) })
			return
		}
		p.queue = p.queue[1:]
		next.arrive()
	}
	p.busy = false
}

// dial runs the handshake. QUIC asks for an admission first, and shows the
// server its stream only with the first frame.
func (c *conn) dial() {
	r := c.router
	c.after(2*r.latency, func() {
		c.core = c.server.core
		switch quic := r.transport == transport.QUIC; {
		case !c.connected(r.site) || c.elapsed < r.firewalled || c.chance(c.weather.loss/2):
			c.after(dialTimeout, func() { r.disconnected(c, syscall.ETIMEDOUT) })
		case c.core == nil || quic && !c.core.Admits(r.addr.Addr()):
			r.disconnected(c, syscall.ECONNREFUSED)
		case r.conn == c:
			if !quic {
				c.push(&c.up, func() { c.accept() })
			}
			r.core.Connected(c.now, c.id, quic)
			r.tick()
		}
	})
}

// accept reports whether the server has the session.
func (c *conn) accept() bool {
	switch {
	case c.core != c.server.core:
		c.push(&c.down, func() { c.router.disconnected(c, syscall.ECONNRESET) })
		return false
	case c.session == nil && !c.ended:
		kind := c.router.transport
		if c.session = c.core.Connect(c.now, c, c.router.addr, kind, kind == transport.QUIC); c.session == nil {
			c.Close(errors.New("not admitted"))
		}
		c.server.advance()
	}
	return !c.ended
}

func (c *conn) sendToServer(t wire.FrameType, data []byte) {
	frame := &wire.Frame{Type: t, Data: bytes.Clone(data)}
	c.unsent += len(data)
	c.push(&c.up, func() {
		if c.accept() {
			c.traceFrame(c.router.site, "=>", frame)
			if err := c.core.Frame(c.now, c.session, frame); err != nil {
				failf("the server cannot read a frame from %s: %v", c.router.name, err)
			}
			c.server.advance()
		}
		full := c.unsent >= c.router.window
		if c.unsent -= len(frame.Data); full && c.router.conn == c {
			c.router.tick()
		}
		clear(frame.Data)
	})
}

func (c *conn) Send(t wire.FrameType, data []byte) {
	if c.ended {
		return
	}
	frame := &wire.Frame{Type: t, Data: bytes.Clone(data)}
	var rejection wire.Rejection
	if t == wire.FrameRejection && rejection.Parse(data) == nil {
		c.host(rejection.Prefix.EID).stays[c.router.index].disturb()
	}
	c.push(&c.down, func() {
		if r := c.router; r.conn == c {
			c.traceFrame(r.site, "<=", frame)
			var m wire.MappingNotification
			if t == wire.FrameMappingNotification && m.Parse(frame.Data) == nil && slices.Contains(m.Record.Locators.Strings(), r.rloc.String()) {
				c.host(m.Record.EID).stays[r.index].undecided = false
			}
			if err := r.core.Frame(c.now, c.id, frame); err != nil {
				failf("%s cannot read a frame: %v", r.name, err)
			}
			r.tick()
		}
		clear(frame.Data)
	})
}

func (c *conn) Close(cause error) {
	c.push(&c.down, func() { c.router.disconnected(c, io.EOF) })
	c.ended = true
	c.after(0, func() { c.endAtServer(cause) })
}

func (c *conn) Stats() session.Stats { return session.Stats{} }
func (c *conn) RTT() time.Duration   { return 2 * c.router.latency }

func (c *conn) endAtServer(cause error) {
	if c.ended = true; c.session != nil && c.core == c.server.core {
		c.logf("the server ends the session of %s: %v", c.router.name, cause)
		c.core.Disconnect(c.now, c.session, cause)
		c.session = nil
		c.server.advance()
	}
}

// hangUp is the ETR's close.
func (c *conn) hangUp() { c.push(&c.up, func() { c.endAtServer(io.EOF) }) }

// die loses what is on its way. Until both ends have noticed, it is half-open.
func (c *conn) die(within time.Duration) {
	c.dead = true
	c.after(c.spread(time.Millisecond, within), func() { c.endAtServer(transport.ErrDeadPeer) })
	c.after(c.spread(time.Millisecond, within), func() { c.router.disconnected(c, transport.ErrDeadPeer) })
}

// starve follows a partition, which the session survives if it is short.
func (c *conn) starve() {
	c.after(deadPeer/2, func() {
		if !c.connected(c.router.site) {
			c.die(deadPeer / 2)
		}
	})
}
