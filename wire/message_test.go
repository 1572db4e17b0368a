package wire

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"hash"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const trailerHex = "000000000000000000000000000000aa 00000000000000bb"

var identity = Identity{XTRID{15: 0xaa}, 0xbb}

func fullRegister() *MapRegister {
	return &MapRegister{
		Signed: Signed{Nonce: 0x0102030405060708, Auth: Auth{KeyID: 7}, Records: []Record{hostRecord()}, HasIdentity: true, Identity: identity},
		Proxy:  true, Security: true, Reliable: true, UseTTL: true, Merge: true, WantNotify: true,
	}
}

func referenceMAC(digest func() hash.Hash, key, message []byte) []byte {
	h := hmac.New(digest, key)
	h.Write(message)
	return h.Sum(nil)
}

func TestRFC9301_5_6_MapRegisterBytesAndMACs(t *testing.T) {
	secret := []byte("s3cret")
	// HKDF by hand: extract with the salt, then one block of expansion.
	extracted := referenceMAC(sha256.New, []byte("Map-Register Authentication"), append(unhex(t, "0102030405060708"), secret...))
	derived := referenceMAC(sha256.New, extracted, []byte{1})
	for _, c := range []struct {
		auth   Auth
		field  string
		digest func() hash.Hash
		key    []byte
	}{
		{Auth{7, 0, 0}, "07 02 0020", sha256.New, secret},
		{Auth{7, HMACSHA256, 16}, "07 02 0010", sha256.New, secret},
		{Auth{0, HMACSHA1, 0}, "00 01 0014", sha1.New, secret},
		{Auth{0, HMACSHA1, 12}, "00 01 000c", sha1.New, secret},
		{Auth{1, HMACSHA256HKDF, 16}, "01 03 0010", sha256.New, derived},
	} {
		size := int(unhex(t, c.field)[3])
		want := unhex(t, "3e002d01 0102030405060708"+c.field+strings.Repeat("00", size)+hostRecordHex+trailerHex)
		copy(want[16:], referenceMAC(c.digest, c.key, want)[:size])
		m, key := fullRegister(), NewKey(secret)
		m.Auth = c.auth
		if got := m.Append([]byte{9}, key)[1:]; !slices.Equal(got, want) || m.Len() != len(want) {
			t.Errorf("%s:\ngot  %x (Len %d)\nwant %x", c.field, got, m.Len(), want)
		}
		if err := m.Parse(want); err != nil || !m.Verify(key) || m.Verify(NewKey([]byte("other"))) {
			t.Errorf("%s: does not verify with its key alone: %v", c.field, err)
		}
		for i := range want {
			damaged := slices.Clone(want)
			if damaged[i] ^= 0x40; m.Parse(damaged) == nil && m.Verify(key) {
				t.Errorf("%s: byte %d is not covered", c.field, i)
			}
		}
	}
}

func TestRFC9301_5_6_OtherMACLengthsNeverVerify(t *testing.T) {
	for _, size := range []int{0, 1, 15, 31, 33} {
		b := unhex(t, "30000001 0000000000000000 00 02 0000"+strings.Repeat("00", size)+hostRecordHex)
		b[15] = byte(size)
		copy(b[16:16+size], referenceMAC(sha256.New, nil, b))
		var m MapRegister
		if err := m.Parse(b); err != nil || m.Verify(NewKey(nil)) {
			t.Errorf("a MAC of %d bytes: verified, or %v", size, err)
		}
	}
}

func TestRFC9301_5_6_MACThatOmitsTheTrailer(t *testing.T) {
	b := unhex(t, "32000001 0000000000000000 00 02 0020"+strings.Repeat("00", 32)+hostRecordHex)
	copy(b[16:], referenceMAC(sha256.New, []byte("k"), b))
	var m MapRegister
	if key := NewKey([]byte("k")); m.Parse(append(b, unhex(t, trailerHex)...)) != nil || m.Verify(key) || !m.VerifyWithoutIdentity(key) {
		t.Error("it must verify only without the identity")
	}
}

func TestRT4_1_TheRBitOfMapNotify(t *testing.T) {
	m := MapNotify{Signed: Signed{HasIdentity: true}, Reliable: true}
	b := m.Append(nil, NewKey(nil))
	wantBytes(t, b[:4], "48002100")
	for third, want := range map[byte]bool{0x01: true, 0x20: true, 0x04: false} {
		if b[2] = third; m.Parse(b) != nil || m.Reliable != want {
			t.Errorf("third byte %#x: r is %v", third, m.Reliable)
		}
	}
}

const subscribeHex = "10100102 0102030405060708 0000  0001 c0000209  0002 20010db8000000000000000000000009" +
	"80 08 0001 0a000000  00 20 4003 0000 0220 000a 00001003 0001 0a010007"

func TestPS4_MapRequestBytes(t *testing.T) {
	want := MapRequest{
		Nonce: 0x0102030405060708, SourceEID: Addr{0, 0}, ITRRLOCs: []Addr{ipAddr("192.0.2.9"), ipAddr("2001:db8::9")},
		Queries: []Query{{prefix("10.0.0.0/8"), true}, {prefix("[4099]10.1.0.7"), false}}, HasIdentity: true, Identity: identity,
	}
	wantBytes(t, want.Append(nil), subscribeHex+trailerHex)
	var got MapRequest
	if err := got.Parse(unhex(t, subscribeHex+trailerHex)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if err := got.Parse(unhex(t, subscribeHex)); err == nil || err.Error() != "xTR-ID is truncated" {
		t.Errorf("I bit without its trailer: %v", err)
	}
	if err := got.Parse(unhex(t, subscribeHex+trailerHex[:32])); err != nil || got.Identity != (Identity{XTRID: identity.XTRID}) {
		t.Errorf("trailer without a Site-ID: %v, %v", got.Identity, err)
	}
}

func TestRFC9301_5_4_MapReplyBytes(t *testing.T) {
	m := MapReply{Nonce: 9, Records: []Record{hostRecord(), {Prefix: prefix("::/1"), TTL: 15, Action: DropAuthFailure, Version: 0xabc}}}
	wantBytes(t, m.Append(nil), "20000002 0000000000000009"+hostRecordHex+"0000000f 00 01 a000 0abc 0002 00000000000000000000000000000000")
}

func TestRFC9301_5_8_InnerHeaders(t *testing.T) {
	// The checksums are worked out by hand.
	for _, c := range []struct{ source, destination, want string }{
		{"10.0.0.1:1", "10.0.0.2:4342", "80000000 4500001f 00004000 4011 26cc 0a000001 0a000002  0001 10f6 000b d6dc 010203"},
		{"[::1]:1", "[::2]:4342", "80000000 60000000 000b 1140 00000000000000000000000000000001 00000000000000000000000000000002  0001 10f6 000b eadc 010203"},
	} {
		want := ECM{Source: netip.MustParseAddrPort(c.source), Destination: netip.MustParseAddrPort(c.destination), Message: []byte{1, 2, 3}}
		wantBytes(t, want.Append(nil), c.want)
		var got ECM
		if err := got.Parse(unhex(t, c.want)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
}

func sampleDatagrams(t testing.TB) [][]byte {
	request, key := unhex(t, subscribeHex+trailerHex), NewKey([]byte("k"))
	ecm := ECM{HasSecurity: true, Destination: netip.MustParseAddrPort("10.0.0.2:4342"), Message: request}
	ecm.Security.Seal(OTK{1}, key, 1)
	return [][]byte{
		request, ecm.Append(nil), fullRegister().Append(nil, key),
		(&MapNotify{Signed: fullRegister().Signed, Ack: true}).Append(nil, key),
		(&MapReply{Records: []Record{hostRecord()}}).Append(nil),
	}
}

// rebuild parses any datagram and builds it again.
func rebuild(b []byte) ([]byte, error) {
	switch key := NewKey([]byte("k")); TypeOf(b) {
	case TypeMapRequest:
		return rebuildWith(new(MapRequest), b, (*MapRequest).Append)
	case TypeMapReply:
		return rebuildWith(new(MapReply), b, (*MapReply).Append)
	case TypeECM:
		return rebuildWith(new(ECM), b, (*ECM).Append)
	case TypeMapRegister:
		return rebuildWith(new(MapRegister), b, func(m *MapRegister, b []byte) []byte { m.Verify(key); return m.Append(b, key) })
	default:
		return rebuildWith(new(MapNotify), b, func(m *MapNotify, b []byte) []byte { m.Verify(key); return m.Append(b, key) })
	}
}

func rebuildWith[M interface{ Parse([]byte) error }](m M, b []byte, build func(M, []byte) []byte) ([]byte, error) {
	if err := m.Parse(b); err != nil {
		return nil, err
	}
	return build(m, nil), nil
}

func TestEveryTruncationIsAnError(t *testing.T) {
	for _, b := range sampleDatagrams(t) {
		for n := range b {
			shortTrailer := TypeOf(b) == TypeMapRequest && n == len(b)-8
			if _, err := rebuild(b[:n]); err == nil && !shortTrailer {
				t.Errorf("type %d cut to %d bytes was accepted", TypeOf(b), n)
			}
		}
	}
}

func FuzzDatagram(f *testing.F) {
	for _, b := range sampleDatagrams(f) {
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		once, err := rebuild(b)
		if err != nil {
			return
		}
		if twice, err := rebuild(once); err != nil || !slices.Equal(once, twice) {
			t.Fatalf("%x builds again as %x, %v", once, twice, err)
		}
	})
}

func TestHotPathsDoNotAllocate(t *testing.T) {
	key, samples, buffer := NewKey([]byte("k")), sampleDatagrams(t), make([]byte, 0, 1024)
	var (
		ecm      ECM
		request  MapRequest
		register MapRegister
		reply    MapReply
		frame    Frame
	)
	allocations := testing.AllocsPerRun(100, func() {
		if ecm.Parse(samples[1]) != nil || request.Parse(ecm.Message) != nil || reply.Parse(samples[4]) != nil ||
			register.Parse(samples[2]) != nil || !register.Verify(key) {
			t.Fatal("a sample is bad")
		}
		ecm.Append(request.Append(reply.Append(register.Append(buffer, key))))
		frame.Data = samples[2]
		if _, err := frame.Parse(frame.Append(buffer)); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
