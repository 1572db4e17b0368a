package etr

import (
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/session"
	"github.com/lispms/lispms/wire"
)

func TestRT4_DialsOnlyAfterAnAuthenticMapNotifyWithR(t *testing.T) {
	for name, c := range map[string]struct {
		bits   byte
		secret string
		dials  int
	}{"bit 18": {0x20, secret, 1}, "bit 23": {0x01, secret, 1}, "no r": {0, secret, 0}, "wrong key": {0x21, "other", 0}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start(hostA)
			r.pass(0)
			register := r.takeDatagrams()[0].data
			if want := unhex("3a 00 21 01"); !slices.Equal(register[:4], want) {
				t.Fatalf("header %x, want P, I, r and M: %x", register[:4], want)
			}
			notify := append([]byte{0x48, 0, c.bits}, register[3:]...)
			r.Datagram(r.now, serverAddr, sign(notify, c.secret))
			if len(r.dials) != c.dials {
				t.Fatalf("%d dials, want %d", len(r.dials), c.dials)
			}
		})
	}
}

func TestRT4_UDPGoesOnUntilTheSessionIsUp(t *testing.T) {
	r := newRig(t).start(hostA)
	counts := r.serveAll(true)
	r.pass(3 * time.Minute) // The Dial hangs.
	if len(r.dials) != 1 || counts[eid(hostA)] < 4 {
		t.Fatalf("%d dials and %d registrations", len(r.dials), counts[eid(hostA)])
	}
}

func TestRT4_EveryNewSessionNeedsANewAuthentication(t *testing.T) {
	r := newRig(t).start(hostA)
	first := r.wantUDP("+" + hostA)
	r.notify(first...)
	r.Connected(r.now, r.id, false)
	r.refreshAll()
	r.ackAll()
	r.Disconnected(r.now, r.id, io.EOF)
	r.notify(first...) // A copy.
	r.pass(800 * time.Millisecond)
	if len(r.dials) != 1 {
		t.Fatal("dialled on an old Map-Notify")
	}
	if r.notify(r.wantUDP("+" + hostA)...); len(r.dials) != 2 {
		t.Fatal("did not dial again within a second")
	}
}

func TestRT4_OneSessionForAllInstancesAndFamilies(t *testing.T) {
	hosts := []string{hostA, "[7]2001:db8::1/128", "[4294967295]00:11:22:33:44:55", "name:printer"}
	r := newRig(t).start(hosts...).connect()
	r.refreshAll()
	var want []string
	for _, host := range hosts {
		want = append(want, "+"+eid(host).String())
	}
	if r.wantFrames(want...); len(r.dials) != 1 {
		t.Fatalf("%d dials", len(r.dials))
	}
}

func TestRT4_RetriesBackOffToAMinuteAndAreReportedOnce(t *testing.T) {
	r := newRig(t).start(hostA)
	r.serveAll(true)
	for failed := 0; failed < 10; r.pass(50 * time.Millisecond) {
		if len(r.dials) > failed {
			failed++
			r.Disconnected(r.now, r.id, errCut)
		}
	}
	for i := 1; i < 10; i++ {
		gap, most := r.dials[i].at.Sub(r.dials[i-1].at), min(time.Second<<(i-1), time.Minute)
		if gap > most+50*time.Millisecond || i > 1 && gap < most*4/5 {
			t.Errorf("retry %d after %s, want up to %s", i, gap, most)
		}
	}
	r.wantEvents("registered "+hostA, "failed")
}

func TestRT4_2_QUICOpensWithOneRegistrationAndRepeatsIt(t *testing.T) {
	r := newRig(t).start(hostA, hostB)
	r.notify(r.wantUDP("+"+hostA, "+"+hostB)...)
	r.Connected(r.now, r.id, true)
	r.pass(time.Second)
	r.wantFrames("+" + hostB)
	r.refreshAll()
	r.wantFrames("+"+hostA, "+"+hostB)
}

func TestRT5_WhatIsNotUnderstoodIsAnError(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	for _, unknown := range []wire.FrameType{0, 17, 22, 65000} {
		if err := r.Frame(r.now, r.id, &wire.Frame{Type: unknown}); !errors.Is(err, session.ErrUnknownType) {
			t.Errorf("type %d: %v", unknown, err)
		}
	}
	for known := wire.FrameAck; known <= wire.FrameMappingNotification; known++ {
		if err := r.Frame(r.now, r.id, &wire.Frame{Type: known, Data: []byte{9}}); err == nil || errors.Is(err, session.ErrUnknownType) {
			t.Errorf("type %d with one byte was taken", known)
		}
	}
	r.frame(16, unhex("02 000000 0011 0070 00000001"))
	r.frame(16, unhex("02 000000 0011 0070 00000002"))
	r.wantEvents("error")
	r.wantFrames()
}

func TestRT6_1_1_ARegistrationHasOneRecordAndAMAC(t *testing.T) {
	r := newRig(t).start(hostA, hostB).connect()
	r.refreshAll()
	r.pass(0)
	got := r.frames[0]
	want := unhex("3a000101 0000000000000000 00 02 0020")
	copy(want[4:], got[4:12])
	want = append(append(want, make([]byte, 32)...), unhex("000005a0 01 20 1000 0000 0001 0a000001"+
		"01 64 00 00 0001 0001 c0000207"+"00000000000000000000000000000007 0000000000000000")...)
	if want = sign(want, secret); len(r.frames) != 2 || !slices.Equal(got, want) {
		t.Fatalf("%d frames, the first\n%x, want\n%x", len(r.frames), got, want)
	}
}

func TestRT6_1_2_AcksAreMatchedByPrefix(t *testing.T) {
	r := newRig(t).start("10.0.0.0/24", "10.0.0.0/25", "[1]10.0.0.0/25").connect()
	r.refreshAll()
	r.pass(0)
	r.frame(18, unhex("19 4003 0000 0220 000a 00000000 0001 0a000000"))
	r.frame(18, unhex("20 0001 0a090909"))
	if r.stateOf("10.0.0.0/25") != stable || r.Status()[0].AckWait != 2 {
		t.Fatalf("%+v", r.Status())
	}
}

func TestRT6_1_3_RejectionsAreReportedOnceAndKeptForARefresh(t *testing.T) {
	r := newRig(t).start(hostA, hostB).establish()
	r.frame(19, unhex("03 0000 20 0001 0a000001"))
	r.refreshRejected()
	r.wantFrames("+" + hostA)
	r.reject(hostA, 3)
	r.wantEvents("rejected " + hostA + " 3")
	r.refreshRejected()
	r.ackAll()
	r.wantEvents("registered " + hostA)
}

func TestRT6_1_4_RefreshScopes(t *testing.T) {
	hosts := []string{"10.1.0.0/16", "[5]10.0.0.1/32", "[5]10.1.0.0/16", "[5]10.1.0.7/32", "[5]2001:db8::/32", "[6]10.1.0.7/32"}
	for name, c := range map[string]struct {
		data string
		want []int
	}{
		"0 everything":      {"00 0000", []int{0, 1, 2, 3, 4, 5}},
		"0 reserved bits":   {"00 7fff", []int{0, 1, 2, 3, 4, 5}},
		"1 instance":        {"01 0000 00 4003 0000 0220 0006 00000005 0000", []int{1, 2, 3, 4}},
		"1 instance 0":      {"01 0000 00 4003 0000 0220 0006 00000000 0000", []int{0}},
		"2 family":          {"02 0000 00 4003 0000 0220 000a 00000005 0001 00000000", []int{1, 2, 3}},
		"3 covered":         {"03 0000 10 4003 0000 0220 000a 00000005 0001 0a010000", []int{2, 3}},
		"4 prefix":          {"04 0000 10 4003 0000 0220 000a 00000005 0001 0a010000", []int{2}},
		"4 unknown prefix":  {"04 0000 0f 4003 0000 0220 000a 00000005 0001 0a000000", nil},
		"R":                 {"00 8000", []int{3, 5}},
		"R without prefix":  {"01 8000", []int{3, 5}},
		"R with its prefix": {"01 8000 00 4003 0000 0220 0006 00000005 0000", []int{3}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start(hosts...).establish()
			r.reject(hosts[3], 1)
			r.reject(hosts[5], 1)
			r.frame(20, unhex(c.data))
			var want []string
			for _, i := range c.want {
				want = append(want, "+"+hosts[i])
			}
			r.wantFrames(want...)
		})
	}
}

func TestRT6_2_NothingIsSentBeforeTheRefresh(t *testing.T) {
	r := newRig(t).start(hostA).connect()
	r.Add(eid(hostB), nil)
	r.Remove(eid(hostA))
	r.pass(9 * time.Second)
	r.wantFrames()
	r.wantUDP()
	r.refreshAll()
	r.wantFrames("+"+hostB, "-"+hostA)
}

func TestRT6_2_TenSecondsWithoutARefreshEndTheSession(t *testing.T) {
	r := newRig(t).start(hostA).connect()
	r.events = nil
	if r.pass(10*time.Second - 1); r.closed != 0 {
		t.Fatal("closed early")
	}
	if r.pass(801 * time.Millisecond); r.closed != 1 {
		t.Fatal("still open")
	}
	r.wantEvents("failed")
	r.wantUDP("+" + hostA)
}

func TestRT6_2_AQuietSessionSendsNothingAndNeedsNoTimer(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	if next := r.Tick(r.now); !next.IsZero() {
		t.Fatalf("wants a Tick at %s", next)
	}
	r.pass(time.Hour)
	r.wantUDP()
	r.wantFrames()
}

func TestRT6_2_AKeyChangeIsADBChange(t *testing.T) {
	r := newRig(t).start(hostA, hostB).establish()
	r.reject(hostB, 2)
	r.SetKey(Key{Secret: secret})
	r.wantFrames()
	r.SetKey(Key{ID: 1, Secret: "new"})
	r.serverKey = wire.NewKey([]byte("new"))
	r.wantFrames("+"+hostA, "+"+hostB)
}

func TestRT6_2_TimersAreJittered(t *testing.T) {
	r := newRig(t, plainUDP).start(hostA)
	var times []time.Time
	r.serve = func(d sent) {
		times = append(times, d.at)
		r.notify(r.parse(d.data))
	}
	r.pass(10 * time.Minute)
	gaps := map[time.Duration]bool{}
	for i := 1; i < len(times); i++ {
		gap := times[i].Sub(times[i-1])
		if gaps[gap] = true; gap < 48*time.Second || gap > time.Minute {
			t.Errorf("a period of %s", gap)
		}
	}
	if len(gaps) < 9 {
		t.Fatalf("only %d different periods", len(gaps))
	}
}

func TestSendingFollowsTheBacklogAndChangesGoFirst(t *testing.T) {
	r := newRig(t)
	for i := range 1000 {
		r.Add(nthHost(1000+i), nil)
	}
	r.start().connect().refreshAll()
	r.room = 1
	if r.pass(0); len(r.frames) != 1 {
		t.Fatalf("%d frames into one byte of room", len(r.frames))
	}
	r.frames = nil
	r.Add(eid(hostA), nil)
	r.wantFrames()
	r.room = 1
	r.wantFrames("+" + hostA)
	r.room = 1 << 30
	if next := r.Tick(r.now); !next.Equal(r.now) || len(r.frames) != prefixesPerTick {
		t.Fatalf("one Tick sent %d frames", len(r.frames))
	}
}

func TestWithdrawalsOutliveADyingSession(t *testing.T) {
	r := newRig(t).start(hostA, hostB).establish()
	r.Remove(eid(hostA))
	r.wantFrames("-" + hostA)
	r.Disconnected(r.now, r.id, errCut)
	r.notify(r.wantUDP("-" + hostA)...) // The server may have ignored that.
	r.Connected(r.now, r.id, false)
	r.refreshAll()
	r.wantFrames("-"+hostA, "+"+hostB)
	if r.ack(hostA); r.db.index.Len() != 1 {
		t.Fatal("the deleted host is still held")
	}
}

func TestUnansweredWithdrawalsOnASessionAreForgotten(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.Remove(eid(hostA))
	if r.pass(5 * time.Minute); r.db.index.Len() != 0 {
		t.Fatal("the deleted host is still held")
	}
}

func TestSessionsThatCarryNothingDoNotStarveUDP(t *testing.T) {
	const hosts = 50_000
	r := newRig(t)
	for i := range hosts {
		r.Add(nthHost(i), nil)
	}
	r.room = 0
	r.start().connect().refreshAll()
	r.pass(20 * time.Second)
	r.Disconnected(r.now, r.id, errCut)
	if r.connect(); r.Status()[0].Registered != hosts {
		t.Fatalf("dialled again at %+v", r.Status())
	}
}
