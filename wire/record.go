package wire

import (
	"encoding/binary"
	"iter"
	"strconv"
)

// Action tells an ITR what to do with a mapping that has no locators.
type Action uint8

// The actions of RFC 9301, section 5.4.
const (
	NoAction Action = iota
	NativelyForward
	SendMapRequest
	Drop
	DropPolicyDenied
	DropAuthFailure
)

func (a Action) String() string {
	names := [...]string{"no-action", "natively-forward", "send-map-request", "drop", "drop-policy-denied", "drop-auth-failure"}
	if int(a) < len(names) {
		return names[a]
	}
	return "action-" + strconv.Itoa(int(a))
}

// Record maps an EID prefix to its locators (RFC 9301, section 5.4).
type Record struct {
	Prefix
	TTL           uint32 // in minutes; 0 removes the mapping
	Action        Action
	Authoritative bool
	Version       uint16
	Locators      Locators
}

const recordHeaderLen = 10

// Len returns the bytes that Append adds.
func (rec *Record) Len() int { return recordHeaderLen + rec.addrLen() + len(rec.Locators) }

// Parse reads one record, which fills b.
func (rec *Record) Parse(b []byte) error {
	r := reader{rest: b}
	r.record(rec)
	return r.end("record")
}

// Append appends the record.
func (rec *Record) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, rec.TTL)
	b = append(b, byte(rec.Locators.Count()), rec.bits(),
		byte(rec.Action)<<5|flag(rec.Authoritative, 0x10), 0, byte(rec.Version>>8)&0x0f, byte(rec.Version))
	return append(rec.appendAddr(b), rec.Locators...)
}

func (r *reader) record(rec *Record) {
	h := r.take(recordHeaderLen, "record")
	if h == nil {
		return
	}
	rec.TTL = binary.BigEndian.Uint32(h)
	rec.Action, rec.Authoritative = Action(h[6]>>5), h[6]&0x10 != 0
	rec.Version = binary.BigEndian.Uint16(h[8:]) & 0x0fff
	r.prefix(&rec.Prefix, h[5])
	start := r.rest
	for range h[4] {
		r.take(locatorHeaderLen, "locator")
		r.addr("locator")
	}
	rec.Locators = r.since(start)
}

func (r *reader) records(into []Record, count int) []Record {
	into = into[:0]
	for i := 0; i < count && r.ok(); i++ {
		into = append(into, Record{})
		r.record(&into[i])
	}
	return into
}

func appendRecords(b []byte, records []Record) []byte {
	for i := range records {
		b = records[i].Append(b)
	}
	return b
}

// Locator is one way to reach an EID. The lowest priority wins, and 255 means
// that the locator must not be used.
type Locator struct {
	Addr              Addr
	Priority          uint8
	Weight            uint8
	MulticastPriority uint8
	MulticastWeight   uint8
	Local             bool
	Probed            bool
	Reachable         bool
}

const locatorHeaderLen = 6

// Locators is a locator set as it stands on the wire. Equal sets in one order
// have equal bytes.
type Locators []byte

// Append returns the set with one more locator.
func (ls Locators) Append(l Locator) Locators {
	ls = append(ls, l.Priority, l.Weight, l.MulticastPriority, l.MulticastWeight,
		0, flag(l.Local, 4)|flag(l.Probed, 2)|flag(l.Reachable, 1))
	return l.Addr.append(ls)
}

// All yields the locators in order.
func (ls Locators) All() iter.Seq[Locator] {
	return func(yield func(Locator) bool) {
		for r := (reader{rest: ls}); len(r.rest) > 0; {
			if l := r.locator(); !r.ok() || !yield(l) {
				return
			}
		}
	}
}

func (r *reader) locator() Locator {
	h := r.take(locatorHeaderLen, "locator")
	if h == nil {
		return Locator{}
	}
	return Locator{
		Addr:     r.outerAddr("locator"),
		Priority: h[0], Weight: h[1], MulticastPriority: h[2], MulticastWeight: h[3],
		Local: h[5]&4 != 0, Probed: h[5]&2 != 0, Reachable: h[5]&1 != 0,
	}
}

// Count returns the number of locators.
func (ls Locators) Count() int {
	n := 0
	for r := (reader{rest: ls}); len(r.rest) > 0; n++ {
		r.take(locatorHeaderLen, "locator")
		r.outerAddr("locator")
	}
	return n
}

// Strings returns the readable form of each locator's address.
func (ls Locators) Strings() []string {
	texts := []string{}
	for l := range ls.All() {
		texts = append(texts, l.Addr.String())
	}
	return texts
}
