package wire

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"
)

// XTRID is the 128-bit name of a tunnel router. All zeros counts as none.
type XTRID [16]byte

// ParseXTRID reads 32 hex digits.
func ParseXTRID(s string) (XTRID, error) {
	b, err := hex.DecodeString(strings.TrimSpace(s))
	if err != nil || len(b) != len(XTRID{}) {
		return XTRID{}, fmt.Errorf("xTR-ID %q is not 32 hex digits", s)
	}
	return XTRID(b), nil
}

// IsZero reports whether the ID is all zeros.
func (id XTRID) IsZero() bool { return id == XTRID{} }

func (id XTRID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText returns 32 hex digits.
func (id XTRID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText is ParseXTRID.
func (id *XTRID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseXTRID(string(text))
	return err
}

// Identity is the trailer that the I bit announces.
type Identity struct {
	XTRID  XTRID
	SiteID uint64
}

const identityLen = 24

func (r *reader) identity() (id Identity) {
	copy(id.XTRID[:], r.take(len(id.XTRID), "xTR-ID"))
	id.SiteID = r.u64("Site-ID")
	return id
}

func (id *Identity) append(b []byte) []byte {
	return binary.BigEndian.AppendUint64(append(b, id.XTRID[:]...), id.SiteID)
}
