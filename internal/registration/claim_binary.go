package registration

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/lispms/lispms/wire"
)

// The binary form of a claim is its identity in the pool, and also what the
// store and the cluster keep, so it can change only with their format versions:
//
//	TTL (4), version (2), action, form, flags, key ID, algorithm, MAC length,
//	key print (4), length of the site's name (varint), that name, the locators
const claimHeaderLen = 16

func (c *Claim) appendBinary(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, c.TTL), c.Version)
	b = append(b, byte(c.Action), byte(c.Form), byte(c.Flags), c.Auth.KeyID, byte(c.Auth.Algorithm), byte(c.Auth.Length))
	b = binary.AppendUvarint(append(b, c.key[:]...), uint64(len(c.Site)))
	return append(append(b, c.Site...), c.Locators...)
}

// Binary returns the stored form of one of a table's claims.
func (c *Claim) Binary() string { return c.encoded }

// ParseClaim reads what Binary returned, into a claim that belongs to no table.
func ParseClaim(b []byte) (*Claim, error) {
	damaged := errors.New("not the stored form of a registration")
	if len(b) <= claimHeaderLen {
		return nil, damaged
	}
	nameLen, n := binary.Uvarint(b[claimHeaderLen:])
	if n <= 0 || nameLen == 0 || nameLen > uint64(len(b)-claimHeaderLen-n) {
		return nil, damaged
	}
	rest := b[claimHeaderLen+n:]
	c := &Claim{
		TTL: binary.BigEndian.Uint32(b), Version: binary.BigEndian.Uint16(b[4:]),
		Action: wire.Action(b[6]), Form: wire.Form(b[7]), Flags: Flags(b[8]),
		Auth: wire.Auth{KeyID: b[9], Algorithm: wire.Algorithm(b[10]), Length: uint16(b[11])},
		key:  keyPrint(b[12:]), Site: string(rest[:nameLen]),
	}
	var count int
	c.Locators, count = new(locatorSorter).sort(rest[nameLen:])
	if c.TTL == 0 || count > wire.MaxRecords || len(c.Locators) > MaxLocatorBytes || !bytes.Equal(c.appendBinary(nil), b) {
		return nil, damaged
	}
	return c, nil
}
