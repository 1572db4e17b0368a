package registration

import (
	"time"

	"github.com/lispms/lispms/wire"
)

// Register applies a Registration, which has exactly one record, and answers it
// with an Ack or a Rejection (section 6.1).
func (t *Table) Register(now time.Time, s *Session, m *wire.MapRegister) {
	if s.id == 0 {
		return // It was replaced while this frame was on its way.
	}
	o := offer{message: m, record: &m.Records[0]}
	var cause Cause
	if o.match, cause = t.policy.locate(o.record.EID); cause == 0 {
		o.key, cause = o.match.site.authenticate(m)
	}
	if cause == 0 {
		t.confirm(now, s, m.Identity)
		o.etr = s.etr
		cause = t.applyOnSession(now, s, &o)
	}
	if cause == 0 {
		return
	}
	s.refreshes.settle(now, o.record.EID, false)
	t.refuse(Refusal{Time: now, Cause: cause, EID: o.record.EID, Peer: s.peer, XTRID: m.Identity.XTRID, Auth: m.Auth, Stream: true}, o.record.Locators)
	t.reject(s, o.record.Prefix, cause)
	if s.confirmed {
		t.disown(now, s, o.record.EID, o.key != nil)
	}
}

// disown ends the standing registration of a rejected prefix, which its ETR will
// never withdraw. A message that is not authentic removes nothing that is still
// allowed: the session only stops keeping it alive.
func (t *Table) disown(now time.Time, s *Session, eid wire.EID, authentic bool) {
	id, _ := t.entryOf(t.prefixes.Get(eid), s.etr)
	if id == 0 {
		return
	}
	e := t.entries.at(id)
	if _, cause := t.judge(eid, t.claim(e.claim)); authentic || cause != 0 {
		t.remove(now, id, Revoked)
	} else if t.leaseOf(e).session == s {
		t.attach(id, t.hear(now, t.timedLease(now, s.etr, t.config.Lifetime)))
	}
}

// confirm lets the first authentic Registration decide whose session this is.
// One without an xTR-ID leaves it at what the admission said.
func (t *Table) confirm(now time.Time, s *Session, identity wire.Identity) {
	if !s.confirmed && (s.etr == nil || !identity.XTRID.IsZero()) {
		t.Identify(now, s, identity)
	}
	if s.confirmed = true; identity.XTRID == s.etr.ID.XTRID {
		s.etr.SiteID = identity.SiteID
	}
}

func (t *Table) applyOnSession(now time.Time, s *Session, o *offer) Cause {
	eid := o.record.EID
	if o.record.TTL == 0 {
		t.acknowledgeOn(s, o.record.Prefix)
		t.withdraw(now, eid, s.etr, Withdrawn)
		s.noteWithdrawal(now, eid)
		s.refreshes.settle(now, eid, false)
		return 0
	}
	owed := 0
	result, cause := t.register(now, o, func(standing *lease) placement {
		if standing != nil {
			answered := 0
			if standing.session == s {
				answered = standing.refreshes
			}
			owed = s.refreshes.owed(now, eid, answered)
		} else if s.refreshes.opening {
			owed = 2 // This one, and the answer to the Refresh that it has crossed.
		}
		return placement{lease: t.currentLease(s), catchingUp: owed > 0}
	})
	if cause != 0 {
		return cause
	}
	s.refreshes.settle(now, eid, owed > 1 && (result.slot.first != result.id || len(s.refreshes.echoes) < maxWinningEchoes))
	t.notices.cancel(s.etr, eid)
	t.acknowledgeOn(s, o.record.Prefix)
	if o.message.WantNotify || result.differs {
		t.notifyOn(s, o.record.Prefix, t.mappingOf(result.slot), t.winner(result.slot))
	}
	return 0
}

// acknowledgeOn and reject wrap instance 0 in an LCAF, as deployed servers do.
func (t *Table) acknowledgeOn(s *Session, prefix wire.Prefix) {
	prefix.Form |= wire.Wrapped
	t.buffer = prefix.Append(t.buffer[:0])
	s.link.Send(wire.FrameAck, t.buffer)
}

func (t *Table) reject(s *Session, prefix wire.Prefix, cause Cause) {
	prefix.Form |= wire.Wrapped
	rejection := wire.Rejection{Reason: causes[cause].reason, Prefix: prefix}
	t.buffer = rejection.Append(t.buffer[:0])
	s.link.Send(wire.FrameRejection, t.buffer)
	s.rejected = true
}

func (t *Table) notifyOn(s *Session, prefix wire.Prefix, mapping *Claim, registrant *ETR) {
	m := wire.MappingNotification{Identity: registrant.identity(), Record: mapping.Record(prefix.EID)}
	m.Record.Form = prefix.Form
	t.buffer = m.Append(t.buffer[:0])
	s.link.Send(wire.FrameMappingNotification, t.buffer)
}
