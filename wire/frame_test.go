package wire

import (
	"reflect"
	"slices"
	"testing"
)

func TestRT3_FramesAreCutByLength(t *testing.T) {
	const whole = "0063 0014 00000007 9facade9 9facade9 9facade9"
	want := Frame{Type: 99, ID: 7, Data: unhex(t, "9facade9 9facade9")}
	wantBytes(t, want.Append(nil), whole)
	stream := unhex(t, whole+"ff")
	var got Frame
	for n := range 20 {
		if length, err := got.Parse(stream[:n]); err != nil || length != 0 && length <= n {
			t.Errorf("%d bytes: length %d, %v; want it incomplete", n, length, err)
		}
	}
	if length, err := got.Parse(stream); length != 20 || err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %d, %v", got, length, err)
	}
}

func TestRT3_LengthAndEndMarker(t *testing.T) {
	for frame, ok := range map[string]bool{
		"0063 0008 9facade9":          true,
		"0063 000c 00000000 9facade9": true,
		"0063 000c 00000000 9facade8": false,
		"0063 0000":                   false,
		"0063 0007":                   false,
		"0063 000b 000000 9facade9":   false,
	} {
		if _, err := new(Frame).Parse(unhex(t, frame)); (err == nil) != ok {
			t.Errorf("%s: %v", frame, err)
		}
	}
}

type payload interface {
	Parse([]byte) error
	Append([]byte) []byte
}

var payloads = []struct {
	name    string
	message payload
	hex     string
}{
	{"5 error", &ErrorNotification{MessageFormat, 17, 100, 7, []byte{0xab}}, "02 000000 0011 0064 00000007 ab"},
	{"6.1.2 ack", &Prefix{EID: MustParseEID("10.1.0.0/16")}, "10 0001 0a010000"},
	{"6.1.3 rejection", &Rejection{LocatorsNotAllowed, prefix("10.1.0.7")}, "03 0000 20 0001 0a010007"},
	{"6.1.4 scope 0", &Refresh{}, "00 0000"},
	{"6.1.4 rejected only", &Refresh{RejectedOnly: true}, "00 8000"},
	{"6.1.4 scope 1", &Refresh{Scope: ScopeInstance, EID: EID{}.WithInstance(7)}, "01 0000 00 4003 0000 0220 0006 00000007 0000"},
	{"6.1.4 scope 2", &Refresh{Scope: ScopeFamily, EID: MustParseEID("0.0.0.0/0")}, "02 0000 00 4003 0000 0220 000a 00000000 0001 00000000"},
	{"6.1.4 scope 3", &Refresh{Scope: ScopeCovered, EID: MustParseEID("[7]10.0.0.0/8")}, "03 0000 08 4003 0000 0220 000a 00000007 0001 0a000000"},
	{"6.1.4 scope 4", &Refresh{Scope: ScopePrefix, EID: MustParseEID("[7]10.0.0.0/8")}, "04 0000 08 4003 0000 0220 000a 00000007 0001 0a000000"},
	{"6.1.5 notification", &MappingNotification{identity, hostRecord()}, trailerHex + hostRecordHex},
}

func emptyLike(m payload) payload { return reflect.New(reflect.TypeOf(m).Elem()).Interface().(payload) }

func TestRT6_1_FrameData(t *testing.T) {
	for _, c := range payloads {
		t.Run(c.name, func(t *testing.T) {
			wantBytes(t, c.message.Append(nil), c.hex)
			if got := emptyLike(c.message); got.Parse(unhex(t, c.hex)) != nil || !reflect.DeepEqual(got, c.message) {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestRT6_1_4_RefreshLengths(t *testing.T) {
	for scope, want := range map[Scope]int{ScopeAll: 15, ScopeInstance: 30} {
		data := (&Refresh{Scope: scope, EID: MustParseEID("[7]10.1.0.7")}).Append(nil)
		if got := len((&Frame{Data: data}).Append(nil)); got != want {
			t.Errorf("scope %d: %d bytes, want %d", scope, got, want)
		}
	}
}

func TestRT6_1_4_WhatAScopeCovers(t *testing.T) {
	// Each EID is covered by one scope more than the one before it.
	for widest, text := range []string{"10.0.0.0/8", "[7]2001:db8::7", "[7]11.0.0.1", "[7]10.1.0.7", "[7]10.0.0.0/8"} {
		for scope := range ScopePrefix + 1 {
			refresh := Refresh{Scope: scope, EID: MustParseEID("[7]10.0.0.0/8")}
			if got := refresh.Covers(MustParseEID(text)); got != (int(scope) <= widest) {
				t.Errorf("scope %d covers %s: %v", scope, text, got)
			}
		}
	}
}

func FuzzFrame(f *testing.F) {
	for _, c := range payloads {
		f.Add((&Frame{Data: unhex(f, c.hex)}).Append(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var frame Frame
		if n, err := frame.Parse(b); err == nil && n >= frameOverhead && n <= len(b) && !slices.Equal(frame.Append(nil), b[:n]) {
			t.Fatalf("%x builds again as %x", b[:n], frame.Append(nil))
		}
		for _, c := range payloads {
			if m := emptyLike(c.message); m.Parse(frame.Data) == nil {
				if once := m.Append(nil); m.Parse(once) != nil || !slices.Equal(once, m.Append(nil)) {
					t.Fatalf("%T: %x does not build again", m, once)
				}
			}
		}
	})
}
