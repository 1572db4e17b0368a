package mapserver

import (
	"time"

	"github.com/lispms/lispms/wire"
)

// rest lies between two slices of the table's own work while a listener lags. It
// leaves some 12,000 expiries a second, so a dead listener holds nobody up for long.
const rest = 10 * time.Millisecond

// pace keeps a mass expiry or revocation from outrunning healthy sessions and
// subscribers, which past their limits would be cut off.
type pace struct {
	inSlice   bool // the table is at its own work
	strained  bool // and has sent to a session that is past half of its limit
	restUntil time.Time
}

// advanceTable is Table.Advance, slowed down for listeners that lag.
func (c *Core) advanceTable(now time.Time) time.Time {
	p := &c.pace
	if now.Before(p.restUntil) {
		return p.restUntil
	}
	p.inSlice, p.strained = true, c.Publisher.Strained()
	next := c.Table.Advance(now)
	if p.inSlice = false; !p.strained || next.IsZero() || next.After(now) {
		return next
	}
	p.restUntil = now.Add(rest)
	return p.restUntil
}

// Send implements registration.Link.
func (s *Session) Send(t wire.FrameType, data []byte) {
	s.Link.Send(t, data)
	if p := &s.core.pace; p.inSlice && !p.strained && s.maxQueued > 0 {
		p.strained = s.Stats().Backlog > s.maxQueued/2
	}
}
