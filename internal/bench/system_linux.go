package bench

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// readUsage takes the CPU time from the process's clock, which counts
// nanoseconds where /proc counts ticks.
func readUsage(pid int) (cpu time.Duration, resident int64, err error) {
	const schedulerClock = 2 // as in clock_getcpuclockid
	var t unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &t); err != nil {
		return 0, 0, errors.New("no such process")
	}
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	if err != nil {
		return 0, 0, err
	}
	var size, pages int64
	_, err = fmt.Sscan(string(statm), &size, &pages)
	return time.Duration(t.Nano()), pages * int64(os.Getpagesize()), err
}

// affinity lists the cores that a process may use.
func affinity(pid int) (cpus []int) {
	var set unix.CPUSet
	if unix.SchedGetaffinity(pid, &set) != nil {
		return nil
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// confine moves every thread of this process to the given cores.
func confine(cpus []int) error {
	var set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	for range 2 { // The second pass finds threads that began during the first.
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			if err := unix.SchedSetaffinity(id, &set); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}

func cpuModel() string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(info)) {
		if name, value, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == "model name" {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// segment has the kernel cut each write into datagrams of size bytes, or with 0
// no longer, and reports whether it will.
func segment(conn *net.UDPConn, size int) (ok bool) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { ok = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size) == nil })
	}
	return ok
}

// tcpTraffic adds up the segments and the payload, both ways, of this process's
// connections to a server.
func tcpTraffic(server netip.AddrPort) (t traffic, ok bool) {
	descriptors, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range descriptors {
		fd, _ := strconv.Atoi(entry.Name())
		var peer netip.AddrPort
		switch name, _ := unix.Getpeername(fd); name := name.(type) {
		case *unix.SockaddrInet4:
			peer = netip.AddrPortFrom(netip.AddrFrom4(name.Addr), uint16(name.Port))
		case *unix.SockaddrInet6:
			peer = netip.AddrPortFrom(netip.AddrFrom16(name.Addr).WithZone(server.Addr().Zone()), uint16(name.Port))
		}
		if peer != server {
			continue
		}
		if info, err := unix.GetsockoptTCPInfo(fd, unix.SOL_TCP, unix.TCP_INFO); err == nil {
			t.packets += int64(info.Segs_in) + int64(info.Segs_out)
			t.bytes, ok = t.bytes+int64(info.Bytes_received+info.Bytes_sent), true
		}
	}
	return t, ok
}
