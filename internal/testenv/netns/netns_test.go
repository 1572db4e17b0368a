package netns

import (
	"net"
	"strings"
	"testing"
	"time"
)

// expect checks whether from can connect to a listener at an address of to.
func expect(t *testing.T, reachable bool, from, to *Host, addr string) {
	t.Helper()
	var l net.Listener
	var c net.Conn
	var err error
	to.Do(func() { l, err = net.Listen("tcp", net.JoinHostPort(addr, "0")) })
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	patience := 200 * time.Millisecond
	if reachable {
		patience = 20 * time.Second
	}
	from.Do(func() { c, err = net.DialTimeout("tcp", l.Addr().String(), patience) })
	if err == nil {
		c.Close()
	}
	if (err == nil) != reachable {
		t.Fatalf("connecting to %s: %v, want reachable = %v", addr, err, reachable)
	}
}

func TestVethAndNft(t *testing.T) {
	t.Parallel()
	a, b := New(t), New(t)
	Veth(a, "192.0.2.1/24", b, "192.0.2.2/24")
	expect(t, true, a, b, "192.0.2.2")
	b.DropInput("")
	expect(t, false, a, b, "192.0.2.2")
	b.Heal()
	expect(t, true, a, b, "192.0.2.2")
	if out, err := b.Command("ip", "addr").Output(); err != nil || !strings.Contains(string(out), "192.0.2.2/24") {
		t.Errorf("the command ran elsewhere: %v\n%s", err, out)
	}
}

func TestBridge(t *testing.T) {
	t.Parallel()
	a, b, bridge := New(t), New(t), NewBridge(t)
	bridge.Attach(a, "192.0.2.1/24", "2001:db8::1/64")
	port := bridge.Attach(b, "192.0.2.2/24", "2001:db8::2/64")
	expect(t, true, a, b, "2001:db8::2")
	port.Cut()
	expect(t, false, a, b, "192.0.2.2")
	port.Mend()
	expect(t, true, a, b, "192.0.2.2")
}

func TestCable(t *testing.T) {
	t.Parallel()
	a, b := New(t), New(t)
	cable := NewCable(a, "192.0.2.1/24", b, "192.0.2.2/24")
	expect(t, true, a, b, "192.0.2.2")
	cable.Cut()
	expect(t, false, a, b, "192.0.2.2")
}
