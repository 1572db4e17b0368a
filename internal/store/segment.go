package store

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// The records of a segment. docs/state.md gives their fields.
const (
	recordETR byte = iota + 1
	recordClaim
	recordPut
	recordRemove
	recordSession
	recordNonce
	recordStatic
)

const (
	// segmentBytes is where a segment is sealed: large enough that naming its
	// ETRs and claims again costs little.
	segmentBytes = 512 << 10
	// segmentWeight is what a segment costs to keep, in records, beyond its own.
	segmentWeight = 8

	// bbolt rewrites its last leaf to add a key, and splits no leaf of fewer than
	// five. Empty segments after a large commit keep that from being written again.
	largeCommit = 16 << 10
	spacers     = 4
)

// segment is a stretch of the log that can be read without any other.
type segment struct {
	number  uint64
	data    []byte
	records int // ETRs and claims aside
}

func (s *segment) weight() int { return s.records + segmentWeight }

// buffer holds the segments that wait for a commit. The core's lock guards it.
type buffer struct {
	sealed []segment
	open   segment
	etrs   dictionary[registration.ETR]
	claims dictionary[registration.Claim]

	size, limit int // in sealed bytes
	// overflowed says that records have been lost, and that none is taken.
	overflowed bool
	spare      [][]byte
}

// dictionary numbers what the open segment has spelled out.
type dictionary[T any] struct {
	numbers    map[*T]uint64
	last       *T
	lastNumber uint64
}

func (d *dictionary[T]) number(item *T) (number uint64, known bool) {
	if item == d.last {
		return d.lastNumber, true
	}
	if number, known = d.numbers[item]; !known {
		if d.numbers == nil {
			d.numbers = map[*T]uint64{}
		}
		number = uint64(len(d.numbers))
		d.numbers[item] = number
	}
	d.last, d.lastNumber = item, number
	return number, known
}

func (d *dictionary[T]) reset() {
	clear(d.numbers)
	d.last = nil
}

func (b *buffer) etr(etr *registration.ETR) uint64 {
	number, known := b.etrs.number(etr)
	if !known {
		saved := etr.Saved()
		data := binary.BigEndian.AppendUint64(appendETRID(append(b.open.data, recordETR), saved.ID), saved.SiteID)
		data = binary.BigEndian.AppendUint16(appendAddr(data, saved.Addr.Addr()), saved.Addr.Port())
		b.open.data = appendAddr(data, saved.Local)
	}
	return number
}

func (b *buffer) claim(claim *registration.Claim) uint64 {
	number, known := b.claims.number(claim)
	if !known {
		b.open.data = appendString(append(b.open.data, recordClaim), claim.Binary())
	}
	return number
}

// KeepRegistration implements registration.Exporter.
func (b *buffer) KeepRegistration(eid wire.EID, etr *registration.ETR, claim *registration.Claim, stamp registration.Stamp) {
	etrNumber, claimNumber := b.etr(etr), b.claim(claim)
	data := binary.AppendUvarint(appendEID(append(b.open.data, recordPut), eid), etrNumber)
	b.add(binary.BigEndian.AppendUint64(binary.AppendUvarint(data, claimNumber), uint64(stamp)))
}

func (b *buffer) remove(eid wire.EID, etr *registration.ETR) {
	number := b.etr(etr)
	b.add(binary.AppendUvarint(appendEID(append(b.open.data, recordRemove), eid), number))
}

// KeepSession implements registration.Keeper.
func (b *buffer) KeepSession(etr registration.ETRID, live bool) {
	b.add(append(appendETRID(append(b.open.data, recordSession), etr), packFlags(live)))
}

// KeepNonce implements registration.Keeper.
func (b *buffer) KeepNonce(etr registration.ETRID, site string, nonce uint64) {
	b.add(binary.BigEndian.AppendUint64(appendString(appendETRID(append(b.open.data, recordNonce), etr), site), nonce))
}

// static notes whether the configuration maps eid.
func (b *buffer) static(eid wire.EID, mapped bool) {
	b.add(append(appendEID(append(b.open.data, recordStatic), eid), packFlags(mapped)))
}

// add takes the open segment's data with one more record.
func (b *buffer) add(data []byte) {
	b.open.data = data
	if b.open.records++; len(data) >= segmentBytes {
		b.seal()
	}
}

// seal ends the open segment, unless it is empty.
func (b *buffer) seal() {
	if b.open.records == 0 {
		return
	}
	b.sealed, b.size = append(b.sealed, b.open), b.size+len(b.open.data)
	if b.overflowed = b.overflowed || b.size > b.limit; b.overflowed {
		b.sealed, b.size = nil, 0
	}
	b.open = segment{number: b.open.number + 1}
	if last := len(b.spare) - 1; last >= 0 {
		b.open.data, b.spare = b.spare[last], b.spare[:last]
	}
	b.etrs.reset()
	b.claims.reset()
}

// take empties the buffer, and reports whether records were lost since the last take.
func (b *buffer) take() (segments []segment, lost bool) {
	if b.seal(); b.size >= largeCommit {
		for range spacers {
			b.sealed = append(b.sealed, segment{number: b.open.number})
			b.open.number++
		}
	}
	segments, lost = b.sealed, b.overflowed
	b.sealed, b.size, b.overflowed = nil, 0, false
	return segments, lost
}

// recycle keeps the memory of a few written segments.
func (b *buffer) recycle(written []segment) {
	for _, s := range written {
		if len(b.spare) < 8 && s.data != nil {
			b.spare = append(b.spare, s.data[:0])
		}
	}
}

// replayer takes the records of a log.
type replayer interface {
	Put(eid wire.EID, etr *registration.SavedETR, claim *registration.Claim, stamp registration.Stamp)
	Remove(eid wire.EID, etr registration.ETRID)
	Session(etr registration.ETRID, live bool)
	Nonce(etr registration.ETRID, site string, nonce uint64)
	Static(eid wire.EID, mapped bool)
}

// replay reads one segment, and returns its records. With a nil to it only checks.
func replay(data []byte, to replayer) (records int, err error) {
	var etrs []registration.SavedETR
	var claims []*registration.Claim
	r := reader{rest: data}
	apply := func() bool {
		records++
		return r.err == nil && to != nil
	}
	for len(r.rest) > 0 {
		switch r.byte() {
		case recordETR:
			etrs = append(etrs, registration.SavedETR{ID: r.etrID(), SiteID: r.word(), Addr: netip.AddrPortFrom(r.addr(), r.port()), Local: r.addr()})
		case recordClaim:
			claim, err := registration.ParseClaim(r.string())
			r.require(err == nil)
			claims = append(claims, claim)
		case recordPut:
			eid, etr, claim, stamp := r.eid(), r.below(len(etrs)), r.below(len(claims)), registration.Stamp(r.word())
			// The bound leaves the table's clock room to go on.
			if r.require(stamp > 0 && stamp < math.MaxInt64-1<<56); apply() {
				to.Put(eid, &etrs[etr], claims[claim], stamp)
			}
		case recordRemove:
			if eid, etr := r.eid(), r.below(len(etrs)); apply() {
				to.Remove(eid, etrs[etr].ID)
			}
		case recordSession:
			if etr, live := r.etrID(), r.below(2); apply() {
				to.Session(etr, live == 1)
			}
		case recordNonce:
			if etr, site, nonce := r.etrID(), r.string(), r.word(); apply() {
				to.Nonce(etr, string(site), nonce)
			}
		case recordStatic:
			if eid, mapped := r.eid(), r.below(2); apply() {
				to.Static(eid, mapped == 1)
			}
		default:
			r.require(false)
		}
	}
	return records, r.err
}
