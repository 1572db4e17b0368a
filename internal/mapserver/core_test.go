package mapserver

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

func (r *rig) do(commands ...string) {
	r.play("\n> " + strings.Join(commands, "\n> "))
	r.out.Reset()
}

func request(r *rig, line string) []byte {
	return r.router("Z").mapRequest(parseArguments(strings.Fields(line)))
}

type discard struct{ sent int }

func (d *discard) Send(netip.AddrPort, netip.Addr, []byte) { d.sent++ }

func TestAMapRequestDoesNotAllocate(t *testing.T) {
	r := newRig(t)
	r.config.ReplyRate = 1 << 20
	r.do("set", "A udp 10.1.0.7 10.2.0.0/16 10.2.0.7")
	var out discard
	resolver := r.core.NewResolver(&out)
	for _, line := range []string{"10.1.0.7", "10.1.0.7 +bare", "10.2.0.9", "10.1.0.8", "11.0.0.1"} {
		d, before := transport.Datagram{Data: request(r, line), Remote: r.router("Z").addr}, out.sent
		if allocations := testing.AllocsPerRun(100, func() { resolver.Answer(r.now, &d) }); allocations > 0 || out.sent != before+101 {
			t.Errorf("%s: %v allocations, %d replies", line, allocations, out.sent-before)
		}
	}
}

func TestRFC9301_5_2_ManyQueriesAreAnsweredInDatagramsThatFit(t *testing.T) {
	r := newRig(t)
	r.do("A udp 10.1.0.7")
	r.deliver(r.router("Z").addr, request(r, strings.Repeat("10.1.0.7 ", 255)))
	// 548 bytes hold a header and 19 of these records.
	if replies, records := strings.Count(r.out.String(), "\n"), strings.Count(r.out.String(), "10.1.0.7/32"); replies != 14 || records != 255 {
		t.Errorf("%d records in %d replies", records, replies)
	}
}

// replyLog keeps the number of records in each Map-Reply.
type replyLog struct{ records []int }

func (l *replyLog) Send(_ netip.AddrPort, _ netip.Addr, datagram []byte) {
	var reply wire.MapReply
	_ = reply.Parse(datagram)
	l.records = append(l.records, len(reply.Records))
}

func TestRFC9301_5_4_AJumboReplyHasAtMost255Records(t *testing.T) {
	r := newRig(t)
	r.config.MTU = 9000
	r.do("set", "A udp 10.1.0.0/24 +quiet")
	for host := range 254 {
		r.do("A udp 10.1.0." + strconv.Itoa(host) + " +quiet")
	}
	var out replyLog
	r.core.NewResolver(&out).Answer(r.now, &transport.Datagram{Data: request(r, "10.1.0.255 11.0.0.1"), Remote: r.router("Z").addr})
	if !slices.Equal(out.records, []int{255, 1}) {
		t.Errorf("replies of %v records", out.records)
	}
}

func TestRT6_1_5_TheSiteIDIsThatOfTheLastRegistration(t *testing.T) {
	r := newRig(t)
	r.do("A connect", "A register 10.1.0.7")
	r.router("A").identity.SiteID = 7
	r.do("A register 10.1.0.7")
	if got := r.router("A").session.State.ETR().SiteID; got != 7 {
		t.Errorf("Site-ID %d", got)
	}
}

func TestAReplacedSessionIsRememberedWithItsPrefixes(t *testing.T) {
	r := newRig(t)
	r.do("A connect", "A register 10.1.0.7", "A connect")
	if closed := r.core.ClosedSessions(); len(closed) != 1 || closed[0].Prefixes != 1 {
		t.Errorf("closed: %+v", closed)
	}
}

func TestAFloodIsCountedInFullAndLoggedInPart(t *testing.T) {
	r := newRig(t)
	wrongKey := r.router("A").mapRegister(parseArguments([]string{"10.1.0.7", "key=guess"}))
	r.do("B udp 11.0.0.1")
	for n := range 1000 {
		r.deliver(r.router("A").addr, []byte{0x30, 1, 2})
		r.deliver(r.router("A").addr, wrongKey)
		r.deliver(r.router("A").addr, r.router("A").mapRegister(parseArguments([]string{netip.AddrFrom4([4]byte{12, 0, byte(n >> 8), byte(n)}).String()})))
	}
	if lines, dropped := strings.Count(r.out.String(), "\n"), r.core.Stats().Drops[Malformed]; lines > 9 || dropped != 1000 {
		t.Errorf("%d lines of log, %d drops counted", lines, dropped)
	}
	kept := map[netip.Addr]int{}
	for refusal := range r.core.Refusals() {
		kept[refusal.Peer]++
	}
	if kept[r.router("A").addr.Addr()] != maxRefusalsPerPeer || kept[r.router("B").addr.Addr()] != 1 {
		t.Errorf("refusals kept: %v", kept)
	}
}

// FuzzHandlers feeds a busy server a datagram and a frame. Each is tried as it
// is and, if it is a Map-Register, signed, so as to get past the key.
func FuzzHandlers(f *testing.F) {
	seeds := newRig(f)
	for _, line := range []string{"10.1.0.7", "10.0.0.0/8 +subscribe", "10.1.0.9 +bare", "10.1.0.9 10.3.0.1 +sec", "10.1.0.7 +subscribe itr=0x0000"} {
		f.Add(request(seeds, line), uint16(wire.FrameError))
	}
	for _, line := range []string{"10.1.0.7 +merge +r", "10.1.0.0/16 10.1.0.9 ttl=0", "10.1.0.7 +T rloc=0x400300000a00000800010001c0000209"} {
		f.Add(seeds.router("B").mapRegister(parseArguments(strings.Fields(line))), uint16(wire.FrameRegistration))
	}
	f.Fuzz(func(t *testing.T, data []byte, frameType uint16) {
		r := newRig(t)
		r.do("A connect", "A register 10.1.0.0/16", "A register 10.1.0.7 +merge", "C udp 10.1.0.9 +no-proxy +S", "S resolve 10.0.0.0/8 +subscribe")
		inputs := [][]byte{data}
		if m := new(wire.MapRegister); m.Parse(data) == nil && len(data) < 1000 {
			inputs = append(inputs, m.Append(nil, wire.NewKey([]byte(siteSecret))))
		}
		for _, input := range inputs {
			r.deliver(r.router("B").addr, input)
			_ = r.core.Frame(r.now, r.router("A").session, &wire.Frame{Type: wire.FrameType(frameType), Data: input})
			r.advance(r.now.Add(time.Second))
		}
		r.do("A drop", "wait 100000h")
		if left := r.core.Table.Stats(); left.Registrations+left.Claims+left.Leases+left.ETRs+left.Notices+r.core.Stats().Admissions > 0 {
			t.Fatalf("left behind: %+v", left)
		}
	})
}
