package prefixmap

import (
	"encoding/binary"

	"github.com/lispms/lispms/wire"
)

// A key is an address followed, in the last byte of its last word, by the
// prefix length, so that keys sort as EIDs do. IPv4 and MAC keys take one word.
type keyBuffer [4]uint64

func (k *keyBuffer) of(eid wire.EID) []uint64 {
	var address [8 * len(k)]byte
	eid.AppendAddress(address[:0])
	key := k[:eid.Family().Size()/8+1]
	for i := range key {
		key[i] = binary.BigEndian.Uint64(address[8*i:])
	}
	key[len(key)-1] |= uint64(eid.Bits())
	return key
}

// spaceID names one family in one instance, and sorts as EIDs do.
type spaceID uint64

func spaceOf(eid wire.EID) spaceID { return spaceID(eid.Instance())<<8 | spaceID(eid.Family()) }

func (id spaceID) eid(key []uint64) (eid wire.EID) {
	var buffer [6 + 8*len(keyBuffer{})]byte
	length := byte(key[len(key)-1])
	b := append(binary.BigEndian.AppendUint32(buffer[:0], uint32(id>>8)), byte(id), length)
	size := len(b) + (int(length)+7)/8
	if wire.Family(id) == wire.Name && length > 0 {
		size-- // The length counts the NUL.
	}
	for _, word := range key {
		b = binary.BigEndian.AppendUint64(b, word)
	}
	_ = eid.UnmarshalBinary(b[:size]) // The key was made from a valid EID.
	return eid
}
