package integration

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/lispms/lispms/wire"
)

func TestRT4_OnlyAFreshUDPAuthenticationAdmits(t *testing.T) {
	t.Parallel()
	s := serve(t, "")
	r := s.router(1)
	r.dial()
	r.wantClosed()
	s.waitFor("refused a connection without UDP authentication")

	r.connect().register("10.1.0.7")
	r.tcp.Close()
	r.dial()
	r.wantClosed()

	r.connect().register("10.1.0.8")
}

func TestRT4_TheLogNamesTheSettingForRoutersWithoutTheRBit(t *testing.T) {
	t.Parallel()
	s := serve(t, "")
	r := s.router(1)
	if r.registerUDP(r.mapRegister(1440, "10.1.0.7")).Reliable {
		t.Error("the Map-Notify has an r bit that nobody asked for")
	}
	r.dial()
	r.wantClosed()
	s.waitFor("sessions.admit: authenticated")

	s.reload("sessions: {admit: authenticated}")
	s.waitFor("configuration reloaded")
	r.registerUDP(r.mapRegister(1440, "10.1.0.7"))
	r.dial()
	r.wantFrame(wire.FrameRefresh)
}

func TestRT4_OneSessionPerETR(t *testing.T) {
	t.Parallel()
	s := serve(t, "")
	old, neighbour := s.router(1).connect(), s.router(2).connect()
	old.register("10.1.0.7")
	rebooted := s.router(1).connect()
	old.wantClosed()
	rebooted.register("10.1.0.7")
	neighbour.register("10.1.0.8")
}

func TestRT3_FramesArriveInAnyPieces(t *testing.T) {
	t.Parallel()
	r := serve(t, "").router(1).connect()
	first, second := r.registration(r.mapRegister(1440, "10.1.0.7")), r.registration(r.mapRegister(1440, "10.1.0.8"))
	for _, b := range first {
		r.write([]byte{b})
	}
	r.write(bytes.Repeat(second, 1000))
	for range 1001 {
		r.wantFrame(wire.FrameAck)
		r.wantFrame(wire.FrameMappingNotification)
	}
}

func TestRT5_ErrorNotifications(t *testing.T) {
	t.Parallel()
	r := serve(t, "").router(1).connect()
	for _, c := range []struct{ name, frame, answer string }{
		{"unknown type", "0063000e00000007abcd9facade9", "010000000063000e00000007abcd"},
		{"frame without an ID", "006300089facade9", "010000000063000800000000"},
		{"unreadable Registration", "0011000e00000008abcd9facade9", "020000000011000e00000008abcd"},
		{"an error, then a bad end marker", "0010000d00000009ff9facade9" + "0011000c0000000adeadbeef", "020000000011000c0000000a"},
	} {
		frame, _ := hex.DecodeString(c.frame)
		r.write(frame)
		if got := hex.EncodeToString(r.wantFrame(wire.FrameError)); got != c.answer {
			t.Errorf("%s: got %s, want %s", c.name, got, c.answer)
		}
	}
	r.wantClosed()
}

func TestRT6_RegistrationsOutliveTheirSessionByOneLifetime(t *testing.T) {
	t.Parallel()
	s := serve(t, "timers: {registration: 300ms}")
	held, plain := s.router(1).connect(), s.router(2)
	held.register("10.1.0.7")
	plain.registerUDP(plain.mapRegister(1440, "10.1.0.8"))
	plain.waitForMapping("10.1.0.8", "negative")
	if got := plain.resolve("10.1.0.7"); got != "10.1.0.7/32 192.0.2.1" {
		t.Fatalf("a timer ran on a live session: %s", got)
	}
	held.tcp.Close()
	plain.waitForMapping("10.1.0.7", "negative")
}

func TestSIGTERMClosesSessionsAndExitsCleanly(t *testing.T) {
	t.Parallel()
	s := serve(t, "")
	r := s.router(1).connect()
	s.stop()
	r.wantClosed()
}
