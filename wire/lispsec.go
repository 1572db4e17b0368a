package wire

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
)

const (
	securityType = 1
	wrapAES      = 2 // AES-KEY-WRAP-128 with HKDF-SHA256
)

// Security is the LISP-SEC data of an ECM (RFC 9303, section 6.1).
type Security struct {
	// HMAC is the algorithm asked for. Any but HMACSHA1 is served with HMACSHA256.
	HMAC  Algorithm
	KeyID uint8
	KDF   KDF
	// Authorization is empty from an ITR. A Map-Server fills it for the ETR.
	Authorization Authorization

	wrap    uint8
	wrapped [24]byte
}

// Seal puts otk into s, wrapped under a shared key and the request's nonce.
func (s *Security) Seal(otk OTK, key *Key, nonce uint64) {
	s.wrap, s.wrapped = wrapAES, keyWrap(wrappingCipher(key.secret, nonce), otk)
}

// Open returns the key that Seal put in. It refuses a key sent in the clear,
// which only a path under DTLS may carry. Unlike other uses of a Key, Seal and
// Open are safe from any goroutine.
func (s *Security) Open(key *Key, nonce uint64) (OTK, error) {
	if s.wrap != wrapAES {
		return OTK{}, errors.New("the one-time key is not wrapped with AES")
	}
	otk, ok := keyUnwrap(wrappingCipher(key.secret, nonce), s.wrapped)
	if !ok {
		return OTK{}, errors.New("the one-time key was wrapped with another secret")
	}
	return otk, nil
}

func (r *reader) security(s *Security) {
	const field = "LISP-SEC data"
	if r.u16(field)>>8 != securityType {
		r.fail(field, "is of an unknown type")
	}
	if id := r.u16(field); id <= 0xff {
		s.HMAC = Algorithm(id)
	}
	// The RFC leaves open whether the length counts its own four bytes.
	if length := r.u16(field); length != 24 && length != 28 {
		r.fail("OTK length", "is not that of a 128-bit key")
	}
	s.KeyID, s.wrap = r.u8(field), r.u8(field)
	copy(s.wrapped[:], r.take(len(s.wrapped), field))
	if authorization := r.sized("EID-AD"); authorization != nil {
		s.KDF = Authorization(authorization).kdf()
		if len(authorization) > 4 {
			s.Authorization = authorization
		}
	}
}

// sized cuts a block that starts with its own length and a 16-bit ID.
func (r *reader) sized(field string) []byte {
	peek := *r
	length := int(peek.u16(field))
	if length < 4 {
		r.fail(field, "is truncated")
	}
	return r.take(length, field)
}

func (s *Security) append(b []byte) []byte {
	b = append(append(b, securityType, 0, 0, byte(s.HMAC), 0, 28, s.KeyID, s.wrap), s.wrapped[:]...)
	if len(s.Authorization) > 0 {
		return append(b, s.Authorization...)
	}
	return append(b, 0, 4, byte(s.KDF>>8), byte(s.KDF))
}

// Authorization is the EID-AD: the Map-Server's signed word on which prefixes
// the reply may speak of.
type Authorization []byte

func (a Authorization) kdf() KDF { return KDF(binary.BigEndian.Uint16(a[2:])) }

// Authorize signs prefixes with the ITR-OTK, and returns the MS-OTK that is to
// sign the reply. etrCannotSign is the E bit.
func (s *Security) Authorize(otk OTK, prefixes []Prefix, etrCannotSign bool) (Authorization, OTK) {
	kdf := KDFSHA256
	if s.KDF == KDFSHA1 {
		kdf = KDFSHA1
	}
	a := Authorization{0, 0, 0, byte(kdf), byte(len(prefixes)), flag(etrCannotSign, 0x80), 0, byte(s.served())}
	for i := range prefixes {
		a = prefixes[i].Append(append(a, 0))
	}
	return s.appendMAC(a, 0, 0, otk), otk.Derive(kdf)
}

func (s *Security) served() Algorithm {
	if s.HMAC == HMACSHA1 {
		return HMACSHA1
	}
	return HMACSHA256
}

// appendMAC ends the block whose length field is at b[block] with the MAC of b[from:].
func (s *Security) appendMAC(b []byte, block, from int, key OTK) []byte {
	size, _ := s.served().lengths()
	b = append(b, make([]byte, size)...)
	binary.BigEndian.PutUint16(b[block:], uint16(len(b)-block))
	copy(b[len(b)-size:], trailingMAC(b[from:], s.served(), size, key))
	return b
}

// trailingMAC returns the MAC of b, as if its last size bytes were zeros.
func trailingMAC(b []byte, algorithm Algorithm, size int, key OTK) []byte {
	digest := sha256.New
	if algorithm == HMACSHA1 {
		digest = sha1.New
	}
	h := hmac.New(digest, key[:])
	h.Write(b[:len(b)-size])
	h.Write(make([]byte, size))
	return h.Sum(nil)[:size]
}

func trailingMACValid(b []byte, id uint16, size int, key OTK) bool {
	auth := Auth{Algorithm: Algorithm(id), Length: uint16(size)}
	return id <= uint16(HMACSHA256) && auth.Supported() &&
		hmac.Equal(b[len(b)-size:], trailingMAC(b, auth.Algorithm, size, key))
}

// AppendSigned appends the reply with LISP-SEC data (RFC 9303, section 6.2), in
// answer to a request that carried s.
func (m *MapReply) AppendSigned(b []byte, s *Security, authorization Authorization, msOTK OTK) []byte {
	start := len(b)
	b = append(append(m.Append(b), securityType, 0, 0, 0), authorization...)
	b[start] |= replySecurityMask
	return s.appendMAC(append(b, 0, 0, 0, byte(s.served())), len(b), start, msOTK)
}

// Verify checks a parsed reply against the ITR-OTK of its request: both MACs,
// and that the Map-Server has authorised every record.
func (m *MapReply) Verify(otk OTK) error {
	if m.received == nil {
		return errors.New("the Map-Reply is not signed")
	}
	r := reader{rest: m.security}
	r.take(4, "LISP-SEC data")
	authorization, packet := Authorization(r.sized("EID-AD")), r.sized("PKT-AD")
	if err := r.end("LISP-SEC data"); err != nil {
		return err
	}
	prefixes, err := authorization.verify(otk)
	if err != nil {
		return err
	}
	if !trailingMACValid(m.received, binary.BigEndian.Uint16(packet[2:]), len(packet)-4, otk.Derive(authorization.kdf())) {
		return errors.New("the Map-Reply's MAC is wrong")
	}
	for i := range m.Records {
		eid := m.Records[i].EID
		if !slices.ContainsFunc(prefixes, func(p Prefix) bool { return p.EID.Contains(eid) }) {
			return errors.New("the Map-Server has not authorised " + eid.String())
		}
	}
	return nil
}

func (a Authorization) verify(otk OTK) ([]Prefix, error) {
	const field = "EID-AD"
	r := reader{rest: a[4:]}
	prefixes := make([]Prefix, r.u16(field)>>8)
	id := r.u16(field)
	for i := range prefixes {
		r.prefix(&prefixes[i], uint8(r.u16(field)))
	}
	if r.ok() && !trailingMACValid(a, id, len(r.rest), otk) {
		return nil, errors.New("the MAC of the authorised prefixes is wrong")
	}
	return prefixes, r.err()
}
