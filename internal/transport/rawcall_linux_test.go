package transport

import (
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// outsideEvent returns a wait that ends as the wait for a packet does: in the
// poller, with no timer of Go's and no ordinary system call.
func outsideEvent(t *testing.T, after time.Duration) (wait func() error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	check(t, err)
	file := os.NewFile(uintptr(fd), "timer")
	t.Cleanup(func() { file.Close() })
	raw, err := file.SyscallConn()
	check(t, err)
	return func() error {
		armed := false
		return raw.Read(func(uintptr) (done bool) {
			if done, armed = armed, true; !done {
				err = unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(after))}, nil)
			}
			return done || err != nil
		})
	}
}

func TestABusySocketDoesNotShutOutTheOthers(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	udp, buffer := openSocket(t, "127.0.0.1", false), make([]byte, 1)
	server, client := newRig(t, TCP).pair()
	for name, work := range map[string]func(){
		"udp": func() { _, _ = udp.Poll() },
		"tcp": func() { _, _ = client.Write(buffer); _, _ = server.Read(buffer) },
	} {
		flood, other := outsideEvent(t, 100*time.Millisecond), background(outsideEvent(t, 200*time.Millisecond))
		check(t, flood()) // The process is idle until then.
		for giveUp := time.Now().Add(patience / 3); len(other) == 0; work() {
			if time.Now().After(giveUp) {
				t.Errorf("while a %s socket is busy, no other is served", name)
				break
			}
		}
		check(t, outcome(t, other))
	}
}

func TestWorkThatFollowsAQuickAnswerIsPreempted(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	udp := openSocket(t, "127.0.0.1", false)
	for range 10 { // Only some rounds lie within one period.
		answer, other := outsideEvent(t, 3*time.Millisecond), background(outsideEvent(t, 20*time.Millisecond))
		_, _ = udp.Poll()
		check(t, answer())
		_, _ = udp.Poll()
		for giveUp := time.Now().Add(patience / 3); len(other) == 0; {
			if time.Now().After(giveUp) {
				t.Fatal("while a goroutine computes, no socket is served")
			}
		}
		check(t, outcome(t, other))
	}
}
