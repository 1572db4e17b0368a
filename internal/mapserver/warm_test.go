package mapserver

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lispms/lispms/wire"
)

func TestReadingAheadChangesNoAnswer(t *testing.T) {
	transcript := func(warm bool) string {
		r := newRig(t)
		for n := 0; n < minWarmTable; n += 200 {
			var hosts []string
			for host := n; host < n+200; host++ {
				hosts = append(hosts, fmt.Sprintf("10.9.%d.%d", host>>8, host&255))
			}
			r.deliver(r.router("B").addr, r.router("B").mapRegister(parseArguments(append(hosts, "+quiet"))))
		}
		r.do("A connect")
		a := r.router("A")
		// The runs share their buffer, and the last is too short to be read ahead.
		stream := make([]byte, 0, 4096)
		for _, run := range [][]string{
			{"10.1.0.1", "10.1.0.2 10.1.0.3", "", "10.1.0.4 key=guess", "11.0.0.1", "10.1.0.5", "10.1.0.1 ttl=0"},
			{"10.2.0.1", "10.2.0.2", "10.2.0.3", "10.2.0.4", "10.2.0.5"},
			{"10.3.0.1"},
		} {
			stream = stream[:0]
			for _, line := range run {
				frame := wire.Frame{Type: wire.FrameRegistration}
				if line != "" {
					frame.Data = a.mapRegister(parseArguments(strings.Fields(line)))
				}
				stream = frame.Append(stream)
			}
			if warm {
				if r.core.WarmFrames(stream); (r.core.parsed.size > 0) != (len(run) > 1) {
					t.Fatalf("%d of %q were read ahead", r.core.parsed.size, run)
				}
			}
			for rest := stream; len(rest) > 0; {
				var frame wire.Frame
				length, _ := frame.Parse(rest)
				r.printf("%v", r.core.Frame(r.now, a.session, &frame))
				rest = rest[length:]
			}
		}
		return r.out.String()
	}
	if cold, warm := transcript(false), transcript(true); cold != warm || !strings.Contains(warm, "ack 10.3.0.1/32") {
		t.Errorf("without reading ahead:\n%s\nwith it:\n%s", cold, warm)
	}
}
