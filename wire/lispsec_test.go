package wire

import (
	"bytes"
	"crypto/aes"
	"crypto/sha1"
	"crypto/sha256"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestRFC3394_4_1_KeyWrap(t *testing.T) {
	kek, _ := aes.NewCipher(unhex(t, "000102030405060708090a0b0c0d0e0f"))
	key := OTK(unhex(t, "00112233445566778899aabbccddeeff"))
	wrapped := keyWrap(kek, key)
	wantBytes(t, wrapped[:], "1fa68b0a8112b447 aef34bd8fb5a7b82 9d3e862371d2cfe5")
	if got, ok := keyUnwrap(kek, wrapped); !ok || got != key {
		t.Errorf("unwraps to %x, %v", got, ok)
	}
	wrapped[23]++
	if _, ok := keyUnwrap(kek, wrapped); ok {
		t.Error("a damaged key unwraps")
	}
}

// Cases 3 and 6 are those with empty info, as LISP uses it.
func TestRFC5869_A_HKDF(t *testing.T) {
	material := bytes.Repeat([]byte{0x0b}, 22)
	wantBytes(t, derive(sha256.New, material, "", 42), "8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d9d201395faa4b61a96c8")
	wantBytes(t, derive(sha1.New, material, "", 42), "0ac1af7002b3d761d1e55298da9d0506b9ae52057220a306e07b6b87e8df21d0ea00033de03984d34918")
}

func TestRFC9303_6_1_WrappedKeyInTheECM(t *testing.T) {
	key, otk := NewKey([]byte("itr")), OTK{1, 2, 3}
	m := ECM{HasSecurity: true, Security: Security{HMAC: HMACSHA256, KeyID: 5, KDF: KDFSHA256}, Destination: netip.MustParseAddrPort("10.0.0.1:4342")}
	m.Security.Seal(otk, key, 9)
	b := m.Append(nil)
	kek, _ := aes.NewCipher(derive(sha256.New, []byte("\x00\x00\x00\x00\x00\x00\x00\x09OTK-Key-Wrapitr"), "", 16))
	wrapped := keyWrap(kek, otk)
	if want := slices.Concat(unhex(t, "88000000 0100 0002 001c 05 02"), wrapped[:], unhex(t, "0004 0002 45")); !bytes.HasPrefix(b, want) {
		t.Fatalf("got  %x\nwant %x", b, want)
	}
	for _, length := range []byte{24, 28} {
		if b[9] = length; m.Parse(b) != nil {
			t.Fatalf("OTK length %d is refused", length)
		}
		if got, err := m.Security.Open(key, 9); err != nil || got != otk {
			t.Errorf("opens to %x, %v", got, err)
		}
	}
	if _, err := m.Security.Open(key, 10); err == nil {
		t.Error("it opens under another nonce")
	}
	b[11] = 1
	_ = m.Parse(b)
	if _, err := m.Security.Open(key, 9); err == nil {
		t.Error("a key in the clear is accepted")
	}
}

func signedReply(s Security, otk OTK, authorised string) []byte {
	authorization, key := s.Authorize(otk, []Prefix{prefix(authorised)}, false)
	return (&MapReply{Nonce: 9, Records: []Record{hostRecord()}}).AppendSigned(nil, &s, authorization, key)
}

func TestRFC9303_6_2_SignedReply(t *testing.T) {
	otk, zeros := OTK{1, 2, 3}, strings.Repeat("00", 16)
	authorization := unhex(t, "0020 0002 01 00 0002  00 08 0001 0a000000"+zeros)
	copy(authorization[16:], referenceMAC(sha256.New, otk[:], authorization))
	want := slices.Concat(unhex(t, "22000001 0000000000000009"+hostRecordHex+"01000000"), authorization, unhex(t, "0014 0002"+zeros))
	copy(want[len(want)-16:], referenceMAC(sha256.New, derive(sha256.New, otk[:], "", 16), want))
	if got := signedReply(Security{}, otk, "10.0.0.0/8"); !bytes.Equal(got, want) {
		t.Fatalf("got  %x\nwant %x", got, want)
	}
	verifies := func(b []byte, otk OTK) bool {
		var m MapReply
		return m.Parse(b) == nil && m.Verify(otk) == nil
	}
	if !verifies(want, otk) || !verifies(signedReply(Security{HMAC: HMACSHA1, KDF: KDFSHA1}, otk, "10.1.0.7"), otk) {
		t.Error("a good reply does not verify")
	}
	if verifies(want, OTK{}) || verifies(signedReply(Security{}, otk, "10.2.0.0/16"), otk) {
		t.Error("another key, or an overclaiming ETR, verifies")
	}
	for i := range want {
		damaged := slices.Clone(want)
		if damaged[i] ^= 2; verifies(damaged, otk) {
			t.Errorf("byte %d is not covered", i)
		}
	}
}

func FuzzSignedReply(f *testing.F) {
	good := signedReply(Security{}, OTK{1}, "10.0.0.0/8")
	f.Add(good)
	f.Fuzz(func(t *testing.T, b []byte) {
		var m MapReply
		if m.Parse(b) == nil && m.Verify(OTK{1}) == nil && !bytes.Equal(b, good) {
			t.Fatalf("forged %x", b)
		}
	})
}
