package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

// The application error codes of CONNECTION_CLOSE.
const (
	codeDone    quic.ApplicationErrorCode = 0
	codeStalled quic.ApplicationErrorCode = 1
)

// quicConn is the one stream of a QUIC connection. On the listener's side the
// stream appears only once the dialer has written.
type quicConn struct {
	conn *quic.Conn
	peer netip.AddrPort
	// release gives up the socket. Its argument closes when the connection has ended.
	release func(ended <-chan struct{})

	reading, writing direction

	mu      sync.Mutex
	stream  *quic.Stream
	closed  bool
	changed chan struct{} // Closed and replaced when a call that waits for the stream should look again.
}

type direction struct {
	busy     sync.Mutex // Held during a call, so that Close can wait for it to leave the stream.
	deadline time.Time  // Guarded by quicConn.mu.
}

func newQUICConn(conn *quic.Conn, o Options, release func(ended <-chan struct{})) *quicConn {
	conn.QlogTrace().(*delivery).watch(o.deadPeer()*3/5, func() {
		_ = conn.CloseWithError(codeStalled, "data is not getting through")
	})
	return &quicConn{conn: conn, peer: addrPort(conn.RemoteAddr()), release: release, changed: make(chan struct{})}
}

func (c *quicConn) Kind() Kind              { return QUIC }
func (c *quicConn) Peer() netip.AddrPort    { return c.peer }
func (c *quicConn) PeerAddrs() []netip.Addr { return []netip.Addr{c.peer.Addr()} }
func (c *quicConn) RTT() time.Duration      { return c.conn.ConnectionStats().SmoothedRTT }
func (c *quicConn) DialerSpeaksFirst() bool { return true }

// update changes the state, unless the Conn is closed, and passes the change on
// to the stream or to those who wait for it.
func (c *quicConn) update(change func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	waiting := c.stream == nil
	change()
	if waiting {
		close(c.changed)
		c.changed = make(chan struct{})
	}
	if c.stream != nil {
		return errors.Join(c.stream.SetReadDeadline(c.reading.deadline), c.stream.SetWriteDeadline(c.writing.deadline))
	}
	return nil
}

func (c *quicConn) attach(stream *quic.Stream) { _ = c.update(func() { c.stream = stream }) }

func (c *quicConn) SetReadDeadline(t time.Time) error {
	return c.update(func() { c.reading.deadline = t })
}

func (c *quicConn) SetWriteDeadline(t time.Time) error {
	return c.update(func() { c.writing.deadline = t })
}

func (c *quicConn) Read(p []byte) (int, error) {
	return c.transfer(&c.reading, (*quic.Stream).Read, p)
}

func (c *quicConn) Write(p []byte) (int, error) {
	n, err := c.transfer(&c.writing, (*quic.Stream).Write, p)
	if errors.Is(err, io.EOF) {
		err = errors.New("the peer has closed the connection")
	}
	return n, err
}

func (c *quicConn) transfer(d *direction, call func(*quic.Stream, []byte) (int, error), p []byte) (int, error) {
	d.busy.Lock()
	defer d.busy.Unlock()
	stream, err := c.await(d)
	if err != nil {
		return 0, c.explain(err)
	}
	n, err := call(stream, p)
	return n, c.explain(err)
}

func (c *quicConn) await(d *direction) (*quic.Stream, error) {
	for {
		c.mu.Lock()
		stream, closed, deadline, changed := c.stream, c.closed, d.deadline, c.changed
		c.mu.Unlock()
		if closed {
			return nil, net.ErrClosed
		}
		if stream != nil {
			return stream, nil
		}
		var expired <-chan time.Time
		if !deadline.IsZero() {
			expired = time.After(time.Until(deadline))
		}
		select {
		case <-changed:
		case <-expired:
			return nil, os.ErrDeadlineExceeded
		case <-c.conn.Context().Done():
			return nil, context.Cause(c.conn.Context())
		}
	}
}

// explain gives errors the meaning that they have on the other transports.
func (c *quicConn) explain(err error) error {
	if err == nil {
		return nil
	}
	c.mu.Lock()
	closed := c.closed
	c.mu.Unlock()
	_, idle := errors.AsType[*quic.IdleTimeoutError](err)
	farewell, _ := errors.AsType[*quic.ApplicationError](err)
	switch {
	case closed:
		return net.ErrClosed
	case errors.Is(err, os.ErrDeadlineExceeded):
		return os.ErrDeadlineExceeded
	case idle, farewell != nil && farewell.ErrorCode == codeStalled:
		return ErrDeadPeer
	case farewell != nil && farewell.ErrorCode == codeDone:
		return io.EOF
	case errors.Is(err, net.ErrClosed):
		// The library calls every ended connection closed. To us that means our own Close.
		return errors.New(printable(err.Error()))
	}
	return err
}

// printable defuses the reason phrase of a peer, which may end up on a terminal.
func printable(text string) string {
	out := []byte(text[:min(len(text), 200)])
	for i, b := range out {
		if b < ' ' || b > '~' {
			out[i] = '?'
		}
	}
	return string(out)
}

func (c *quicConn) Close() error {
	var stream *quic.Stream
	err := c.update(func() {
		c.closed, stream = true, c.stream
		c.reading.deadline, c.writing.deadline = time.Unix(1, 0), time.Unix(1, 0)
	})
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if stream != nil {
			c.finish(stream)
		}
		_ = c.conn.CloseWithError(codeDone, "")
	}()
	c.release(ended)
	return nil
}

// finish ends our direction and waits for the peer to end its own, since
// CONNECTION_CLOSE destroys whatever the peer has not yet read.
func (c *quicConn) finish(stream *quic.Stream) {
	c.writing.busy.Lock()
	stream.Close()
	c.writing.busy.Unlock()

	// Calls that come from now on see that the Conn is closed, and leave the stream alone.
	c.reading.busy.Lock()
	_ = stream.SetReadDeadline(time.Now().Add(linger))
	c.reading.busy.Unlock()
	_, _ = io.Copy(io.Discard, stream)
}
