package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
)

// OTK is a LISP-SEC One-Time Key (RFC 9303).
type OTK [16]byte

// KDF is a key derivation function of RFC 9303, section 8.5. Any other value,
// such as 0 for no preference, is served with KDFSHA256.
type KDF uint16

// The functions that RFC 9303 defines.
const (
	KDFSHA1   KDF = 1
	KDFSHA256 KDF = 2
)

// Derive returns the MS-OTK of an ITR-OTK. With KDFSHA256 that is also the
// PubSubKey of draft-ietf-lisp-pubsub-10, section 7.1.
func (k OTK) Derive(kdf KDF) OTK {
	if kdf == KDFSHA1 {
		return OTK(derive(sha1.New, k[:], "", len(k)))
	}
	return OTK(derive(sha256.New, k[:], "", len(k)))
}

// wrappingCipher returns the per-message key of RFC 9303, section 6.5.
func wrappingCipher(secret []byte, nonce uint64) cipher.Block {
	material := append(append(binary.BigEndian.AppendUint64(nil, nonce), "OTK-Key-Wrap"...), secret...)
	block, err := aes.NewCipher(derive(sha256.New, material, "", 16))
	if err != nil {
		panic(err) // Only a wrong key size fails.
	}
	return block
}

const keyWrapIV = 0xa6a6a6a6a6a6a6a6

// keyWrap is RFC 3394 for a key of two 64-bit blocks.
func keyWrap(kek cipher.Block, key OTK) (wrapped [24]byte) {
	var block [16]byte
	a := uint64(keyWrapIV)
	for step := range uint64(12) {
		half := key[8*(step%2):][:8]
		binary.BigEndian.PutUint64(block[:], a)
		copy(block[8:], half)
		kek.Encrypt(block[:], block[:])
		a = binary.BigEndian.Uint64(block[:]) ^ (step + 1)
		copy(half, block[8:])
	}
	binary.BigEndian.PutUint64(wrapped[:], a)
	copy(wrapped[8:], key[:])
	return wrapped
}

func keyUnwrap(kek cipher.Block, wrapped [24]byte) (key OTK, ok bool) {
	var block [16]byte
	a, key := binary.BigEndian.Uint64(wrapped[:]), OTK(wrapped[8:])
	for step := uint64(12); step > 0; step-- {
		half := key[8*((step-1)%2):][:8]
		binary.BigEndian.PutUint64(block[:], a^step)
		copy(block[8:], half)
		kek.Decrypt(block[:], block[:])
		a = binary.BigEndian.Uint64(block[:])
		copy(half, block[8:])
	}
	if subtle.ConstantTimeCompare(block[:8], binary.BigEndian.AppendUint64(nil, keyWrapIV)) != 1 {
		return OTK{}, false
	}
	return key, true
}
