package integration

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv"
)

var full = flag.Bool("full", false, "run the overload tests at the sizes of docs/limits.md")

// sized picks a test's size by the -full flag.
func sized[T any](small, large T) T {
	if *full {
		return large
	}
	return small
}

// sideBySide runs a small test in parallel, and a full one alone.
func sideBySide(t *testing.T) {
	if !*full {
		t.Parallel()
	}
}

const mebibyte = 1 << 20

// memory returns a field of /proc/PID/status in bytes, or 0 once the process has ended.
func (p *process) memory(field string) (bytes int) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	_, value, _ := strings.Cut(string(status), field+":")
	_, _ = fmt.Sscan(value, &bytes)
	return bytes << 10
}

// memoryCap allows for the race detector, whose shadow memory is several times the heap.
func memoryCap(limit int) int {
	if info, _ := debug.ReadBuildInfo(); info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return 4 * limit
	}
	return limit
}

// peakUntilExit returns the most resident memory seen, and kills a process that passes limit.
func (p *process) peakUntilExit(limit int) (peak int) {
	for tick := time.Tick(50 * time.Millisecond); peak <= limit; {
		select {
		case <-p.exited:
			return peak
		case <-tick:
			peak = max(peak, p.memory("VmHWM"))
		}
	}
	p.kill()
	return peak
}

// capped kills the server and fails the test if its resident memory passes limit.
func (s *mapServer) capped(limit int) *mapServer {
	s.t.Helper()
	if runtime.GOOS != "linux" {
		testenv.Missing(s.t, "Linux, for /proc and for all of 127.0.0.0/8")
	}
	watched, limit := make(chan struct{}), memoryCap(limit)
	go func() {
		defer close(watched)
		if peak := s.peakUntilExit(limit); peak > limit {
			s.t.Errorf("the server took %d MiB, past its cap of %d", peak/mebibyte, limit/mebibyte)
		}
	}()
	s.t.Cleanup(func() {
		s.t.Logf("peak %d MiB, %d log lines", s.memory("VmHWM")/mebibyte, len(s.lines()))
		s.kill()
		<-watched
	})
	return s
}

// footprint is what a server holds.
type footprint struct{ resident, goroutines, descriptors int }

func (f footprint) String() string {
	return fmt.Sprintf("%d MiB, %d goroutines, %d descriptors", f.resident/mebibyte, f.goroutines, f.descriptors)
}

func (s *mapServer) footprint() footprint {
	s.t.Helper()
	return footprint{s.memory("VmRSS"), int(s.metric("go_goroutines")), int(s.metric("process_open_fds"))}
}

// exceeds allows for the collector's swing, and for what a scrape itself holds.
func (f footprint) exceeds(base footprint) error {
	if f.resident > base.resident*5/4+16*mebibyte || f.goroutines > base.goroutines+8 || f.descriptors > base.descriptors+4 {
		return fmt.Errorf("the server has grown from %s to %s", base, f)
	}
	return nil
}

// staysFlat runs round to warm the server up, and then wants further rounds to
// leave it no larger.
func (s *mapServer) staysFlat(round func()) {
	s.t.Helper()
	for range sized(1, 2) {
		round()
	}
	warm := s.footprint()
	for range sized(1, 4) {
		round()
	}
	var last footprint
	eventually(s.t, func() error {
		last = s.footprint()
		return last.exceeds(warm)
	})
	s.t.Logf("warm %s; at the end %s", warm, last)
}

// wantSmallLog allows for a burst of each kind of line, and a trickle since.
func (s *mapServer) wantSmallLog(burst int, since time.Time) {
	s.t.Helper()
	if got, most := len(s.lines()), burst+3*int(time.Since(since).Seconds()); got > most {
		s.t.Errorf("the log has %d lines, want at most %d", got, most)
	}
}

// bystander is a healthy router with a session and a host, another that
// registers over UDP, and a subscriber that follows the first one's host.
type bystander struct {
	session, plain *router
	cache          cache
	moves          int
	slowest        time.Duration
}

const bystanderHost, bystanderPlainHost = "10.0.0.1", "10.0.0.2"

func (s *mapServer) bystander() *bystander {
	s.t.Helper()
	b, began := &bystander{session: s.router(60001).connect(), plain: s.router(60002)}, time.Now()
	b.session.register(bystanderHost)
	b.cache = s.subscribe(bystanderHost)
	s.t.Cleanup(func() {
		s.t.Logf("in %s the bystander made %d moves, the slowest in %s", time.Since(began).Round(time.Millisecond), b.moves, b.slowest.Round(time.Millisecond))
	})
	return b
}

// move changes both hosts' locators, and wants that to show everywhere.
func (b *bystander) move() {
	t, began := b.session.t, time.Now()
	t.Helper()
	b.moves++
	rloc := locatorOf(b.moves % 200).String()
	b.session.rloc, b.plain.rloc = rloc, rloc
	b.session.register(bystanderHost)
	b.plain.registerUDP(b.plain.mapRegister(1440, bystanderPlainHost))
	if got := b.plain.resolve(bystanderHost); got != bystanderHost+"/32 "+rloc {
		t.Fatalf("after a move to %s the answer is %s", rloc, got)
	}
	eventually(t, func() error { return b.cache.has(bystanderHost, rloc) })
	b.slowest = max(b.slowest, time.Since(began))
}

// during keeps moving while the jobs run, and once more after them.
func (b *bystander) during(jobs ...func() error) {
	t := b.session.t
	t.Helper()
	done := make(chan error, len(jobs))
	for _, job := range jobs {
		go func() { done <- job() }()
	}
	var failure error
	for left := len(jobs); left > 0; {
		b.move()
		select {
		case err := <-done:
			left, failure = left-1, errors.Join(failure, err)
		case <-time.After(20 * time.Millisecond):
		}
	}
	if b.move(); failure != nil {
		t.Fatal(failure)
	}
}

// until keeps moving until check returns nil.
func (b *bystander) until(check func() error) {
	b.session.t.Helper()
	eventuallyWithin(b.session.t, sized(patience, 10*patience), func() error {
		b.move()
		return check()
	})
}

// reaches returns a check that a metric is at least want.
func (s *mapServer) reaches(want int, parts ...string) func() error {
	return func() error {
		if got := int(s.metric(parts...)); got < want {
			return fmt.Errorf("metric %q is %d, want at least %d", parts, got, want)
		}
		return nil
	}
}

// equals returns a check that a gauge, named without its prefix, is want.
func (s *mapServer) equals(want int, gauge string) func() error {
	return func() error {
		if got := int(s.metric("lispms_" + gauge + " ")); got != want {
			return fmt.Errorf("the server has %d %s, want %d", got, gauge, want)
		}
		return nil
	}
}
