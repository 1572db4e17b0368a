package pubsub

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

const (
	// mostCandidates bounds the MACs that one acknowledgement costs.
	mostCandidates   = 8
	mostSpareFlights = 4096
	memorySlots      = 1 << 16
)

// flight is a Map-Notify that awaits its acknowledgement: a publication of sub
// or a confirmation of offer.
type flight struct {
	sub   *subscription
	offer *offer
	nonce uint64
	to    netip.AddrPort
	sent  time.Time
	items []item
	slot  int // in peer.flights

	content, addressed uint64 // its keys in ackIndex
	previous, next     *flight
}

type item struct {
	news
	sub *subscription
}

func (f *flight) key() *signer {
	if f.offer != nil {
		return f.offer.key
	}
	return f.sub.key
}

func (p *Publisher) newFlight() *flight {
	if len(p.spare) == 0 {
		return &flight{}
	}
	f := p.spare[len(p.spare)-1]
	p.spare = p.spare[:len(p.spare)-1]
	return f
}

func (p *Publisher) retire(f *flight) {
	p.acks.remove(f)
	clear(f.items)
	if *f = (flight{items: f.items[:0]}); len(p.spare) < mostSpareFlights {
		p.spare = append(p.spare, f)
	}
}

// Ack takes a Map-Notify-Ack, and reports whether it authentically answers a
// Map-Notify that was waiting for one.
//
// An acknowledgement names no xTR, so two xTRs with one key, nonce and prefix
// send the same bytes. Its source tells them apart. From an unexpected source it
// counts only if no other Map-Notify can have caused it.
func (p *Publisher) Ack(now time.Time, m *wire.MapNotify, from netip.AddrPort) bool {
	if !m.Ack || len(m.Records) == 0 {
		return false
	}
	content := p.acks.fingerprint(m.Nonce, m.Records[0].EID)
	f := p.acks.find(m, content, from)
	if f == nil {
		return false
	}
	fresh := !p.acks.confirmed.has(content) && !p.acks.published.has(content)
	expected := f.addressed == withSource(content, from) || from == f.to
	certain := expected || fresh && !p.acks.ambiguous.has(content)
	switch {
	case f.offer != nil:
		p.acks.confirmed.add(content)
		if certain && p.convinces(f, from, fresh) {
			p.accept(now, f, from, fresh)
		} else {
			p.challenge(now, f.offer)
		}
	case certain:
		p.acks.published.add(content)
		p.delivered(now, f, from, fresh)
	default:
		p.acks.ambiguous.add(content)
		return false
	}
	p.stats.Acks++
	return true
}

// ackIndex finds the flight of an acknowledgement by its nonce and first EID.
type ackIndex struct {
	seed      uint64
	addressed map[uint64]*flight // with the expected source; the newest of a chain
	content   map[uint64]*flight // without; the first only

	confirmed, published memory // the acknowledgements that were seen
	ambiguous            memory // those that another flight, live or lost, may cause
}

func newAckIndex(seed uint64) ackIndex {
	return ackIndex{seed: seed, addressed: map[uint64]*flight{}, content: map[uint64]*flight{}}
}

func (a *ackIndex) add(f *flight, first wire.EID, source netip.AddrPort) {
	f.content = a.fingerprint(f.nonce, first)
	f.addressed = withSource(f.content, source)
	if f.next = a.addressed[f.addressed]; f.next != nil {
		f.next.previous = f
	}
	a.addressed[f.addressed] = f
	if a.content[f.content] == nil {
		a.content[f.content] = f
	} else {
		a.ambiguous.add(f.content)
	}
}

func (a *ackIndex) remove(f *flight) {
	if a.content[f.content] == f {
		delete(a.content, f.content)
	}
	if f.next != nil {
		f.next.previous = f.previous
	}
	switch {
	case f.previous != nil:
		f.previous.next = f.next
	case f.next != nil:
		a.addressed[f.addressed] = f.next
	default:
		delete(a.addressed, f.addressed)
	}
}

// abandon notes that f's acknowledgement may come late, and reports whether
// another flight had its content.
func (a *ackIndex) abandon(f *flight) (contested bool) {
	contested = a.ambiguous.has(f.content)
	a.ambiguous.add(f.content)
	return contested
}

func (a *ackIndex) find(m *wire.MapNotify, content uint64, from netip.AddrPort) *flight {
	f := a.addressed[withSource(content, from)]
	for i := 0; f != nil && i < mostCandidates; i, f = i+1, f.next {
		if f.nonce == m.Nonce && f.key().verifies(m) {
			return f
		}
	}
	if f = a.content[content]; f != nil && f.nonce == m.Nonce && f.key().verifies(m) {
		return f
	}
	return nil
}

// fingerprint stands in for hash/maphash, whose seeds cannot be replayed.
func (a *ackIndex) fingerprint(nonce uint64, eid wire.EID) uint64 {
	var buffer [40]byte
	b, _ := eid.AppendBinary(buffer[:0])
	h := mix(a.seed, nonce)
	for i := 0; i < len(b); i += 8 {
		h = mix(h, binary.LittleEndian.Uint64(buffer[i:]))
	}
	return h
}

func withSource(content uint64, source netip.AddrPort) uint64 {
	addr := source.Addr().As16()
	return mix(mix(mix(content, binary.LittleEndian.Uint64(addr[:])), binary.LittleEndian.Uint64(addr[8:])), uint64(source.Port()))
}

// mix is the finaliser of SplitMix64.
func mix(h, word uint64) uint64 {
	h ^= word
	h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>27) * 0x94d049bb133111eb
	return h ^ h>>31
}

// memory holds recent fingerprints at a fixed size. A new one may evict another.
type memory struct{ slots *[memorySlots]uint32 }

func (m *memory) add(fingerprint uint64) {
	if m.slots == nil {
		m.slots = new([memorySlots]uint32)
	}
	m.slots[fingerprint%memorySlots] = uint32(fingerprint>>32) | 1
}

func (m *memory) has(fingerprint uint64) bool {
	return m.slots != nil && m.slots[fingerprint%memorySlots] == uint32(fingerprint>>32)|1
}
