package pubsub

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// strict is a subscriber written out from the draft, for IPv4, on bare bytes. It
// never renews, and drops without a word any nonce that is not greater.
type strict struct {
	w       *world
	id      wire.XTRID
	addr    netip.AddrPort // it sends from here
	rlocs   []netip.Addr
	ackFrom netip.AddrPort
	secret  string
	single  bool
	mute    bool // it acknowledges nothing
	insists bool // it repeats a request until that is answered

	asked   []strictRequest
	nonces  map[wire.EID]uint64 // by the prefix confirmed
	named   []wire.EID
	cache   map[wire.EID]string
	heard   []string // the Map-Notifies that it has taken
	replies int
	replays int
	lastAck []byte
}

type strictRequest struct {
	nonce    uint64
	eids     []wire.EID
	datagram []byte
	again    time.Time
}

type strictRecord struct {
	eid      wire.EID
	ttl      uint32
	action   byte
	locators []byte
}

func (r strictRecord) String() string {
	if len(r.locators) == 0 {
		return fmt.Sprintf("%s ttl %d act %d", r.eid, r.ttl, r.action)
	}
	return fmt.Sprintf("%s at %d", r.eid, r.locators[11])
}

func (w *world) newStrict(n int) *strict {
	s := &strict{
		w: w, id: xtrID(n), addr: endpoint(n), ackFrom: endpoint(n), rlocs: []netip.Addr{endpoint(n).Addr()},
		secret: sharedSecret, single: w.cfg.SingleNonce, nonces: map[wire.EID]uint64{}, cache: map[wire.EID]string{},
	}
	w.attach(s.addr, s)
	return s
}

// request sends the Map-Request of section 4.
func (s *strict) request(nonce uint64, rlocs []netip.Addr, eids ...wire.EID) {
	b := binary.BigEndian.AppendUint64([]byte{0x10, 0x10, byte(max(len(rlocs), 1) - 1), byte(len(eids))}, nonce)
	if b = append(b, 0, 0); len(rlocs) == 0 {
		b = append(b, 0, 0)
	}
	for _, rloc := range rlocs {
		b = append(append(b, 0, 1), rloc.AsSlice()...)
	}
	for _, e := range eids {
		b = append(append(b, 0x80, byte(e.Bits()), 0, 1), e.IP().Addr().AsSlice()...)
	}
	b = binary.BigEndian.AppendUint64(append(b, s.id[:]...), 7)
	s.asked = append(s.asked, strictRequest{nonce, slices.Clone(eids), b, s.w.now.Add(2 * time.Second)})
	s.w.carry(s.addr, serverAddr, b)
}

func (s *strict) subscribe(nonce uint64, eids ...wire.EID) {
	s.request(nonce, s.rlocs, eids...)
	s.w.run(100 * time.Millisecond)
}

func (s *strict) unsubscribe(nonce uint64, eids ...wire.EID) {
	s.request(nonce, nil, eids...)
	s.w.run(100 * time.Millisecond)
}

// news returns what it has heard since the last call.
func (s *strict) news() []string {
	heard := s.heard
	s.heard = nil
	return heard
}

func (s *strict) Advance(now time.Time) time.Time {
	if !s.insists || len(s.asked) == 0 {
		return time.Time{}
	}
	if r := &s.asked[0]; !now.Before(r.again) {
		r.again = now.Add(2 * time.Second)
		s.w.carry(s.addr, serverAddr, r.datagram)
	}
	return s.asked[0].again
}

func (s *strict) mac(message []byte) []byte {
	blank := bytes.Clone(message)
	clear(blank[16:48])
	h := hmac.New(sha256.New, []byte(s.secret))
	h.Write(blank)
	return h.Sum(nil)
}

func (s *strict) Receive(_ time.Time, b []byte, _ netip.AddrPort) {
	if b[0]>>4 == 2 {
		s.replies++
		return
	}
	if !bytes.Equal(b[:3], []byte{0x40, 0, 0}) || !bytes.Equal(b[13:16], []byte{2, 0, 32}) {
		s.w.Fatalf("not a plain Map-Notify with HMAC-SHA-256: %x", b)
	}
	if !hmac.Equal(b[16:48], s.mac(b)) {
		return
	}
	var records []strictRecord
	rest := b[48:]
	for range b[3] {
		end := 16 + 12*int(rest[4])
		prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte(rest[12:])), int(rest[5]))
		records = append(records, strictRecord{wire.IPEID(0, prefix), binary.BigEndian.Uint32(rest), rest[6] >> 5, rest[16:end]})
		rest = rest[end:]
	}
	if len(rest) > 0 || len(records) > 1 && len(b) > 548 {
		s.w.Fatalf("a Map-Notify of %d bytes, %d of them after its records", len(b), len(rest))
	}
	nonce := binary.BigEndian.Uint64(b[4:])
	if !s.confirms(nonce, records) && !s.follows(nonce, records[0].eid) {
		s.replays++
		return
	}
	s.heard = append(s.heard, fmt.Sprint(nonce, records))
	for _, r := range records {
		if s.cache[r.eid] = string(r.locators); r.ttl == 0 {
			delete(s.cache, r.eid)
		}
	}
	s.lastAck = bytes.Clone(b)
	s.lastAck[0] = 0x50
	copy(s.lastAck[16:], s.mac(s.lastAck))
	if !s.mute {
		s.w.carry(s.ackFrom, serverAddr, s.lastAck)
	}
}

func (s *strict) confirms(nonce uint64, records []strictRecord) bool {
	i := slices.IndexFunc(s.asked, func(r strictRequest) bool {
		return r.nonce == nonce && slices.ContainsFunc(r.eids, records[0].eid.Contains)
	})
	if i < 0 {
		return false
	}
	for _, r := range records {
		s.asked[i].eids = slices.DeleteFunc(s.asked[i].eids, r.eid.Contains)
		if s.nonces[s.line(r.eid)] = nonce; !slices.Contains(s.named, r.eid) {
			s.named = append(s.named, r.eid)
		}
	}
	if len(s.asked[i].eids) == 0 {
		s.asked = slices.Delete(s.asked, i, i+1)
	}
	return true
}

func (s *strict) line(prefix wire.EID) wire.EID {
	if s.single {
		return wire.EID{}
	}
	return prefix
}

// follows checks a publication against the longest subscription that covers it.
func (s *strict) follows(nonce uint64, first wire.EID) bool {
	var longest wire.EID
	for _, prefix := range s.named {
		if prefix.Contains(first) && prefix.Bits() >= longest.Bits() {
			longest = prefix
		}
	}
	last, known := s.nonces[s.line(longest)]
	if !longest.IsValid() || known && int64(nonce-last) <= 0 {
		return false
	}
	s.nonces[s.line(longest)] = nonce
	return true
}
