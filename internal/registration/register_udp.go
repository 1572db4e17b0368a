package registration

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// Arrival says how a Map-Register came over UDP.
type Arrival struct {
	From  netip.AddrPort
	Local netip.Addr
}

// RegisterUDP applies a Map-Register record by record, and acknowledges the
// accepted ones if the M bit asks for it (RFC 9301, section 8.2). A message that
// no site's key verifies stores nothing and gets no answer. For any other, admit
// says whether the ETR may open a session.
func (t *Table) RegisterUDP(now time.Time, m *wire.MapRegister, a Arrival, admit func() bool) {
	var signer *siteKey
	var verified verdict
	t.accepted = t.accepted[:0]
	for i := range m.Records {
		o := offer{message: m, record: &m.Records[i]}
		var cause Cause
		if o.match, cause = t.policy.locate(o.record.EID); cause == 0 {
			o.key, cause = t.verify(&verified, o.match.site, m, a.From.Addr())
		}
		if cause == 0 {
			signer = o.key
			cause = t.applyUDP(now, &o, a)
		}
		if cause == 0 {
			t.accepted = append(t.accepted, *o.record)
		} else {
			t.refuse(Refusal{Time: now, Cause: cause, EID: o.record.EID, Peer: a.From.Addr(), XTRID: m.Identity.XTRID, Auth: m.Auth}, o.record.Locators)
		}
	}
	t.nonces.commit(m.Nonce, t.keeper)
	if signer == nil {
		return
	}
	// With r, even an empty Map-Notify is of use: the session tells the reasons.
	if reliable := admit() && m.Reliable; m.WantNotify && (reliable || len(t.accepted) > 0) {
		t.acknowledge(m, signer, reliable, a)
	}
}

// verdict is the result of authenticating one message for one site.
type verdict struct {
	site  *site
	key   *siteKey
	cause Cause
}

// verify authenticates m for a site, once for a run of records in that site.
func (t *Table) verify(v *verdict, s *site, m *wire.MapRegister, from netip.Addr) (*siteKey, Cause) {
	if v.site != s {
		v.site = s
		if v.key, v.cause = s.authenticate(m); v.cause == 0 && s.CheckNonce {
			v.cause = t.nonces.check(nonceKey{IDOf(m.Identity.XTRID, from), s.Name}, m.Nonce)
		}
	}
	return v.key, v.cause
}

func (t *Table) applyUDP(now time.Time, o *offer, a Arrival) Cause {
	m, eid := o.message, o.record.EID
	o.etr = t.etr(IDOf(m.Identity.XTRID, a.From.Addr()))
	defer t.dropIfIdle(o.etr)
	if !slices.ContainsFunc(o.etr.sessions, (*Session).Confirmed) || o.etr.Addr.Addr() == a.From.Addr() {
		o.etr.Addr, o.etr.local, o.etr.SiteID = a.From, a.Local, m.Identity.SiteID
	}
	if t.sessionSpeaksFor(now, o.etr, eid) {
		t.counts.Ignored++
		return 0
	}
	if o.record.TTL == 0 {
		t.withdraw(now, eid, o.etr, Withdrawn)
		return 0
	}
	result, cause := t.register(now, o, func(standing *lease) placement {
		if standing != nil && standing.node != "" && m.Reliable {
			o.etr.lostAt = now // It has lost its session with that node.
		}
		return placement{
			lease:      t.timedLease(now, o.etr, t.lifeOf(o)),
			catchingUp: t.catchesUpOverUDP(now, o.etr, m.Reliable),
			periodic:   true,
		}
	})
	// A notice still on its way would tell the ETR of a move that it has undone.
	if cause == 0 && (result.differs || result.remapped && t.notices.pending(o.etr, eid)) {
		t.tell(now, t.entries.at(result.id), eid, t.mappingOf(result.slot), t.winner(result.slot))
	}
	return cause
}

// lifeOf honours the T bit, unless the TTL leaves the choice to the receiver.
func (t *Table) lifeOf(o *offer) time.Duration {
	const longest = 10 * 365 * 24 * 60 // minutes, well inside a Duration
	if !o.message.UseTTL || o.record.TTL == math.MaxUint32 {
		return t.config.Lifetime
	}
	return time.Duration(min(o.record.TTL, longest)) * time.Minute
}

// sessionSpeaksFor reports whether a UDP record can only be a late one.
func (t *Table) sessionSpeaksFor(now time.Time, etr *ETR, eid wire.EID) bool {
	for _, s := range etr.sessions {
		if s.withdrew(now, eid) {
			return true
		}
	}
	if len(etr.sessions) == 0 {
		return false
	}
	id, _ := t.entryOf(t.prefixes.Get(eid), etr)
	return id != 0 && t.leaseOf(t.entries.at(id)).session != nil
}

// acknowledge echoes the accepted records as routers do, with A and L cleared.
func (t *Table) acknowledge(m *wire.MapRegister, key *siteKey, reliable bool, a Arrival) {
	t.union = t.union[:0]
	for i := range t.accepted {
		r, start := &t.accepted[i], len(t.union)
		for l := range r.Locators.All() {
			l.Local = false
			t.union = t.union.Append(l)
		}
		r.Authoritative, r.Locators = false, t.union[start:]
	}
	notify := wire.MapNotify{Reliable: reliable, Signed: m.Signed}
	notify.Records = t.accepted
	t.buffer = notify.Append(t.buffer[:0], key.mac)
	t.network.Send(t.notifyAddr(a.From), a.Local, t.buffer)
}

func (t *Table) notifyAddr(etr netip.AddrPort) netip.AddrPort {
	if t.config.NotifyControlPort || etr.Port() == 0 {
		return netip.AddrPortFrom(etr.Addr(), wire.Port)
	}
	return etr
}
