package integration

import (
	"errors"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/internal/testenv/netns"
	"github.com/lispms/lispms/wire"
)

func TestTsharkDecodesARecordedRun(t *testing.T) {
	t.Parallel()
	tshark, host := testenv.Tool(t, "tshark"), netns.New(t)
	capture := filepath.Join(t.TempDir(), "run.pcap")
	recorder := startCommand(t, host.Command(tshark, "-n", "-l", "-P", "-i", "lo", "-f", "port 4342", "-w", capture))
	s := serveWith(t, host.Command, "listen: {udp: 127.0.0.1, tcp: 127.0.0.1}")
	lispms := func(args ...string) *process {
		return startCommand(t, host.Command(binary, append(args, "--server", "127.0.0.1")...))
	}
	// recorded asks for an EID until tshark shows it, and so all before it.
	recorded := func(eid string) {
		eventually(t, func() error {
			if lispms("lig", eid).wait(); len(recorder.lines("Map-Request for", eid)) == 0 {
				return errors.New("tshark shows nothing")
			}
			return nil
		})
	}
	recorded("11.0.0.1")

	watcher := lispms("lig", "10.1.0.7", "--watch", "--key", pubsubSecret)
	watcher.waitFor("subscribed")
	first := lispms("etr", "--key", siteSecret, "--rloc", "192.0.2.1", "--xtr-id", strings.Repeat("0a", 16), "--site-id", "7",
		"10.1.0.7", "[4099]2001:db8::7", "[8188]00:11:22:33:44:55", "12.0.0.1")
	first.waitFor("rejected by", "not a valid site prefix")
	watcher.waitFor("at 192.0.2.1")
	for _, scope := range [][]string{{"--instance", "4099"}, {"--instance", "4099", "--family", "ipv6"}, {"--prefix", "10.1.0.0/16"}, {"--eid", "10.1.0.7"}, {"--rejected"}} {
		host.Run(binary, append([]string{"refresh", "--admin", s.admin.String()}, scope...)...)
	}
	lispms("etr", "--key", siteSecret, "--rloc", "2001:db8:ffff::2", "--transport", "udp", "--algorithm", "1", "10.1.0.7")
	watcher.waitFor("moved from 192.0.2.1 to 2001:db8:ffff::2")
	first.waitFor("moved to")
	lispms("lig", "[4099]2001:db8::7").wait()
	host.Do(func() {
		r := s.router(9).connect()
		r.write((&wire.Frame{Type: 22, ID: 5, Data: append([]byte{0, 1}, net.IPv4zero.To4()...)}).Append(nil))
		r.wantFrame(wire.FrameError)
	})
	recorded("11.0.0.2")
	recorder.signal(syscall.SIGINT)
	recorder.wait()

	shown := func(filter string) string {
		p := startCommand(t, host.Command(tshark, "-n", "-r", capture, "-o", "ip.check_checksum:TRUE", "-Y", filter))
		if p.wait() != 0 {
			t.Fatalf("tshark refused %s", filter)
		}
		return p.stdout.String()
	}
	if bad := shown("_ws.malformed || lisp.undecoded || lisp-tcp.undecoded || (lisp || lisp-tcp) && _ws.expert.severity >= warning"); bad != "" {
		t.Errorf("tshark finds fault with:\n%s", bad)
	}
	xtrID := strings.Repeat("0a:", 15) + "0a"
	for name, filter := range map[string]string{
		"Map-Register with r":      "lisp.type == 3 && lisp[2] & 0x20 && lisp.mreg.flags.pmr == 1 && lisp.mreg.flags.wmn == 1 && lisp.keyid == 2 && lisp.authlen == 32 && lisp.xtrid == " + xtrID,
		"plain Map-Register":       `lisp.type == 3 && lisp.authlen == 20 && lisp.mapping.eid.ipv4 == 10.1.0.7 && lisp.loc.locator == "2001:db8:ffff::2"`,
		"Map-Notify":               "lisp.type == 4 && lisp.mnot.flags.xtrid == 1 && lisp.siteid == 00:00:00:00:00:00:00:07",
		"Map-Notify-Ack":           "lisp.type == 5",
		"ECM with IPv6 inside":     "lisp.type == 8 && ipv6.dst == 2001:db8::7 && lisp.lcaf.iid == 4099",
		"positive Map-Reply":       `lisp.type == 2 && lisp.lcaf.iid.ipv6 == 2001:db8::7 && lisp.loc.locator == "192.0.2.1" && lisp.mapping.ttl == 1440`,
		"negative Map-Reply":       "lisp.type == 2 && lisp.mapping.eid.ipv4 == 11.0.0.0 && lisp.mapping.eid.masklen == 8 && lisp.mapping.act == 1 && lisp.mapping.ttl == 15",
		"Error Notification":       "lisp-tcp.message.err.code == 1 && lisp-tcp.message.err.offending_msg.type == 22 && lisp-tcp.message.err.offending_msg.id == 5",
		"Registration and its Ack": "lisp-tcp.message.type == 18 && lisp.lcaf.iid == 8188 && lisp.lcaf.iid.mac == 00:11:22:33:44:55",
		"Rejection":                "lisp-tcp.message.registration_reject.reason == 1 && lisp.lcaf.iid.ipv4 == 12.0.0.1",
		"Refresh of an instance":   "lisp-tcp.message.registration_refresh.scope == 1 && lisp-tcp.message.length == 30 && lisp.lcaf.iid == 4099",
		"Refresh of a prefix":      "lisp-tcp.message.registration_refresh.scope == 4 && lisp.lcaf.iid.ipv4 == 10.1.0.7",
		"Refresh of the rejected":  "lisp-tcp.message.registration_refresh.flags.rejected == 1",
		"Mapping Notification":     `lisp-tcp.message.type == 21 && lisp.loc.locator == "2001:db8:ffff::2"`,
	} {
		if shown(filter) == "" {
			t.Errorf("tshark finds no %s: %s", name, filter)
		}
	}
}
