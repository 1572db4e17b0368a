package pubsub

import "time"

// departures remembers the last nonces of xTRs that have unsubscribed, in two
// generations of bounded size.
type departures struct{ newer, older map[ID]departure }

type departure struct {
	nonce, serial uint64
	key           *signer
	until         time.Time
}

func (d *departures) add(id ID, last departure, limit int) {
	if d.newer == nil || len(d.newer) >= limit {
		d.newer, d.older = map[ID]departure{}, d.newer
	}
	d.newer[id] = last
}

func (d *departures) get(now time.Time, id ID) (departure, bool) {
	last, ok := d.newer[id]
	if !ok {
		last = d.older[id]
	}
	return last, now.Before(last.until)
}
