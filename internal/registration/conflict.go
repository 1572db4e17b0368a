package registration

import "time"

// contest counts how often in a row a prefix was taken back by a registration
// that had stood all along. Once is a host that came back.
type contest struct {
	retakes int
	last    time.Time
}

// maxContests bounds the prefixes watched for a conflict. When it is reached
// they are all forgotten, and the real conflicts show again.
const maxContests = 1 << 14

// contested notes a move, and reports it if it continues a conflict.
func (t *Table) contested(now time.Time, move *Change, standing bool) bool {
	if !standing {
		delete(t.contests, move.EID)
		return false
	}
	c, known := t.contests[move.EID]
	if !known && len(t.contests) == maxContests {
		clear(t.contests)
	}
	if now.Sub(c.last) > t.config.Lifetime {
		c.retakes = 0
	}
	c = contest{c.retakes + 1, now}
	t.contests[move.EID] = c
	if c.retakes < 2 {
		return false
	}
	t.counts.Conflicts++
	t.observer.Conflict(now, move.EID, move.To, move.From)
	return true
}
