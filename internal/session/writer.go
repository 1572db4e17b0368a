package session

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/lispms/lispms/wire"
)

// Send copies a frame into the queue and gives it the next ID. It never blocks:
// past Options.MaxBacklog it ends the session instead.
func (s *Session) Send(t wire.FrameType, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.backlog()+len(data) > s.options.MaxBacklog {
		s.end(ErrBacklog)
	}
	if s.cause != nil {
		return
	}
	s.makeRoom()
	frame := wire.Frame{Type: t, ID: uint32(s.sent), Data: data}
	*s.queue = frame.Append(*s.queue)
	s.sent++
	if !s.writing {
		s.writing = true
		go s.flush()
	}
}

// makeRoom starts with a small queue for a lone frame, which thousands of
// sessions may be sent at once, and borrows a large one for a second.
func (s *Session) makeRoom() {
	switch small := s.queue; {
	case small == nil && !s.writing:
		s.queue = new([]byte)
	case small == nil:
		s.queue = borrow()
	case cap(*small) < bufferSize:
		s.queue = borrow()
		*s.queue = append(*s.queue, *small...)
	}
}

func (s *Session) backlog() int {
	if s.queue == nil {
		return s.inFlight
	}
	return s.inFlight + len(*s.queue)
}

// hold waits for the writer, then takes its duty, so that all answers to one
// read leave in one write. The caller must flush.
func (s *Session) hold() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.writing {
		s.idle.Wait()
	}
	s.writing = true
}

// flush writes until the queue is empty, and then gives up the duty to write.
func (s *Session) flush() {
	for {
		batch := s.nextBatch()
		if batch == nil {
			return
		}
		s.write(*batch)
		giveBack(batch)
		if s.options.Drained != nil && s.written() {
			s.options.Drained()
		}
	}
}

func (s *Session) nextBatch() *[]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.queue
	s.queue, s.inFlight = nil, 0
	if batch == nil || s.cause != nil {
		s.writing = false
		s.idle.Broadcast()
		return nil
	}
	s.inFlight = len(*batch)
	return batch
}

// written notes that the batch is out, and reports whether nothing else waits.
func (s *Session) written() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inFlight = 0
	return s.queue == nil && s.cause == nil
}

func (s *Session) write(b []byte) {
	for len(b) > 0 {
		s.arm(s.conn.SetWriteDeadline, time.Now().Add(s.options.Stall))
		n, err := s.conn.Write(b[:min(len(b), bufferSize)])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = fmt.Errorf("%w: it has not read for %s", ErrStalled, s.options.Stall)
		}
		if err != nil {
			s.Close(err)
			return
		}
		b = b[n:]
	}
}
