package bench

import (
	"encoding/binary"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// triesPerTimeout is how often a datagram is sent before its answer is missing.
const triesPerTimeout = 5

type udpState struct {
	flights    map[uint64]*flight // by nonce
	spare      []*flight
	firstNonce uint64
	retried    time.Duration // when flights were last looked over
	notify     wire.MapNotify
}

// flight is a Map-Register that awaits its Map-Notify.
type flight struct {
	update
	datagram []byte
	sent     time.Duration
}

func (f *fleet) recordsPerDatagram() int {
	const packet = 1400
	f.mu.Lock()
	defer f.mu.Unlock()
	one := len(f.sign(update{f.etrs[0], 0, 1, mappingTTL}, true))
	each := f.message.Records[0].Len()
	if f.Records > 0 {
		return min(f.Records, 1+(transport.MaxDatagram-one)/each)
	}
	return 1 + (packet-one)/each
}

func (f *fleet) queueDatagram(u update) {
	if len(f.spare) == 0 {
		f.spare = append(f.spare, &flight{})
	}
	fl := f.spare[len(f.spare)-1]
	f.spare = f.spare[:len(f.spare)-1]
	*fl = flight{u, append(fl.datagram[:0], f.sign(u, true)...), f.now()}
	f.flights[f.message.Nonce] = fl
	f.socket.send(u.etr.source, fl.datagram)
}

func (f *fleet) retry(now time.Duration) {
	wait := f.Timeout / triesPerTimeout
	if now-f.retried < wait/4 {
		return
	}
	f.retried = now
	for _, fl := range f.flights {
		if now-fl.sent >= wait {
			fl.sent = now
			f.socket.send(fl.etr.source, fl.datagram)
			f.add(Tally{Retries: 1})
		}
	}
}

func (f *fleet) readDatagrams() (got bool) {
	batch := f.socket.poll()
	now, m := f.now(), &f.notify
	for i := range batch {
		err := m.Parse(batch[i].Data)
		switch fl := f.flights[m.Nonce]; {
		case err != nil:
			f.wrong("an unreadable answer to a Map-Register: %v", err)
		case m.Ack || !m.Verify(f.key):
			f.wrong("a Map-Notify that the key does not verify")
		case fl != nil:
			delete(f.flights, m.Nonce)
			f.heard = now
			f.confirm(fl.update, m)
			f.spare = append(f.spare, fl)
		case m.Nonce > f.firstNonce && m.Nonce <= f.message.Nonce: // The answer to a retry.
		default:
			f.takeNotice(m, now)
		}
	}
	return len(batch) > 0
}

func (f *fleet) confirm(u update, m *wire.MapNotify) {
	if len(m.Records) != u.count {
		f.wrong("a Map-Notify with %d records answers a Map-Register with %d", len(m.Records), u.count)
		return
	}
	if u.etr.kind != 0 && !m.Reliable {
		f.wrong("the server offers no session: try --transport udp")
		return
	}
	for i := range m.Records {
		if r := &m.Records[i]; r.EID != f.hosts.eid(u.first+i) || u.ttl > 0 && !isAt(r, u.etr.number) {
			f.wrong("the Map-Notify for %s at %s says %s", f.hosts.eid(u.first+i), rlocOf(u.etr.number), describe(r))
			return
		}
		f.acknowledged(u.first + i)
	}
	f.right(u.count)
}

// takeNotice handles a Map-Notify that no Map-Register has asked for.
func (f *fleet) takeNotice(m *wire.MapNotify, now time.Duration) {
	number := binary.BigEndian.Uint64(m.Identity.XTRID[8:]) - 1
	if number >= uint64(len(f.etrs)) {
		f.wrong("a Map-Notify with the nonce of no Map-Register and the xTR-ID of no ETR")
		return
	}
	e := f.etrs[number]
	m.Ack = true
	f.scratch = m.Append(f.scratch[:0], f.key)
	f.socket.send(e.source, f.scratch)
	for i := range m.Records {
		f.noticed(e, &m.Records[i], now)
	}
}
