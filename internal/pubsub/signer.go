package pubsub

import "github.com/lispms/lispms/wire"

// signer is a PubSubKey.
type signer struct {
	key      Key
	mac      *wire.Key
	derived  bool // from a one-time key
	wrapping Key  // of that one-time key
}

// newSigner returns nil for an unset key.
func newSigner(key Key) *signer {
	if key.Secret == "" {
		return nil
	}
	return &signer{key: key, mac: wire.NewKey([]byte(key.Secret))}
}

// derivedSigner returns the PubSubKey of section 7.1.
func derivedSigner(otk wire.OTK, wrapping Key) *signer {
	secret := otk.Derive(wire.KDFSHA256)
	s := newSigner(Key{Secret: string(secret[:])})
	s.derived, s.wrapping = true, wrapping
	return s
}

func (s *signer) auth() wire.Auth { return wire.Auth{KeyID: s.key.ID, Algorithm: s.key.Algorithm} }

func (s *signer) verifies(m *wire.MapNotify) bool {
	return m.Auth.KeyID == s.key.ID && (s.key.Algorithm == 0 || s.key.Algorithm == m.Auth.Algorithm) && m.Verify(s.mac)
}
