package session

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/lispms/lispms/wire"
)

// Runs repeat, unless -rapid.seed asks for another.
func init() { _ = flag.Set("rapid.seed", "1") }

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	echoType       = 100
	unreadableType = 101
	stall          = 30 * time.Second
)

// echo sends one type of frame back, cannot read another, and knows no third.
type echo struct {
	*Session
	peer    net.Conn
	ended   chan error
	handled int
	longest int // run of frames
	run     int
}

func (e *echo) Begin([]byte) { e.run = 0 }
func (e *echo) End()         { e.longest = max(e.longest, e.run) }

func (e *echo) Handle(f *wire.Frame) error {
	e.run++
	e.handled++
	switch f.Type {
	case echoType:
		e.Send(f.Type, f.Data)
		return nil
	case unreadableType, wire.FrameError:
		return errors.New("unreadable")
	}
	return ErrUnknownType
}

func start() *echo {
	ours, theirs := net.Pipe()
	e := &echo{Session: New(ours, Options{MaxBacklog: 1 << 18, Stall: stall, BackPressure: true}), peer: theirs, ended: make(chan error, 1)}
	go func() { e.ended <- e.Run(e) }()
	return e
}

func frame(t wire.FrameType, id uint32, data ...byte) []byte {
	return (&wire.Frame{Type: t, ID: id, Data: data}).Append(nil)
}

// exchange writes the pieces, and reads as many bytes as it wants.
func (e *echo) exchange(want []byte, pieces ...[]byte) (got []byte) {
	go func() {
		for _, piece := range pieces {
			_, _ = e.peer.Write(piece)
		}
	}()
	got = make([]byte, len(want))
	n, _ := io.ReadFull(e.peer, got)
	return got[:n]
}

func (e *echo) wantEnd(t *testing.T, want error) {
	t.Helper()
	if err := <-e.ended; !errors.Is(err, want) {
		t.Errorf("ended with %v, want %v", err, want)
	}
}

func TestRT3_FramesMayBeSplitOrBatchedInAnyWay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var stream []byte
		for id, size := range rapid.SliceOfN(rapid.SampledFrom([]int{0, 1, 100, 100, 100, 500, 65523}), 1, 100).Draw(t, "sizes") {
			stream = append(stream, frame(echoType, uint32(id), bytes.Repeat([]byte{0x9f, 0xac, 0xad, 0xe9}, size/4+1)[:size]...)...)
		}
		var pieces [][]byte
		for rest := stream; len(rest) > 0; rest = rest[len(pieces[len(pieces)-1]):] {
			pieces = append(pieces, rest[:min(len(rest), rapid.SampledFrom([]int{1, 3, 512, 7000, 200000}).Draw(t, "piece"))])
		}
		e := start()
		got := e.exchange(stream, pieces...)
		e.peer.Close()
		if err := <-e.ended; !errors.Is(err, io.EOF) || !bytes.Equal(got, stream) || e.longest > FramesPerRun {
			t.Fatalf("got %d of %d bytes back, in runs of up to %d frames, and %v", len(got), len(stream), e.longest, err)
		}
	})
}

func TestRT5_AnErrorIsAnsweredUnlessItIsOne(t *testing.T) {
	e := start()
	want := bytes.Join([][]byte{
		frame(wire.FrameError, 0, 1, 0, 0, 0, 0, 99, 0, 13, 0, 0, 0, 7, 0xaa),
		frame(wire.FrameError, 1, 2, 0, 0, 0, 0, unreadableType, 0, 12, 0, 0, 0, 8),
		frame(echoType, 2),
	}, nil)
	if got := e.exchange(want, frame(99, 7, 0xaa), frame(unreadableType, 8), frame(wire.FrameError, 9), frame(echoType, 10)); !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
	e.peer.Close()
	e.wantEnd(t, io.EOF)
}

func TestRT3_BadFramingAppliesNothingAndCloses(t *testing.T) {
	for name, bad := range map[string][]byte{
		"end marker": {0, echoType, 0, 12, 0, 0, 0, 5, 1, 2, 3, 4},
		"length":     {0, echoType, 0, 3, 0, 0, 0, 5},
	} {
		e := start()
		want := frame(wire.FrameError, 0, 2, 0, 0, 0, 0, echoType, 0, bad[3], 0, 0, 0, 5)
		if got := e.exchange(append(want, 0), append(bad, frame(echoType, 6)...)); !bytes.Equal(got, want) {
			t.Errorf("%s: got %x, want %x and the end", name, got, want)
		}
		if e.wantEnd(t, ErrFraming); e.handled > 0 {
			t.Errorf("%s: a frame was applied", name)
		}
	}
}

func TestAQuietSessionStaysAndATrickleEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, whole := start(), frame(echoType, 0, make([]byte, 100)...)
		e.exchange(whole, whole[:50], whole[50:])
		time.Sleep(1000 * time.Hour)
		began := time.Now()
		for _, b := range whole {
			if _, err := e.peer.Write([]byte{b}); err != nil {
				break
			}
			time.Sleep(time.Second)
		}
		if e.wantEnd(t, ErrStalled); time.Since(began) != stall && time.Since(began) != stall+time.Second {
			t.Errorf("ended after %s", time.Since(began))
		}
	})
}

func TestAPeerThatNeverReadsIsNoLongerRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := start()
		taken, _ := e.peer.Write(bytes.Repeat(frame(echoType, 0, make([]byte, 100)...), 10000))
		if e.wantEnd(t, ErrStalled); taken > bufferSize {
			t.Errorf("%d bytes were read", taken)
		}
	})
}

func TestSendNeverBlocksAndIsBounded(t *testing.T) {
	e := start()
	for range 10000 {
		e.Send(echoType, make([]byte, 100))
		if backlog := e.Stats().Backlog; backlog > 1<<18+12 {
			t.Fatalf("%d bytes wait", backlog)
		}
	}
	e.wantEnd(t, ErrBacklog)
}

func TestTheFirstCauseStays(t *testing.T) {
	e, cause := start(), errors.New("replaced")
	e.Close(cause)
	e.Close(io.EOF)
	e.wantEnd(t, cause)
}
