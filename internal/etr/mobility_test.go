package etr

import (
	"io"
	"net/netip"
	"testing"
	"time"
	"unsafe"

	"github.com/lispms/lispms/wire"
)

func TestRT6_1_5_AMovedHostIsReportedAndNeitherRepeatedNorWithdrawn(t *testing.T) {
	r := newRig(t).start(hostA, hostB).establish()
	r.tell(hostA, otherRLOC)
	r.tell(hostA, netip.MustParseAddr("192.0.2.9"))
	r.wantEvents("moved " + hostA)
	r.refreshAll()
	r.SetKey(Key{ID: 1, Secret: secret})
	r.wantFrames("+" + hostB)
	r.Disconnected(r.now, r.id, errCut)
	counts := r.serveAll(false)
	if r.pass(10 * time.Minute); counts[eid(hostA)] != 0 || r.Status()[0].Moved != 1 {
		t.Fatalf("%v, %+v", counts, r.Status())
	}
}

func TestTheEndOfTheKeyThatSignedAMovedHostIsNoRefusal(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.tell(hostA, otherRLOC)
	r.reject(hostA, byte(wire.AuthenticationFailure))
	r.refreshRejected()
	r.wantFrames()
	r.wantEvents("moved " + hostA)
	r.Add(eid(hostA), nil)
	r.wantFrames("-"+hostA, "+"+hostA)
	r.ack(hostA)
	r.ack(hostA)
	r.wantEvents("registered " + hostA)
}

func TestWhatIsNoMove(t *testing.T) {
	r := newRig(t).start(hostA, "10.1.0.0/16").establish()
	r.tell(hostA, otherRLOC, ownRLOC)
	r.tell(hostA)
	r.tell("10.1.0.7", ownRLOC)
	r.tell("10.2.0.7", otherRLOC)
	r.wantEvents()
	r.tell("10.1.0.7", otherRLOC)
	r.wantEvents("more-specific 10.1.0.7/32")
	r.refreshAll()
	r.wantFrames("+"+hostA, "+10.1.0.0/16")
}

func TestAddWinsBackOnASession(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.tell(hostA, otherRLOC)
	r.Add(eid(hostA), nil)
	r.refreshAll() // It crosses the Add.
	r.wantFrames("-"+hostA, "+"+hostA)
	r.tell(hostA, otherRLOC) // Stale, and so is the next.
	r.ack(hostA)
	r.tell(hostA, otherRLOC)
	r.ack(hostA)
	r.tell(hostA, ownRLOC)
	r.wantEvents("moved "+hostA, "registered "+hostA)
	r.tell(hostA, otherRLOC)
	r.wantEvents("moved " + hostA)
	r.wantFrames()
}

func TestAddWinsBackOverUDPOnlyAfterTheWithdrawalIsAcknowledged(t *testing.T) {
	r := newRig(t, plainUDP).start(hostA)
	r.notify(r.wantUDP("+" + hostA)...)
	if !r.tellUDP(100, hostA, otherRLOC) {
		t.Fatal("no Map-Notify-Ack")
	}
	r.Add(eid(hostA), nil)
	r.pass(time.Second)
	withdrawals := r.wantUDP("-"+hostA, "-"+hostA)
	r.tellUDP(101, hostA, otherRLOC) // Stale.
	r.notify(withdrawals[1])
	register := r.wantUDP("+" + hostA)
	if r.tellUDP(102, hostA, otherRLOC) {
		t.Fatal("acknowledged a notice that may be stale, and will not hear of it again")
	}
	r.notify(register...)
	r.tellUDP(100, hostA, otherRLOC) // A late copy.
	r.wantEvents("registered "+hostA, "moved "+hostA, "registered "+hostA)
	r.now = r.now.Add(time.Minute)
	r.wantUDP("+" + hostA)
}

func TestAWinBackThatAHalfOpenSessionMayHaveSwallowedIsDoneAgain(t *testing.T) {
	prepare := func(t *testing.T, cause error) *rig {
		r := newRig(t).start(hostA).establish()
		r.tell(hostA, otherRLOC)
		r.Disconnected(r.now, r.id, cause)
		r.Add(eid(hostA), nil)
		r.notify(r.wantUDP("-" + hostA)...)
		r.notify(r.wantUDP("+" + hostA)...)
		return r
	}
	t.Run("on the next session", func(t *testing.T) {
		r := prepare(t, errCut)
		r.Connected(r.now, r.id, false)
		r.refreshAll()
		r.wantFrames("-"+hostA, "+"+hostA)
	})
	t.Run("once the server must have noticed", func(t *testing.T) {
		r := prepare(t, errCut)
		r.serveAll(false)
		r.pass(time.Minute - 1)
		r.serve = nil
		r.pass(1)
		r.notify(r.wantUDP("-" + hostA)...)
		r.notify(r.wantUDP("+" + hostA)...)
		r.now = r.now.Add(time.Minute)
		r.wantUDP("+" + hostA)
	})
	t.Run("but not if the server closed it", func(t *testing.T) {
		r := prepare(t, io.EOF)
		r.Connected(r.now, r.id, false)
		r.refreshAll()
		r.wantFrames("+" + hostA)
	})
}

func TestWhatOurOwnWithdrawalUncoversIsNoMove(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.tell(hostA, otherRLOC)
	r.Disconnected(r.now, r.id, errCut)
	r.Add(eid(hostA), nil)
	r.notify(r.wantUDP("-" + hostA)...)
	r.notify(r.wantUDP("+" + hostA)...)
	r.events, r.now = nil, r.now.Add(time.Minute)
	repeated := r.wantUDP("-" + hostA)
	r.tellUDP(1, hostA, otherRLOC)
	r.notify(repeated...)
	r.wantUDP("+" + hostA)
	r.wantEvents()
}

func TestAnAddOverUDPIsPressedWhileAForgottenCopyMayStand(t *testing.T) {
	for name, c := range map[string]struct {
		session time.Duration
		givesUp bool
		want    []string
	}{
		"after a short first session": {time.Second, false, []string{"-" + hostA, "+" + hostA}},
		"after a lost withdrawal":     {time.Hour, true, []string{"-" + hostA, "+" + hostA}},
		"and not otherwise":           {time.Hour, false, nil},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start(hostB).establish()
			r.pass(c.session)
			r.Disconnected(r.now, r.id, io.EOF)
			if c.givesUp {
				r.Remove(eid(hostB))
				r.pass(time.Hour)
				r.takeDatagrams()
			}
			r.Add(eid(hostA), nil)
			r.connect().refreshAll()
			r.pass(0)
			r.frames = nil
			r.ack(hostA)
			r.tell(hostA, otherRLOC)
			r.wantFrames(c.want...)
		})
	}
}

func TestAnAddThatAnOldCopyKeptFromWinningIsPressed(t *testing.T) {
	r := newRig(t).start(hostB).establish()
	r.Add(eid(hostA), nil)
	r.wantFrames("+" + hostA)
	r.ack(hostA)
	r.tell(hostA, otherRLOC)
	r.wantFrames("-"+hostA, "+"+hostA)
	r.ack(hostA)
	r.ack(hostA)
	r.tell(hostA, otherRLOC) // Only once.
	r.wantFrames()
	r.wantEvents("registered "+hostA, "moved "+hostA)
}

func TestAnAddIsPressedThoughTheSessionIsSlow(t *testing.T) {
	r := newRig(t).start()
	r.Add(eid(hostA), nil)
	r.connect().refreshAll()
	r.wantFrames("+" + hostA)
	r.pass(2 * verdictTime)
	r.tell(hostA, otherRLOC)
	r.ack(hostA)
	r.tell(hostA, otherRLOC)
	r.wantFrames("-"+hostA, "+"+hostA)
}

func TestAnotherHostsAddDoesNotProlongTheTimeToPress(t *testing.T) {
	r := newRig(t).start("10.1.0.0/16").establish()
	for _, host := range []string{hostA, hostB} {
		r.pass(2 * verdictTime)
		r.Add(eid(host), nil)
		r.wantFrames("+" + host)
		r.ack(host)
	}
	r.tell(hostA, otherRLOC)
	r.wantFrames()
	r.wantEvents("registered "+hostA, "registered "+hostB, "moved "+hostA)
}

func TestAStepOfTheWallClockDoesNotChangeTheTimeToPress(t *testing.T) {
	for _, c := range []struct {
		step, passed time.Duration
		want         []string
	}{
		{time.Hour, 0, []string{"-" + hostA, "+" + hostA}},
		{-time.Hour, 0, []string{"-" + hostA, "+" + hostA}},
		{-time.Minute, time.Minute, nil},
	} {
		r := newRig(t)
		r.now = time.Now()
		r.start(hostB).establish()
		r.Add(eid(hostA), nil)
		r.wantFrames("+" + hostA)
		r.ack(hostA)
		r.pass(c.passed)
		r.now = stepWallClock(t, r.now, c.step)
		r.tell(hostA, otherRLOC)
		r.wantFrames(c.want...)
	}
}

// stepWallClock returns what time.Now would after the clock was set. Package time
// has no way to part a Time's two readings.
func stepWallClock(t *testing.T, now time.Time, by time.Duration) time.Time {
	stepped := now.Add(by)
	(*struct{ wall, monotonic int64 })(unsafe.Pointer(&stepped)).monotonic -= int64(by)
	if stepped.Sub(now) != 0 || stepped.UnixNano()-now.UnixNano() != int64(by) {
		t.Fatal("the layout of time.Time has changed")
	}
	return stepped
}

func TestAHostFromBeforeStartOnlyCatchesUp(t *testing.T) {
	r := newRig(t).start(hostA).connect()
	r.refreshAll()
	r.wantFrames("+" + hostA)
	r.ack(hostA)
	r.tell(hostA, otherRLOC)
	r.wantFrames()
	r.wantEvents("registered "+hostA, "up", "moved "+hostA)
}

func TestAddingAgainWithoutHavingBeenTold(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.Add(eid(hostA), nil)
	r.wantFrames("+" + hostA) // Unasked, so it wins.
	r.Disconnected(r.now, r.id, io.EOF)
	r.notify(r.wantUDP("-" + hostA)...) // Over UDP it would not.
	r.wantUDP("+" + hostA)
}

func TestRemoveThenAddCountsAsNew(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.Remove(eid(hostA))
	r.Add(eid(hostA), nil)
	r.wantFrames("-"+hostA, "+"+hostA)
}

func TestARegistrationThatTakesOverIsRepeatedAgain(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.tell(hostA, otherRLOC)
	r.tell(hostA, ownRLOC)
	r.wantFrames() // The session holds it, and to repeat it unasked could steal.
	r.tell(hostA, otherRLOC)
	r.refreshAll()
	r.tell(hostA, ownRLOC)
	r.wantFrames("+" + hostA)
	r.wantEvents("moved "+hostA, "returned "+hostA, "moved "+hostA, "returned "+hostA)
}

func TestReorderedNoticesAndRepeatedAcknowledgements(t *testing.T) {
	r := newRig(t, plainUDP).start(hostA)
	register := r.wantUDP("+" + hostA)
	r.notify(register...)
	r.events = nil
	r.tellUDP(5e9, hostA, otherRLOC)
	r.notify(register...) // It has our locators, but is no takeover.
	r.tellUDP(4e9, hostA, ownRLOC)
	r.wantEvents("moved " + hostA)
	r.tellUDP(0x9e3779b97f4a7c15, hostA, ownRLOC) // Random nonces have no order.
	r.tellUDP(0x2545f4914f6cdd1d, hostA, otherRLOC)
	r.wantEvents("returned "+hostA, "moved "+hostA)
}

func TestAMoveThatMayBeOverIsChecked(t *testing.T) {
	checks := func(answer netip.Addr) (r *rig, asked int) {
		r = newRig(t, plainUDP).start(hostA)
		r.notify(r.wantUDP("+" + hostA)...)
		r.tellUDP(1, hostA, otherRLOC)
		r.serve = func(d sent) {
			var ecm wire.ECM
			var request wire.MapRequest
			if ecm.Parse(d.data) != nil || request.Parse(ecm.Message) != nil {
				r.notify(r.parse(d.data))
				return
			}
			asked++
			reply := wire.MapReply{Nonce: request.Nonce, Records: []wire.Record{mapping(request.Queries[0].EID.String(), answer)}}
			r.Datagram(r.now, serverAddr, reply.Append(nil))
		}
		r.pass(time.Hour)
		return r, asked
	}
	if r, asked := checks(otherRLOC); asked != checksPerMove || r.Status()[0].Moved != 1 {
		t.Errorf("elsewhere: %d requests, %+v", asked, r.Status())
	}
	if r, asked := checks(ownRLOC); asked != 1 || r.Status()[0].Registered != 1 {
		t.Errorf("here: %d requests, %+v", asked, r.Status())
	}
}
