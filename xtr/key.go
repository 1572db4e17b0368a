package xtr

import (
	"errors"
	"fmt"

	"github.com/lispms/lispms/wire"
)

// Key is a secret shared with a Map-Server. The zero Algorithm signs with
// HMAC-SHA-256. A Key hides its secret when it is printed or marshalled.
type Key struct {
	ID        uint8
	Secret    string
	Algorithm wire.Algorithm
}

func (k Key) String() string { return fmt.Sprintf("key %d (hidden)", k.ID) }

// Format hides the secret from every verb.
func (k Key) Format(f fmt.State, _ rune) { fmt.Fprint(f, k.String()) }

// MarshalText hides the secret.
func (k Key) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

func (k Key) check() error {
	switch {
	case k.Secret == "":
		return errors.New("the key has no secret")
	case k.Algorithm > wire.HMACSHA256HKDF:
		return fmt.Errorf("the key has algorithm %d: want 1, 2 or 3", k.Algorithm)
	}
	return nil
}
