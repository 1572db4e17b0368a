package registration

import (
	"slices"
	"time"

	"github.com/lispms/lispms/wire"
)

// refreshLog tells a Registration that answers a Refresh from an unasked one,
// without a mark on each entry: an entry's lease knows how many Refreshes its
// session had been sent when the entry was last registered.
type refreshLog struct {
	sent   int
	recent []wire.Refresh // the last of them, always with a full one among them
	// opening says that the next Registration was sent before any Refresh was read.
	opening bool
	// retried is how many had been sent before the last rejected-only one, which
	// also asks again for what the ETR has yet to see acknowledged.
	retried int
	// echoes are the prefixes that the ETR must yet repeat once more, because it
	// was asked twice. That repeat must not win them back.
	echoes    map[wire.EID]struct{}
	echoUntil time.Time
}

const (
	maxRecentRefreshes = 64
	// maxWinningEchoes bounds the echoes of prefixes that the ETR has not lost so far.
	maxWinningEchoes = 1024
	// A second answer is expected for echoWindow after a Refresh. An outage delays
	// both answers alike, so it is also expected for echoGap after the first.
	echoWindow = 10 * time.Second
	echoGap    = time.Second
)

// Refresh asks a session to register again (section 6.1.4).
func (t *Table) Refresh(now time.Time, s *Session, refresh wire.Refresh) {
	if s.id == 0 {
		return
	}
	s.refreshes.echoUntil = now.Add(echoWindow)
	if refresh.RejectedOnly {
		s.refreshes.retried = s.refreshes.sent
	} else {
		refresh = s.refreshes.add(refresh)
	}
	if refresh.RejectedOnly || refresh.Scope == wire.ScopeAll {
		s.rejected = false
	}
	t.buffer = refresh.Append(t.buffer[:0])
	s.link.Send(wire.FrameRefresh, t.buffer)
}

// add returns the Refresh to send, which is widened if the log would otherwise
// lose track of what has been asked for.
func (r *refreshLog) add(refresh wire.Refresh) wire.Refresh {
	if len(r.recent) == maxRecentRefreshes {
		r.recent = slices.Delete(r.recent, 0, 1)
		if !slices.ContainsFunc(r.recent, func(o wire.Refresh) bool { return o.Scope == wire.ScopeAll }) {
			refresh = wire.Refresh{}
		}
	}
	r.sent, r.recent = r.sent+1, append(r.recent, refresh)
	return refresh
}

// owed returns how many Registrations of eid the ETR has been asked for, given
// how many Refreshes had been sent before its last one.
func (r *refreshLog) owed(now time.Time, eid wire.EID, answered int) (n int) {
	for i := max(0, len(r.recent)-(r.sent-answered)); i < len(r.recent); i++ {
		if r.recent[i].Covers(eid) {
			n++
		}
	}
	if n > 0 && r.retried > answered {
		n++
	}
	if r.opening {
		n++
	}
	if _, echo := r.echoes[eid]; echo && now.Before(r.echoUntil) {
		n++
	}
	return n
}

// settle notes a Registration or withdrawal of eid, and whether another is due.
func (r *refreshLog) settle(now time.Time, eid wire.EID, expectEcho bool) {
	r.opening = false
	if r.echoes != nil && !now.Before(r.echoUntil) {
		r.echoes = nil
	}
	if !expectEcho {
		delete(r.echoes, eid)
		return
	}
	if r.echoes == nil {
		r.echoes = map[wire.EID]struct{}{}
	}
	r.echoes[eid] = struct{}{}
	if soon := now.Add(echoGap); soon.After(r.echoUntil) {
		r.echoUntil = soon
	}
}
