package transport

import (
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Reads and writes on our sockets never block, so they are raw calls, which the
// scheduler does not hear of. An ordinary call wakes the runtime's monitor thread
// and, if it is slow, has the processor passed to another thread.
//
// But nothing else wakes a monitor that fell asleep while the process was idle,
// and it alone preempts goroutines and polls the network while every processor is
// busy. Without it a flood on one socket would shut out all the others.

// monitorPeriod is the runtime's own time slice.
const monitorPeriod = 10 * time.Millisecond

var (
	processStart = time.Now()
	wakePeriod   atomic.Int64 // the period in which the monitor was last woken
	// alarm ends a sleep that the monitor begins later in that period.
	alarm = time.AfterFunc(math.MaxInt64, func() {})
)

// keepMonitorAwake goes before each raw call. It makes one ordinary call a period.
func keepMonitorAwake() {
	if period := int64(time.Since(processStart) / monitorPeriod); wakePeriod.Load() != period {
		wakePeriod.Store(period)
		alarm.Reset(monitorPeriod)
		_, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0)
	}
}
