package session

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/lispms/lispms/wire"
)

const (
	// quietBufferSize is what a session waits with: a few Registrations.
	quietBufferSize = 512
	// FramesPerRun bounds how long a Handler holds its lock.
	FramesPerRun = 32
	// quotedBytes of an offending frame's data go into an Error Notification.
	quotedBytes = 64
)

// reader is the state of Run.
type reader struct {
	*Session
	handler    Handler
	frame      wire.Frame
	quiet      [quietBufferSize]byte
	borrowed   *[]byte // in place of quiet, while the peer has more to say
	pending    []byte  // read and not yet handled
	unfinished bool    // a deadline runs for the frame in pending
}

// Run reads frames until the session ends, closes the connection, and returns
// why: io.EOF if the peer closed it. No goroutine of the session outlives it.
func (s *Session) Run(handler Handler) error {
	r := &reader{Session: s, handler: handler}
	r.pending = r.quiet[:0]
	err := r.run()
	if errors.Is(err, ErrFraming) {
		s.hold() // The peer should get its Error Notification.
		s.flush()
	}
	s.Close(err)
	_ = s.conn.Close()
	s.hold()
	giveBack(r.borrowed)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = nil
	return s.cause
}

func (r *reader) run() error {
	for {
		n, err := r.conn.Read(r.pending[len(r.pending):cap(r.pending)])
		r.pending = r.pending[:len(r.pending)+n]
		if n > 0 {
			if err := r.consume(); err != nil {
				return err
			}
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("%w: it left a frame unfinished for %s", ErrStalled, r.options.Stall)
		}
		if err != nil {
			return err
		}
	}
}

// consume handles the whole frames in pending, and keeps the rest.
func (r *reader) consume() (err error) {
	if r.options.BackPressure {
		r.hold()
	}
	rest := r.pending
	for more := true; more && err == nil; {
		rest, more, err = r.dispatch(rest)
	}
	if r.options.BackPressure {
		r.flush()
	}
	r.watch(len(rest) > 0, len(rest) < len(r.pending))
	r.keep(rest)
	return err
}

// dispatch handles one run of frames, and reports whether more may follow.
func (r *reader) dispatch(stream []byte) (rest []byte, more bool, err error) {
	r.handler.Begin(stream)
	defer r.handler.End()
	for range FramesPerRun {
		length, err := r.frame.Parse(stream)
		if err != nil {
			r.refuse(wire.MessageFormat, length)
			return nil, false, fmt.Errorf("%w: %w", ErrFraming, err)
		}
		if length == 0 || length > len(stream) {
			return stream, false, nil
		}
		r.received.Add(1)
		if err := r.handler.Handle(&r.frame); errors.Is(err, ErrUnknownType) {
			r.refuse(wire.UnrecognizedType, length)
		} else if err != nil {
			r.refuse(wire.MessageFormat, length)
		}
		stream = stream[length:]
	}
	return stream, len(stream) > 0, nil
}

// refuse answers the current frame, unless it is an error itself (section 5).
func (r *reader) refuse(code wire.ErrorCode, length int) {
	if f := &r.frame; f.Type != wire.FrameError {
		m := wire.ErrorNotification{Code: code, Type: f.Type, Length: uint16(length), ID: f.ID, Data: f.Data[:min(len(f.Data), quotedBytes)]}
		r.Send(wire.FrameError, m.Append(nil))
	}
}

// watch gives each unfinished frame one deadline, which trickling does not extend.
func (r *reader) watch(unfinished, progressed bool) {
	switch {
	case unfinished && (progressed || !r.unfinished):
		r.arm(r.conn.SetReadDeadline, time.Now().Add(r.options.Stall))
	case !unfinished && r.unfinished:
		r.arm(r.conn.SetReadDeadline, time.Time{})
	}
	r.unfinished = unfinished
}

// keep moves rest to the front of the buffer that suits the next read. A large
// one is held only in mid-frame, when the stall deadline is running.
func (r *reader) keep(rest []byte) {
	switch filled := len(r.pending) == cap(r.pending); {
	case len(rest) == 0:
		giveBack(r.borrowed)
		r.borrowed, r.pending = nil, r.quiet[:0]
	case filled && r.borrowed == nil:
		r.borrowed = borrow()
		r.pending = append(*r.borrowed, rest...)
	default:
		r.pending = append(r.pending[:0], rest...)
	}
}
