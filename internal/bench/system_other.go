//go:build !linux

package bench

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strconv"
	"time"
)

// readUsage asks ps, which counts hundredths of a second.
func readUsage(pid int) (cpu time.Duration, resident int64, err error) {
	out, err := exec.Command("ps", "-o", "time=", "-o", "rss=", "-p", strconv.Itoa(pid)).Output()
	if err != nil {
		return 0, 0, err
	}
	var minutes, seconds float64
	_, err = fmt.Sscanf(string(out), " %f:%f %d", &minutes, &seconds, &resident)
	return time.Duration((minutes*60 + seconds) * float64(time.Second)), resident << 10, err
}

func affinity(int) []int { return nil }

func confine([]int) error { return errors.ErrUnsupported }

func cpuModel() string { return "" }

func segment(*net.UDPConn, int) bool { return false }

func tcpTraffic(netip.AddrPort) (traffic, bool) { return traffic{}, false }
