package sim

import (
	"container/heap"
	"time"
)

// clock runs events in the order of their time, and then of their scheduling.
type clock struct {
	now       time.Time
	elapsed   time.Duration
	agenda    agenda
	scheduled int
}

type event struct {
	at     time.Duration
	serial int
	run    func()
}

type agenda []event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}
func (a *agenda) Push(e any) { *a = append(*a, e.(event)) }
func (a *agenda) Pop() any {
	*a = (*a)[:len(*a)-1]
	return nil
}

func (c *clock) after(d time.Duration, run func()) {
	c.scheduled++
	c.agenda = append(c.agenda, event{c.elapsed + max(d, 0), c.scheduled, run})
	heap.Fix(&c.agenda, len(c.agenda)-1)
}

// mostEvents is many times what a seed needs. Past it, some core is spinning.
const mostEvents = 200_000

func (c *clock) runFor(d time.Duration) {
	end := c.elapsed + d
	for len(c.agenda) > 0 && c.agenda[0].at <= end {
		e := c.agenda[0]
		heap.Pop(&c.agenda)
		c.moveTo(e.at)
		if e.run(); c.scheduled > mostEvents {
			failf("the fabric is still busy after %d events", mostEvents)
		}
	}
	c.moveTo(end)
}

func (c *clock) moveTo(at time.Duration) { c.now, c.elapsed = c.now.Add(at-c.elapsed), at }

// alarm calls a core at the deadline that it last returned and at no other time,
// so that a deadline which a core forgets is a fault.
type alarm struct {
	at   time.Time
	ring func()
}

func (c *clock) set(a *alarm, at time.Time) {
	if at.Equal(a.at) {
		return
	}
	if a.at = at; !at.IsZero() {
		c.after(at.Sub(c.now), func() {
			if a.at.Equal(at) {
				a.at = time.Time{}
				a.ring()
			}
		})
	}
}
