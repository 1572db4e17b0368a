package wire

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"strconv"
)

// Algorithm is the Algorithm ID of RFC 9301, section 12.5.
type Algorithm uint8

// The algorithms that a Key signs and verifies.
const (
	HMACSHA1       Algorithm = 1
	HMACSHA256     Algorithm = 2
	HMACSHA256HKDF Algorithm = 3
)

func (a Algorithm) String() string {
	switch a {
	case HMACSHA1:
		return "hmac-sha-1"
	case HMACSHA256:
		return "hmac-sha-256"
	case HMACSHA256HKDF:
		return "hmac-sha-256-hkdf"
	}
	return "algorithm-" + strconv.Itoa(int(a))
}

// lengths returns the MAC length that the RFC names, and the whole digest that
// routers send. Both are 0 for an unknown algorithm.
func (a Algorithm) lengths() (short, full int) {
	switch a {
	case HMACSHA1:
		return 12, sha1.Size
	case HMACSHA256, HMACSHA256HKDF:
		return 16, sha256.Size
	}
	return 0, 0
}

// Auth says how a message is signed. For Append, a zero Algorithm means
// HMACSHA256, and a Length other than the RFC's short one the whole digest.
type Auth struct {
	KeyID     uint8
	Algorithm Algorithm
	Length    uint16
}

// Supported reports whether a received Auth names a known algorithm with one
// of its two lengths.
func (a Auth) Supported() bool {
	short, full := a.Algorithm.lengths()
	return full > 0 && (int(a.Length) == short || int(a.Length) == full)
}

func (a Auth) orDefault() Auth {
	if a.Algorithm == 0 {
		a.Algorithm = HMACSHA256
	}
	if !a.Supported() {
		_, full := a.Algorithm.lengths()
		a.Length = uint16(full)
	}
	return a
}

// macOffset is where the MAC stands in every signed message.
const macOffset = 16

// Key is a shared secret with its precomputed HMAC state. One goroutine at a
// time may use it.
type Key struct {
	secret       []byte
	sha1, sha256 hash.Hash
	scratch      [sha256.Size]byte
}

// NewKey returns the Key of a secret.
func NewKey(secret []byte) *Key { return &Key{secret: append([]byte{}, secret...)} }

// String hides the secret.
func (*Key) String() string { return "(secret)" }

// mac returns the MAC of message, as if its MAC field held zeros. The result is
// valid until the key's next use.
func (k *Key) mac(message []byte, auth Auth) []byte {
	h := k.hasher(message, auth.Algorithm)
	clear(k.scratch[:])
	h.Write(message[:macOffset])
	h.Write(k.scratch[:auth.Length])
	h.Write(message[macOffset+int(auth.Length):])
	return h.Sum(k.scratch[:0])[:auth.Length]
}

func (k *Key) hasher(message []byte, algorithm Algorithm) hash.Hash {
	state, digest := &k.sha256, sha256.New
	switch algorithm {
	case HMACSHA256HKDF:
		material := append(message[4:12:12], k.secret...)
		return hmac.New(sha256.New, derive(sha256.New, material, hkdfSalt(TypeOf(message)), sha256.Size))
	case HMACSHA1:
		state, digest = &k.sha1, sha1.New
	}
	if *state == nil {
		*state = hmac.New(digest, k.secret)
	}
	(*state).Reset()
	return *state
}

func hkdfSalt(t Type) string {
	switch t {
	case TypeMapNotify:
		return "Map-Notify Authentication"
	case TypeMapNotifyAck:
		return "Map-Notify-Ack Authentication"
	}
	return "Map-Register Authentication"
}

// derive is HKDF (RFC 5869) with empty info.
func derive(digest func() hash.Hash, material []byte, salt string, length int) []byte {
	key, err := hkdf.Key(digest, material, []byte(salt), "", length)
	if err != nil {
		panic(err) // Only a length beyond 255 digests fails, and ours are constants.
	}
	return key
}

// Signed is what Map-Register, Map-Notify and Map-Notify-Ack have in common.
type Signed struct {
	Nonce       uint64
	Auth        Auth
	Records     []Record
	HasIdentity bool
	Identity    Identity

	received []byte
}

// Len returns the bytes that Append adds.
func (m *Signed) Len() int {
	n := macOffset + int(m.Auth.orDefault().Length)
	for i := range m.Records {
		n += m.Records[i].Len()
	}
	if m.HasIdentity {
		n += identityLen
	}
	return n
}

// Verify checks, in constant time, the MAC of the bytes that Parse was given.
func (m *Signed) Verify(key *Key) bool { return m.verify(key, len(m.received)) }

// VerifyWithoutIdentity is Verify for a sender that reads RFC 9301 as leaving
// the xTR-ID and Site-ID unsigned.
func (m *Signed) VerifyWithoutIdentity(key *Key) bool {
	return m.HasIdentity && m.verify(key, len(m.received)-identityLen)
}

func (m *Signed) verify(key *Key, covered int) bool {
	end := macOffset + int(m.Auth.Length)
	return m.Auth.Supported() && end <= covered &&
		hmac.Equal(m.received[macOffset:end], key.mac(m.received[:covered], m.Auth))
}

// parse reads a whole message, whose I bit is identityMask in the first byte.
func (m *Signed) parse(b []byte, t Type, identityMask byte) (flags [3]byte, err error) {
	r := reader{rest: b}
	flags, count, nonce := r.header(t)
	m.Nonce = nonce
	m.Auth = Auth{r.u8("Key ID"), Algorithm(r.u8("Algorithm ID")), r.u16("authentication length")}
	r.take(int(m.Auth.Length), "authentication data")
	m.Records = r.records(m.Records, count)
	m.HasIdentity, m.Identity = flags[0]&identityMask != 0, Identity{}
	if m.HasIdentity {
		m.Identity = r.identity()
	}
	if m.received = b; !r.ok() {
		m.received = nil
	}
	return flags, r.err()
}

func (m *Signed) append(b []byte, t Type, flags [3]byte, key *Key) []byte {
	start, auth := len(b), m.Auth.orDefault()
	b = appendHeader(b, t, flags, len(m.Records), m.Nonce)
	b = binary.BigEndian.AppendUint16(append(b, auth.KeyID, byte(auth.Algorithm)), auth.Length)
	b = appendRecords(append(b, key.scratch[:auth.Length]...), m.Records)
	if m.HasIdentity {
		b = m.Identity.append(b)
	}
	copy(b[start+macOffset:], key.mac(b[start:], auth))
	return b
}
