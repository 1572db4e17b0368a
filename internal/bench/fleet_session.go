package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

type sessionState struct {
	conn      transport.Conn
	out       []byte // frames to write
	frames    uint32
	expected  []int // hosts that await an answer, oldest first
	answered  int   // of expected, within one read
	refreshed bool
}

// connect authenticates ETRs over UDP and opens their sessions, a group at a time
// so that no admission runs out.
func (f *fleet) connect(etrs []*etr) error {
	etrs = slices.DeleteFunc(slices.Clone(etrs), func(e *etr) bool { return e.kind == 0 })
	connected := 0
	for group := range slices.Chunk(etrs, min(f.Window, 128)) {
		f.mu.Lock()
		for _, e := range group {
			f.queue(f.firstHost(e))
		}
		f.mu.Unlock()
		if err := f.settle(0); err != nil {
			return err
		}
		var dials errgroup.Group
		dials.SetLimit(16)
		for _, e := range group {
			dials.Go(func() error { return f.dial(e) })
		}
		if err := dials.Wait(); err != nil {
			return err
		}
		if err := f.settle(0); err != nil {
			return err
		}
		connected += len(group)
		f.progress(f.now(), float64(connected)/float64(len(etrs)))
	}
	return nil
}

func (f *fleet) firstHost(e *etr) update { return update{e, e.number * f.hosts.perETR, 1, mappingTTL} }

func (f *fleet) dial(e *etr) (err error) {
	options, remote := transport.Options{Source: []netip.Addr{e.source}}, f.server.addrs.TCP
	switch e.kind {
	case transport.SCTP:
		remote = f.server.addrs.SCTP
	case transport.QUIC:
		remote = f.server.addrs.QUIC
		if options.TLS, err = transport.ClientTLS(f.server.trust); err != nil {
			return fmt.Errorf("quic needs --quic-fingerprint or --quic-insecure: %w", err)
		}
	}
	conn, err := transport.Dial(f.ctx, e.kind, remote, options)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	e.conn, f.heard = conn, f.now()
	f.awaited++ // the Refresh
	if conn.DialerSpeaksFirst() {
		f.queue(f.firstHost(e))
	}
	f.readers.Go(func() { f.read(e) })
	return nil
}

func (f *fleet) queueFrames(u update) {
	e := u.etr
	if len(e.out) == 0 {
		f.unsent = append(f.unsent, e)
	}
	for host := u.first; host < u.first+u.count; host++ {
		frame := wire.Frame{Type: wire.FrameRegistration, ID: e.frames, Data: f.sign(update{e, host, 1, u.ttl}, false)}
		e.out, e.frames, e.expected = frame.Append(e.out), e.frames+1, append(e.expected, host)
	}
}

// writeFrames writes without the lock, since the server may wait for us to read.
func (f *fleet) writeFrames() (wrote bool) {
	for {
		f.mu.Lock()
		if len(f.unsent) == 0 {
			f.mu.Unlock()
			return wrote
		}
		e := f.unsent[0]
		f.unsent = slices.Delete(f.unsent, 0, 1)
		f.writing, e.out = e.out, f.writing[:0]
		f.mu.Unlock()
		_ = e.conn.SetWriteDeadline(time.Now().Add(f.Timeout))
		if _, err := e.conn.Write(f.writing); err != nil {
			f.missing(1, "writing to the session of ETR %d: %v", e.number, err)
		}
		wrote = true
	}
}

func (f *fleet) read(e *etr) {
	const largest = 1 << 16 // holds any frame
	for buffer := make([]byte, 0, 256); ; {
		n, err := e.conn.Read(buffer[len(buffer):cap(buffer)])
		buffer = buffer[:len(buffer)+n]
		rest, broken := f.takeFrames(e, buffer)
		if len(buffer) == cap(buffer) && cap(buffer) < largest {
			buffer = make([]byte, 0, 4*cap(buffer))
		}
		if buffer = append(buffer[:0], rest...); broken != nil {
			f.wrong("the session of ETR %d: %v", e.number, broken)
			return
		}
		if err != nil {
			f.mu.Lock()
			defer f.mu.Unlock()
			if !f.closing {
				f.missing(max(len(e.expected), 1), "the session of ETR %d ended: %v", e.number, err)
			}
			return
		}
	}
}

func (f *fleet) takeFrames(e *etr, stream []byte) (rest []byte, err error) {
	now := f.now()
	f.mu.Lock()
	defer f.mu.Unlock()
	defer func() {
		f.right(e.answered)
		e.expected, e.answered = slices.Delete(e.expected, 0, e.answered), 0
	}()
	for {
		var frame wire.Frame
		length, err := frame.Parse(stream)
		if err != nil || length == 0 || length > len(stream) {
			return stream, err
		}
		if err := f.takeFrame(e, &frame, now); err != nil {
			f.wrong("ETR %d got %v", e.number, err)
		}
		stream = stream[length:]
	}
}

func (f *fleet) takeFrame(e *etr, frame *wire.Frame, now time.Duration) error {
	switch frame.Type {
	case wire.FrameAck:
		var prefix wire.Prefix
		if err := prefix.Parse(frame.Data); err != nil {
			return fmt.Errorf("an unreadable Acknowledgement: %w", err)
		}
		open := e.expected[e.answered:]
		i := slices.IndexFunc(open, func(host int) bool { return f.hosts.eid(host) == prefix.EID })
		if i < 0 {
			return fmt.Errorf("an Acknowledgement of %s, which it does not await", prefix.EID)
		}
		host := open[i]
		open[i], e.answered, f.heard = open[0], e.answered+1, now
		f.acknowledged(host)
	case wire.FrameRefresh:
		if e.refreshed {
			return errors.New("a second Refresh")
		}
		e.refreshed, f.awaited, f.heard = true, f.awaited-1, now
	case wire.FrameMappingNotification:
		var m wire.MappingNotification
		if err := m.Parse(frame.Data); err != nil {
			return fmt.Errorf("an unreadable Mapping Notification: %w", err)
		}
		f.noticed(e, &m.Record, now)
	case wire.FrameRejection:
		var m wire.Rejection
		if err := m.Parse(frame.Data); err != nil {
			return fmt.Errorf("an unreadable Rejection: %w", err)
		}
		return fmt.Errorf("a Rejection of %s: %s", m.Prefix.EID, m.Reason)
	default:
		return fmt.Errorf("a frame of type %d", frame.Type)
	}
	return nil
}
