package mapserver

import (
	"cmp"
	"errors"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// Link is one ETR's connection. Close makes its owner call Disconnect.
type Link interface {
	registration.Link
	Stats() session.Stats
	RTT() time.Duration
}

// Causes for which the server closes a session.
var (
	ErrCleared  = errors.New("cleared by an operator")
	ErrShutdown = errors.New("the server is stopping")
)

// Session is an admitted connection.
type Session struct {
	Link
	ID        uint64 // counts from 1
	Peer      netip.AddrPort
	Transport transport.Kind
	Opened    time.Time
	State     *registration.Session

	core      *Core
	maxQueued int  // a reload changes only that of later sessions
	borrowing bool // an admission, until its first Registration says whose it is
}

// XTRID returns the ETR's xTR-ID, which is zero if it has none or is not yet known.
func (s *Session) XTRID() wire.XTRID {
	if etr := s.State.ETR(); etr != nil {
		return etr.ID.XTRID
	}
	return wire.XTRID{}
}

// ClosedSession is what is remembered of a session that has ended.
type ClosedSession struct {
	ID             uint64
	Peer           netip.AddrPort
	XTRID          wire.XTRID
	Transport      transport.Kind
	Opened, Closed time.Time
	Stats          session.Stats
	Prefixes       int
	Reason         string // one of CloseReasons
	Detail         string
}

const maxClosedSessions = 1024

type sessionList struct {
	live     []*Session // by ID
	closed   []ClosedSession
	lastID   uint64
	closedBy map[string]uint64
	sockets  int // file descriptors that the live ones hold
}

// socketsOf is 0 for QUIC, whose sessions share their listener's.
func socketsOf(kind transport.Kind) int {
	if kind == transport.QUIC {
		return 0
	}
	return 1
}

// Sessions returns the live sessions by rising ID. It only reads.
func (c *Core) Sessions() []*Session { return c.sessions.live }

// ClosedSessions returns the latest to end, oldest first. It only reads.
func (c *Core) ClosedSessions() []ClosedSession { return c.sessions.closed }

// Admits reports whether Connect would find an admission. It only reads.
func (c *Core) Admits(addr netip.Addr) bool { return c.admissions.Admits(addr) }

// Unadmitted records a connection from an address without an admission.
func (c *Core) Unadmitted(now time.Time, addr netip.Addr) {
	if c.withoutR[addr].After(now) {
		c.turnAway(now, NoRBit, addr)
	} else {
		c.turnAway(now, NotAuthenticated, addr)
	}
}

// Connect admits a connection and sends the first Refresh, or returns nil and
// leaves it to the caller to close. opens is transport.Conn.DialerSpeaksFirst.
func (c *Core) Connect(now time.Time, link Link, peer netip.AddrPort, kind transport.Kind, opens bool) *Session {
	c.admissions.Advance(now)
	switch {
	case !c.Admits(peer.Addr()):
		c.Unadmitted(now, peer.Addr())
		return nil
	case len(c.sessions.live) >= c.config.MaxSessions:
		c.turnAway(now, TooManySessions, peer.Addr())
		return nil
	case c.config.MaxSockets > 0 && socketsOf(kind) > 0 && c.sessions.sockets >= c.config.MaxSockets:
		c.turnAway(now, NoDescriptors, peer.Addr())
		return nil
	}
	c.sessions.sockets += socketsOf(kind)
	c.sessions.lastID++
	s := &Session{Link: link, ID: c.sessions.lastID, Peer: peer, Transport: kind, Opened: now, core: c, maxQueued: c.config.QueuedBytes}
	c.sessions.live = append(c.sessions.live, s)
	s.State = c.Table.Open(now, s, peer.Addr(), opens)
	if identity, certain := c.admissions.Take(peer.Addr()); certain {
		c.Table.Identify(now, s.State, identity)
	} else {
		s.borrowing = true
	}
	c.log.session(now, s).Msg("session up")
	return s
}

// Frame handles one frame as a session.Handler does.
func (c *Core) Frame(now time.Time, s *Session, f *wire.Frame) error {
	switch f.Type {
	case wire.FrameRegistration:
		return c.registration(now, s, f.Data)
	case wire.FrameError:
		c.Drop(now, PeerError, s.Peer.Addr(), nil)
		return nil
	}
	c.Drop(now, UnknownFrame, s.Peer.Addr(), nil)
	return session.ErrUnknownType
}

func (c *Core) registration(now time.Time, s *Session, data []byte) error {
	m := c.parsed.take(data)
	if m == nil {
		m = &c.register
		if err := m.Parse(data); err != nil {
			c.Drop(now, MalformedFrame, s.Peer.Addr(), err)
			return err
		}
	}
	if len(m.Records) != 1 {
		c.Drop(now, NotOneRecord, s.Peer.Addr(), nil)
		return nil
	}
	c.counts.registrations++
	c.Table.Register(now, s.State, m)
	if s.borrowing && s.State.Confirmed() {
		c.admissions.Confirm(s.Peer.Addr(), s.XTRID())
		s.borrowing = false
	}
	return nil
}

// Disconnect ends a session whose connection is gone.
func (c *Core) Disconnect(now time.Time, s *Session, cause error) {
	list := &c.sessions
	i, live := slices.BinarySearchFunc(list.live, s.ID, func(s *Session, id uint64) int { return cmp.Compare(s.ID, id) })
	if !live {
		return
	}
	closed := ClosedSession{
		ID: s.ID, Peer: s.Peer, XTRID: s.XTRID(), Transport: s.Transport, Opened: s.Opened, Closed: now,
		Stats: s.Stats(), Prefixes: s.State.Prefixes(), Reason: closeReason(cause), Detail: cause.Error(),
	}
	if errors.Is(cause, io.EOF) {
		closed.Detail = "closed by the ETR"
	}
	list.live = slices.Delete(list.live, i, i+1)
	list.closed = append(list.closed[max(0, len(list.closed)+1-maxClosedSessions):], closed)
	list.closedBy[closed.Reason]++
	list.sockets -= socketsOf(s.Transport)
	c.Table.Close(now, s.State)
	c.log.session(now, s).Int("prefixes", closed.Prefixes).Str("cause", closed.Detail).Msg("session down")
}

const otherCloseReason = "connection_error"

var closeReasons = [...]struct {
	cause error
	label string
}{
	{io.EOF, "closed_by_peer"},
	{registration.ErrReplaced, "replaced"},
	{transport.ErrDeadPeer, "dead_peer"},
	{session.ErrFraming, "bad_framing"},
	{session.ErrBacklog, "backlog"},
	{session.ErrStalled, "stalled"},
	{ErrCleared, "cleared"},
	{ErrShutdown, "shutdown"},
}

// CloseReasons returns every label that a ClosedSession can have.
func CloseReasons() []string {
	labels := []string{otherCloseReason}
	for _, r := range closeReasons {
		labels = append(labels, r.label)
	}
	return labels
}

func closeReason(cause error) string {
	for _, r := range closeReasons {
		if errors.Is(cause, r.cause) {
			return r.label
		}
	}
	return otherCloseReason
}
