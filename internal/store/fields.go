package store

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// Stored values are made of bytes, numbers (unsigned varints), words (8 bytes,
// big-endian) and strings (a number and that many bytes).

func appendString[T string | []byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendEID(b []byte, eid wire.EID) []byte {
	start := len(b)
	b, _ = eid.AppendBinary(append(b, 0))
	b[start] = byte(len(b) - start - 1) // At most 36, so a varint of one byte.
	return b
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	var room [16]byte
	form, _ := addr.AppendBinary(room[:0])
	return appendString(b, form)
}

func appendETRID(b []byte, id registration.ETRID) []byte {
	return appendAddr(append(b, id.XTRID[:]...), id.Addr)
}

func appendList[T any](b []byte, list []T, appendOne func([]byte, T) []byte) []byte {
	b = binary.AppendUvarint(b, uint64(len(list)))
	for _, item := range list {
		b = appendOne(b, item)
	}
	return b
}

var errMalformed = errors.New("a record is malformed")

// reader consumes a stored value. After a failure it yields zeros, so a caller
// checks once for each record.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) require(ok bool) {
	if !ok {
		r.rest, r.err = nil, errMalformed
	}
}

// fixed returns n bytes, 16 at most.
func (r *reader) fixed(n int) []byte {
	if r.require(len(r.rest) >= n); r.err != nil {
		return make([]byte, 16)[:n]
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) byte() byte   { return r.fixed(1)[0] }
func (r *reader) port() uint16 { return binary.BigEndian.Uint16(r.fixed(2)) }
func (r *reader) word() uint64 { return binary.BigEndian.Uint64(r.fixed(8)) }

// below returns a number that must be less than limit.
func (r *reader) below(limit int) int {
	v, n := binary.Uvarint(r.rest)
	if r.require(n > 0 && v < uint64(limit)); r.err != nil {
		return 0
	}
	r.rest = r.rest[n:]
	return int(v)
}

func (r *reader) string() []byte {
	n := r.below(len(r.rest))
	if r.require(n <= len(r.rest)); r.err != nil {
		return nil
	}
	return r.fixed(n)
}

func (r *reader) eid() (eid wire.EID) {
	r.require(eid.UnmarshalBinary(r.string()) == nil)
	return eid
}

func (r *reader) addr() (addr netip.Addr) {
	r.require(addr.UnmarshalBinary(r.string()) == nil)
	return addr
}

func (r *reader) etrID() registration.ETRID {
	id := registration.ETRID{XTRID: wire.XTRID(r.fixed(16)), Addr: r.addr()}
	r.require(id.XTRID.IsZero() == id.Addr.IsValid())
	return id
}

func readList[T any](r *reader, list []T, readOne func() T) []T {
	for n := r.below(len(r.rest)); n > 0 && r.err == nil; n-- {
		list = append(list, readOne())
	}
	return list
}
