package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// ownClock returns a function that steps the wall clock. It skips the test
// anywhere but in the throwaway guest, whose kernel says what it is.
func ownClock(t *testing.T) (jump func(time.Duration)) {
	if cmdline, _ := os.ReadFile("/proc/cmdline"); !strings.Contains(string(cmdline), "rdinit=/.guest/init") {
		t.Skip("sets the clock, and so runs only under .ci/in-guest")
	}
	var total time.Duration
	jump = func(by time.Duration) {
		to := unix.NsecToTimeval(time.Now().Add(by).UnixNano())
		if err := unix.Settimeofday(&to); err != nil {
			t.Fatal(err)
		}
		total += by
	}
	t.Cleanup(func() { jump(-total) })
	return jump
}

func TestWallClockJumpsInGuest(t *testing.T) {
	const year = 365 * 24 * time.Hour
	jump := ownClock(t)
	config := fmt.Sprintf("state: {dir: %q}", t.TempDir())
	s := serve(t, config).capped(128 * mebibyte)
	healthy, plain := s.bystander(), s.router(1)
	plain.registerUDP(plain.mapRegister(1440, "10.1.0.1"))
	etrs := []*process{s.etr("192.0.2.10", "--transport", "tcp", "10.1.0.10"), s.etr("192.0.2.11", "--transport", "udp", "10.1.0.11")}
	etrs[0].waitFor(`"session-up"`)

	// Timers ignore the jump, and the later registration wins whatever its date.
	for n, by := range []time.Duration{year, -2 * year, time.Hour, -time.Minute} {
		jump(by)
		healthy.move()
		etrs[n%2].say("add 10.1.0.7")
		plain.waitForMapping("10.1.0.7", fmt.Sprintf("192.0.2.1%d", n%2))
		if n > 0 {
			etrs[1-n%2].waitForCount((n+1)/2, `"moved"`)
		}
		plain.waitForMapping("10.1.0.1", "192.0.2.1")
		s.subscribe("10.1.0.0/16").stop()
	}
	if lost := s.metric("lispms_changes_total", "expired") + s.metric("lispms_sessions_closed_total"); lost > 0 {
		t.Errorf("%v registrations and sessions ended", lost)
	}

	// The store now holds stamps from the future, which must not outrank today's.
	s.stop()
	s = serve(t, config)
	plain, rival := s.router(1), s.router(2)
	plain.waitForMapping("10.1.0.7", "192.0.2.11")
	rival.registerUDP(rival.mapRegister(1440, "10.1.0.7"))
	plain.waitForMapping("10.1.0.7", "192.0.2.2")

	// Nor does a jump back keep anything alive.
	s.reload(config + "\ntimers: {registration: 1s}")
	s.waitFor("configuration reloaded")
	rival.registerUDP(rival.mapRegister(1440, "10.1.0.8"))
	jump(-year)
	plain.waitForMapping("10.1.0.8", "negative")
}
