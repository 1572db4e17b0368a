package etr

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/lispms/lispms/wire"
)

var itr = netip.MustParseAddrPort("198.51.100.9:6000")

func noProxy(c *Config) { c.Proxy = false }

func forwardedRequest(host string) []byte {
	request := wire.MapRequest{
		Nonce:    42,
		ITRRLOCs: []wire.Addr{wire.IPAddr(netip.MustParseAddr("2001:db8::9")), wire.IPAddr(itr.Addr())},
		Queries:  []wire.Query{{Prefix: wire.Prefix{EID: eid(host)}}},
	}
	return (&wire.ECM{ToETR: true, Source: itr, Destination: serverAddr, Message: request.Append(nil)}).Append(nil)
}

// ask returns the prefix and TTL of the answer, or "" for none.
func (r *rig) ask(host string) string {
	r.t.Helper()
	r.Datagram(r.now, serverAddr, forwardedRequest(host))
	replies := r.takeDatagrams()
	if len(replies) == 0 {
		return ""
	}
	var m wire.MapReply
	if err := m.Parse(replies[0].data); err != nil || replies[0].to != itr || m.Nonce != 42 || len(m.Records) != 1 ||
		!m.Records[0].Authoritative || string(m.Records[0].Locators) != string(locatorsOf(ownRLOC)) {
		r.t.Fatalf("to %s: %+v, %v", replies[0].to, m, err)
	}
	return fmt.Sprint(m.Records[0].EID, " ", m.Records[0].TTL)
}

func TestRFC9301_5_5_AnAnswerHidesNoMoreSpecific(t *testing.T) {
	r := newRig(t, noProxy).start("10.1.0.0/16", "10.2.0.0/16", "10.2.0.1", "[9]00:11:22:33:44:55", hostA).establish()
	check := func(pairs ...string) {
		t.Helper()
		for i := 0; i < len(pairs); i += 2 {
			if got := r.ask(pairs[i]); got != pairs[i+1] {
				t.Errorf("%s: got %q, want %q", pairs[i], got, pairs[i+1])
			}
		}
	}
	check("10.1.0.7", "10.1.0.0/16 1440", "10.3.0.1", "", "[1]10.1.0.7", "", "10.2.0.1", "10.2.0.1/32 1440",
		"10.2.0.2", "10.2.0.2/31 1440", "[9]00:11:22:33:44:55", "[9]00:11:22:33:44:55 1440")
	r.tell("10.1.0.7", otherRLOC)
	r.tell(hostA, otherRLOC)
	check("10.1.200.1", "10.1.128.0/17 1440", "10.1.0.6", "10.1.0.6/32 1440", "10.1.0.0/16", "10.1.0.0/30 1440",
		"10.1.0.7", "10.1.0.7/32 1", hostA, "")
	r.tell("10.1.0.7")
	check("10.1.0.6", "10.1.0.0/16 1440")

	r.tell("10.2.0.1", otherRLOC)
	r.Remove(eid("10.2.0.1"))
	r.ackAll()
	check("10.2.0.2", "10.2.0.2/31 1440")
	if r.Remove(eid("10.2.0.0/16")); r.links[0].mobility.elsewhere.Len() != 0 {
		t.Error("a hole has outlived its prefix")
	}
}

func TestRFC9301_5_4_RepliesAreLimited(t *testing.T) {
	r := newRig(t, noProxy).start(hostA).establish()
	request := forwardedRequest(hostA)
	for range maxRepliesPerSecond + 5 {
		r.Datagram(r.now, serverAddr, request)
	}
	if len(r.datagrams) != maxRepliesPerSecond || r.Dropped().Unanswered != 5 {
		t.Fatalf("%d replies, %+v", len(r.datagrams), r.Dropped())
	}
	if got := newRig(t).start(hostA).establish().ask(hostA); got != "" {
		t.Fatalf("an ETR with proxy replies answered %s", got)
	}
}

func FuzzInput(f *testing.F) {
	record := mapping(hostA, otherRLOC)
	f.Add(forwardedRequest("10.1.0.0/16"))
	f.Add(record.Append(make([]byte, 24)))
	f.Add(unhex("01 0000 00 4003 0000 0220 0006 00000005 0000"))
	f.Add((&wire.MapReply{Records: []wire.Record{record}}).Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := newRig(t, noProxy).start(hostA, "10.1.0.0/16", "10.1.0.0/24", "name:printer").establish()
		r.Datagram(r.now, serverAddr, data)
		for frameType := wire.FrameError; frameType <= wire.FrameMappingNotification; frameType++ {
			_ = r.Frame(r.now, r.id, &wire.Frame{Type: frameType, Data: data})
		}
		r.pass(0)
		if s := r.Status()[0]; s.Stable+s.AckWait+s.Rejected+s.Moved != 4 {
			t.Fatalf("%+v", s)
		}
	})
}

func TestRFC9301_5_4_AProbeIsAnsweredAsOne(t *testing.T) {
	r := newRig(t, noProxy).start(hostA).establish()
	r.Datagram(r.now, itr, unhex("12000001 000000000000002a 0000 0001 c6336409 00 20 0001 0a000001"))
	want := unhex("28000001 000000000000002a 000005a0 01 20 1000 0000 0001 0a000001 01 64 00 00 0001 0001 c0000207")
	if got := r.takeDatagrams(); len(got) != 1 || got[0].to != itr || string(got[0].data) != string(want) {
		t.Fatalf("got %v", got)
	}
}
