// Package session runs the base protocol of the reliable transport over any
// stream, for either end: framing, Error Notifications and a bounded writer. It
// also keeps the admissions that a UDP authentication earns. It knows no mappings.
package session

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lispms/lispms/wire"
)

// Conn is the part of a transport connection that a session uses.
type Conn interface {
	io.ReadWriteCloser
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// Handler takes the frames of one session, from the goroutine that called Run.
type Handler interface {
	// Begin and End bracket a short run of frames, so that one lock serves them
	// all. The run is at most FramesPerRun from the start of stream.
	Begin(stream []byte)
	End()
	// Handle takes a frame, whose data is valid until it returns. An error is
	// answered with an Error Notification, unless the frame is itself one.
	Handle(*wire.Frame) error
}

// ErrUnknownType is what a Handler returns for a type that it does not know.
var ErrUnknownType = errors.New("unrecognized message type")

// Why a session ends itself. Run returns these wrapped or as they are.
var (
	ErrFraming = errors.New("bad framing")
	ErrBacklog = errors.New("too many bytes queued for the peer")
	ErrStalled = errors.New("the peer stalled")
)

// Options bound what a peer can cost.
type Options struct {
	// MaxBacklog is the most bytes that may wait to be written.
	MaxBacklog int
	// Stall is how long the peer may take no bytes, or leave a frame unfinished.
	Stall time.Duration
	// BackPressure stops reading until the answers so far are written. At most
	// one end may set it, or the two could wait for each other.
	BackPressure bool
	// Drained, if set, is called without any lock whenever the backlog has been
	// written, so that a sender can pace itself.
	Drained func()
}

// Session is one connection. Only Run blocks, and all methods are safe from any
// goroutine. A quiet session holds Run's goroutine and a small buffer.
type Session struct {
	conn     Conn
	options  Options
	received atomic.Uint64

	mu       sync.Mutex
	idle     sync.Cond // signals that writing has become false
	queue    *[]byte   // frames that wait, or nil
	inFlight int       // bytes that the writer has taken from the queue
	writing  bool      // some goroutine has the duty to write the queue
	sent     uint64
	cause    error // why the session ended
}

// New returns a session on conn, which it owns from now on. The caller must Run it.
func New(conn Conn, options Options) *Session {
	s := &Session{conn: conn, options: options}
	s.idle.L = &s.mu
	return s
}

// Close ends the session for the given cause, without waiting. The first cause
// stays, and what has not been written is lost.
func (s *Session) Close(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end(cause)
}

// end wakes the reader and the writer, and leaves it to Run to close the
// connection, which may take time that a caller with a lock does not have.
func (s *Session) end(cause error) {
	if s.cause == nil {
		s.cause = cause
		past := time.Unix(1, 0)
		_ = s.conn.SetReadDeadline(past)
		_ = s.conn.SetWriteDeadline(past)
	}
}

// arm sets a deadline unless the session has ended, when it must stay past.
func (s *Session) arm(set func(time.Time) error, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cause == nil {
		_ = set(at)
	}
}

// Stats counts a session's frames.
type Stats struct {
	In, Out uint64
	Backlog int // bytes not yet written
}

// Stats returns the counts so far.
func (s *Session) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{In: s.received.Load(), Out: s.sent, Backlog: s.backlog()}
}
