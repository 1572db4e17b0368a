// Package netns gives a test hosts of its own: network namespaces joined by
// veth pairs, a bridge, or a Cable that drops what it is told to. They have no
// names and no way out, so tests may run in parallel and use the same
// addresses, and nothing outlives the test process.
package netns

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lispms/lispms/internal/testenv"
)

// Host is a network namespace. Its links are eth0, eth1 and so on, in the order
// in which they were made. Its methods fail the test when they fail.
type Host struct {
	t     testing.TB
	file  *os.File
	links atomic.Int32
}

// New makes a host that has only loopback. It needs root on Linux, and ip.
func New(t testing.TB) *Host {
	t.Helper()
	testenv.Root(t)
	testenv.Tool(t, "ip")
	file, err := create()
	if err != nil {
		testenv.Missing(t, fmt.Sprintf("network namespaces (%v)", err))
	}
	t.Cleanup(func() { file.Close() })
	h := &Host{t: t, file: file}
	h.Run("ip", "link", "set", "lo", "up")
	return h
}

// Do calls f inside the host. Sockets that f opens stay there, but goroutines
// that it starts run outside.
func (h *Host) Do(f func()) {
	h.t.Helper()
	if err := inside(h.file, f); err != nil {
		h.t.Fatalf("enter a network namespace: %v", err)
	}
}

// Path names the namespace to other processes, as nsenter and ip take it.
func (h *Host) Path() string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), h.file.Fd())
}

// Command prepares a program to run inside the host, under the process ID that
// the Cmd reports.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	h.t.Helper()
	return exec.Command(testenv.Tool(h.t, "nsenter"), append([]string{"--net=" + h.Path(), name}, args...)...)
}

// Run runs a program inside the host to its end, and returns its output.
func (h *Host) Run(name string, args ...string) string {
	h.t.Helper()
	return h.run(exec.Command(name, args...))
}

// Nft feeds a script to nft. "flush ruleset" undoes it.
func (h *Host) Nft(script string) {
	h.t.Helper()
	cmd := exec.Command(testenv.Tool(h.t, "nft"), "-f", "-")
	cmd.Stdin = strings.NewReader(script + "\n")
	h.run(cmd)
}

// DropInput silently drops the arriving packets that an nft expression such as
// "tcp dport 4342" matches, or all of them if it is empty, until Heal.
func (h *Host) DropInput(match string) {
	h.t.Helper()
	h.Nft("table inet faults { chain input { type filter hook input priority 0; " + match + " drop; }; }")
}

// Heal removes all nft rules.
func (h *Host) Heal() {
	h.t.Helper()
	h.Nft("flush ruleset")
}

func (h *Host) run(cmd *exec.Cmd) string {
	h.t.Helper()
	var output []byte
	var err error
	h.Do(func() { output, err = cmd.CombinedOutput() })
	if err != nil {
		h.t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return string(output)
}

func (h *Host) nextLink() string { return fmt.Sprintf("eth%d", h.links.Add(1)-1) }

// raise gives a link its addresses, usable at once, and brings it up.
func (h *Host) raise(link string, prefixes ...string) {
	h.t.Helper()
	for _, prefix := range prefixes {
		args := []string{"addr", "add", prefix, "dev", link}
		if p, err := netip.ParsePrefix(prefix); err == nil && p.Addr().Is6() {
			args = append(args, "nodad")
		}
		h.Run("ip", args...)
	}
	h.Run("ip", "link", "set", link, "up")
}

func veth(a, b *Host) (aLink, bLink string) {
	a.t.Helper()
	aLink, bLink = a.nextLink(), b.nextLink()
	a.Run("ip", "link", "add", aLink, "type", "veth", "peer", "name", bLink, "netns", b.Path())
	return aLink, bLink
}

// Veth joins two hosts, with addresses such as "192.0.2.1/24", and returns the
// names of the two ends.
func Veth(a *Host, aPrefix string, b *Host, bPrefix string) (aLink, bLink string) {
	a.t.Helper()
	aLink, bLink = veth(a, b)
	a.raise(aLink, aPrefix)
	b.raise(bLink, bPrefix)
	return aLink, bLink
}

// Bridge is a switch, in a namespace of its own.
type Bridge struct{ host *Host }

// NewBridge makes a switch with nothing attached.
func NewBridge(t testing.TB) *Bridge {
	t.Helper()
	h := New(t)
	h.Run("ip", "link", "add", "br0", "up", "type", "bridge")
	return &Bridge{h}
}

// Port is where a host is plugged into a Bridge.
type Port struct {
	Link   string // The name of the host's end.
	bridge *Host
	name   string
}

// Attach plugs a host in, with addresses such as "192.0.2.1/24".
func (b *Bridge) Attach(h *Host, prefixes ...string) Port {
	h.t.Helper()
	name, link := veth(b.host, h)
	b.host.Run("ip", "link", "set", name, "master", "br0", "up")
	h.raise(link, prefixes...)
	return Port{Link: link, bridge: b.host, name: name}
}

// Cut stops all traffic through the port. The host's link stays up.
func (p Port) Cut() {
	p.bridge.t.Helper()
	p.bridge.Run("ip", "link", "set", p.name, "nomaster")
}

// Mend undoes Cut.
func (p Port) Mend() {
	p.bridge.t.Helper()
	p.bridge.Run("ip", "link", "set", p.name, "master", "br0")
}
