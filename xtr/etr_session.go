package xtr

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

const (
	// sessionWindow is the backlog at which the core waits for the session to
	// drain. With what a Tick may add, it fits one of the session's buffers.
	sessionWindow = 48 << 10
	// Only Error Notifications that the server does not read can reach this.
	maxSessionBacklog = 1 << 20
)

// etrSession is one attempt at a session, and then its session.Handler.
type etrSession struct {
	network *etrNetwork
	id      etr.SessionID
	cancel  context.CancelFunc
	session *session.Session // once connected
	now     time.Time        // of the current run of frames
}

func (n *etrNetwork) Dial(id etr.SessionID, server netip.AddrPort) {
	ctx, cancel := context.WithCancel(n.ctx)
	s := &etrSession{network: n, id: id, cancel: cancel}
	n.sessions[id.Server] = s
	n.running.Go(func() {
		defer cancel()
		err := s.run(ctx, server)
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("the server closed the connection (%w)", io.EOF)
		}
		n.mu.Lock()
		defer n.unlock()
		n.core.Disconnected(time.Now(), id, err)
	})
}

func (s *etrSession) run(ctx context.Context, server netip.AddrPort) error {
	n := s.network
	options := n.options
	var remote []netip.AddrPort
	options.Source, remote = n.config.sessionEnds(server)
	conn, err := transport.Dial(ctx, n.config.Transport.kind(), remote, options)
	if err != nil {
		return err
	}
	n.mu.Lock()
	s.session = session.New(conn, session.Options{MaxBacklog: maxSessionBacklog, Stall: options.DeadPeer, Drained: n.refill})
	n.core.Connected(time.Now(), s.id, conn.DialerSpeaksFirst())
	n.unlock()
	defer context.AfterFunc(ctx, func() { s.session.Close(ctx.Err()) })()
	return s.session.Run(s)
}

// refill gives a session's writer more before it rests. One that stays busy
// reuses its buffers, where a new one would grow its own.
func (n *etrNetwork) refill() {
	n.mu.Lock()
	defer n.unlock()
	n.core.Tick(time.Now())
}

func (s *etrSession) Begin([]byte) {
	s.network.mu.Lock()
	s.now = time.Now()
}

func (s *etrSession) Handle(frame *wire.Frame) error { return s.network.core.Frame(s.now, s.id, frame) }

func (s *etrSession) End() { s.network.unlock() }

func (n *etrNetwork) Room(id etr.SessionID) int {
	return sessionWindow - n.sessions[id.Server].session.Stats().Backlog
}

func (n *etrNetwork) SendFrame(id etr.SessionID, t wire.FrameType, data []byte) {
	n.sessions[id.Server].session.Send(t, data)
}

func (n *etrNetwork) Close(id etr.SessionID) { n.sessions[id.Server].cancel() }
