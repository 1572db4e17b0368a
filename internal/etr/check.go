package etr

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// A move may be over without the ETR's knowing: a datagram that told of it was
// stale, or the word that it had ended died with a session. The ETR would then
// let the winning registration expire. So while that may still stand, it
// resolves the host a few times, twice a period.
const checksPerMove = 5

func (l *link) doubtMove(now time.Time, s *slot) {
	s.checks = checksPerMove
	if m := &l.mobility; m.checkAt.IsZero() {
		m.checkAt = now.Add(l.jitter(min(2*time.Second, l.config.Period/2)))
	}
}

func (l *link) tickChecks(now time.Time) time.Time {
	m := &l.mobility
	if due(m.checkAt, now) {
		m.checkAt, m.checkNonce = time.Time{}, l.config.Rand.Uint64()
		for id := range l.slots {
			if s := &l.slots[id]; s.checks > 0 {
				s.checks--
				m.checks.push(hostID(id), s)
				m.checkAt = now
			}
		}
		if !m.checkAt.IsZero() {
			m.checkAt = now.Add(l.jitter(l.config.Period / 2))
		}
	}
	var local netip.AddrPort
	for id, ok := m.checks.first(l.slots, moved); ok; id, ok = m.checks.first(l.slots, moved) {
		if !l.pace(now) {
			return l.udp.burstAt
		}
		if m.checks.pop(l.slots); !local.IsValid() {
			local = l.network.LocalAddr(l.server())
		}
		if local.IsValid() {
			l.sendCheck(id, local)
		}
	}
	return m.checkAt
}

func (l *link) sendCheck(id hostID, local netip.AddrPort) {
	eid := l.db.host(id).eid
	request := wire.MapRequest{
		Nonce:    l.mobility.checkNonce,
		ITRRLOCs: []wire.Addr{wire.IPAddr(local.Addr())},
		Queries:  []wire.Query{{Prefix: wire.Prefix{EID: eid}}},
	}
	ecm := wire.ECM{Source: local, Destination: netip.AddrPortFrom(l.server().Addr(), wire.Port), Message: request.Append(nil)}
	if ip := eid.IP(); ip.IsValid() {
		ecm.Destination = netip.AddrPortFrom(ip.Addr(), wire.Port)
	}
	l.slots[id].set(asked)
	l.buffer = ecm.Append(l.buffer[:0])
	l.network.SendDatagram(l.server(), l.buffer)
}

// checked returns the link whose check of eid has that nonce, if there is one.
func (e *ETR) checked(nonce uint64, eid wire.EID) (*link, hostID) {
	for _, l := range e.links {
		if l.mobility.checkNonce != nonce {
			continue
		}
		if id, ok := e.db.find(eid); ok && l.slots[id].has(asked) {
			return l, id
		}
	}
	return nil, 0
}

// mapReply takes the answer to a check, from the server or from the host's ETR.
func (e *ETR) mapReply(data []byte) {
	m := &e.answerer.reply
	if m.Parse(data) != nil || len(m.Records) == 0 {
		e.dropped.Malformed++
		return
	}
	record := &m.Records[0]
	if l, id := e.checked(m.Nonce, record.EID); l == nil {
		e.dropped.Unexpected++
	} else if record.TTL > 0 && l.shares(id, record.Locators) {
		l.resume(id)
	}
}
