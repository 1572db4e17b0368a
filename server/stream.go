package server

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// acceptPause follows a failed accept, as when descriptors have run out.
const acceptPause = 50 * time.Millisecond

func (r *run) accept(listener transport.Listener, deadPeer time.Duration) {
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			r.engine.core.Drop(time.Now(), mapserver.AcceptFailed, netip.Addr{}, err)
			time.Sleep(acceptPause)
		default:
			if s := r.engine.connect(conn, deadPeer); s != nil {
				r.group.Go(s.serve)
			} else {
				_ = conn.Close()
			}
		}
	}
}

// admits is asked by QUIC before it does any work for a peer.
func (e *engine) admits(peer netip.Addr) (admitted bool) {
	e.Update(func(now time.Time) {
		if admitted = e.core.Admits(peer); !admitted {
			e.core.Unadmitted(now, peer)
		}
	})
	return admitted
}

// stream joins one connection to the core, as its mapserver.Link and as the
// session's Handler.
type stream struct {
	*session.Session
	conn   transport.Conn
	engine *engine
	state  *mapserver.Session

	now    time.Time // of the run of frames in hand
	frames int
}

// connect returns nil for a connection that is not admitted.
func (e *engine) connect(conn transport.Conn, deadPeer time.Duration) *stream {
	s := &stream{conn: conn, engine: e}
	e.Update(func(now time.Time) {
		if !e.stopping {
			s.Session = session.New(conn, session.Options{MaxBacklog: e.queuedBytes, Stall: deadPeer, BackPressure: true})
			s.state = e.core.Connect(now, s, conn.Peer(), conn.Kind(), conn.DialerSpeaksFirst())
		}
	})
	if s.state == nil {
		return nil
	}
	return s
}

func (s *stream) serve() error {
	cause := s.Run(s)
	s.engine.Update(func(now time.Time) { s.engine.core.Disconnect(now, s.state, cause) })
	return nil
}

func (s *stream) RTT() time.Duration { return s.conn.RTT() }

func (s *stream) Begin(frames []byte) {
	s.now, s.frames = s.engine.begin(), 0
	s.engine.core.WarmFrames(frames)
}

func (s *stream) Handle(f *wire.Frame) error {
	s.frames++
	return s.engine.core.Frame(s.now, s.state, f)
}

func (s *stream) End() { s.engine.end(s.now, s.frames+runWork) }
