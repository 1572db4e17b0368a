package bench

import (
	"os"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"
)

// schedule is an open loop: operation n is due at a fixed time, whatever has
// become of the others. At rate 0 all are due at once.
type schedule struct {
	start time.Duration
	rate  int
}

func (s schedule) due(n int) time.Duration {
	if s.rate == 0 {
		return s.start
	}
	return s.start + time.Duration(int64(n)*int64(time.Second)/int64(s.rate))
}

// dueBy counts the operations that are due at or before t.
func (s schedule) dueBy(t time.Duration) int { return int((t-s.start).Seconds()*float64(s.rate)) + 1 }

// calmCollector collects now, and then leaves so much room that the harness's own
// collector stays out of what is timed.
func calmCollector() (restore func()) {
	before := debug.SetGCPercent(2000)
	runtime.GC()
	return func() { debug.SetGCPercent(before) }
}

// spinner lets a loop that never sleeps share a single processor with goroutines
// that wait for the network. runtime.Gosched would not do: while anything can run,
// Go polls the network only every 10 ms. So the loop waits for the network itself,
// on a pipe that it has just made readable.
type spinner struct {
	read, write *os.File
	raw         syscall.RawConn
	wait        func(fd uintptr) bool // nil with several processors
	rung        bool
	bell        [1]byte

	lastWork time.Time
}

func newSpinner() (s *spinner, err error) {
	s = &spinner{lastWork: time.Now()}
	if s.read, s.write, err = os.Pipe(); err != nil {
		return nil, err
	}
	if s.raw, err = s.read.SyscallConn(); err != nil {
		s.close()
		return nil, err
	}
	if runtime.GOMAXPROCS(0) == 1 {
		s.wait = s.ring
	}
	return s, nil
}

func (s *spinner) ring(fd uintptr) (done bool) {
	if s.rung = !s.rung; s.rung {
		_, _ = s.write.Write(s.bell[:])
	} else {
		_, _ = syscall.Read(int(fd), s.bell[:])
	}
	return !s.rung
}

// yield runs the goroutines whose sockets are ready.
func (s *spinner) yield() {
	if s.wait != nil {
		_ = s.raw.Read(s.wait)
	}
}

// rest is yield for a loop that times nothing: it sleeps once work has dried up.
func (s *spinner) rest(worked bool) {
	switch {
	case worked:
		s.lastWork = time.Now()
	case time.Since(s.lastWork) > 2*time.Millisecond:
		time.Sleep(time.Millisecond)
	}
	s.yield()
}

func (s *spinner) close() {
	s.read.Close()
	s.write.Close()
}
