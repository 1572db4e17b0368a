package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/registration"
)

// changeCopy is a change with its routers, which must be read under the lock.
type changeCopy struct {
	registration.Change
	number    uint64 // in the journal; an Event's Seq is one more
	etr, from Router
}

func copyChange(number uint64, c *registration.Change) changeCopy {
	return changeCopy{*c, number, routerOf(c.ETR), routerOf(c.From)}
}

func siteOf(c *registration.Change) string {
	if claim := cmp.Or(c.Claim, c.Before); claim != nil {
		return claim.Site
	}
	return ""
}

func (c *changeCopy) view() Event {
	return Event{
		Seq: c.number + 1, Time: time.Unix(0, c.Time), Kind: c.Kind.String(), EID: c.EID, Instance: c.EID.Instance(),
		Site: siteOf(&c.Change), Router: c.etr, Locators: locatorsOf(c.After), PreviousLocators: locatorsOf(c.Before),
		PreviousPeer: c.from.Peer, PreviousXTRID: c.from.XTRID, Conflict: c.Conflict, Remote: c.Remote,
	}
}

// takesChange gives a router the hosts that have left it too.
func (q *query) takesChange(c *registration.Change) bool {
	switch {
	case c.Kind == registration.Repeated, !q.takesEID(c.EID), !q.takesSite(siteOf(c)):
		return false
	case q.kinds != nil && !slices.Contains(q.kinds, c.Kind.String()) && (!c.Conflict || !slices.Contains(q.kinds, conflictKind)):
		return false
	}
	return q.takesRouter(routerOf(c.ETR), rawLocators(c.Claim)) || c.Remapped && q.takesRouter(routerOf(c.From), rawLocators(c.Before))
}

// walkBack passes on the matching changes numbered below end, the latest first,
// until match returns false. after is that of inSlices.
func (a *API) walkBack(ctx context.Context, q *query, end uint64, after func(), match func(uint64, *registration.Change) bool) error {
	journal := a.core.Table.Journal()
	return a.inSlices(ctx, after, func() bool {
		end = min(end, journal.Head())
		for range sliceSize {
			if end <= journal.Oldest() {
				return false
			}
			end--
			if c := journal.At(end); q.takesChange(c) && !match(end, c) {
				return false
			}
		}
		return true
	})
}

func (a *API) history(ctx context.Context, q *query, emit func(*Event)) (pageEnd, error) {
	p, end := newPager(q, (*changeCopy).view, emit), uint64(math.MaxUint64)
	if q.cursor.given {
		end = q.cursor.number
	}
	err := a.walkBack(ctx, q, end, p.flush, func(number uint64, c *registration.Change) bool {
		return p.add(cursor{number: number + 1}, func() changeCopy { return copyChange(number, c) })
	})
	return p.end(), err
}

const (
	maxFollowers = 64
	// A follower polls, so that recording a change costs nothing for it.
	followPeriod = 50 * time.Millisecond
	// keepAlive shows a quiet stream's end, and any proxy, that it lives.
	keepAlive = 15 * time.Second
)

// firstEvent returns the number of the change at which a stream begins.
func (a *API) firstEvent(r *http.Request, q *query) (first uint64, _ error) {
	a.options.Guard.Read(func() { first = a.core.Table.Journal().Head() })
	if last := r.Header.Get("Last-Event-ID"); last != "" {
		seq, err := parseNumber(last, 0, math.MaxInt64)
		if err != nil {
			return 0, badRequest("Last-Event-ID: %v", err)
		}
		return min(seq, first), nil
	}
	if q.recent == 0 {
		return first, nil
	}
	left := q.recent
	err := a.walkBack(r.Context(), q, first, func() {}, func(number uint64, _ *registration.Change) bool {
		first, left = number, left-1
		return left > 0
	})
	return first, err
}

func (a *API) events(w http.ResponseWriter, r *http.Request, q *query) error {
	defer a.followers.Add(-1)
	if a.followers.Add(1) > maxFollowers {
		return a.deny(deniedFollowers)
	}
	next, err := a.firstEvent(r, q)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/event-stream")
	f := follower{API: a, query: q, next: next, changes: make([]changeCopy, 0, sliceSize)}
	poll := time.NewTicker(followPeriod)
	defer poll.Stop()
	for written := (time.Time{}); r.Context().Err() == nil && r.Method != http.MethodHead; {
		text, more := f.read()
		if len(text) == 0 && time.Since(written) >= keepAlive {
			text = []byte(":\n\n")
		}
		if len(text) > 0 {
			allowWriting(w)
			if _, err := w.Write(text); err != nil || http.NewResponseController(w).Flush() != nil {
				break
			}
			written = time.Now()
		}
		if !more {
			select {
			case <-poll.C:
			case <-r.Context().Done():
			}
		}
	}
	return nil
}

// follower is one stream's cursor in the journal. Nothing is kept for it.
type follower struct {
	*API
	query   *query
	next    uint64
	changes []changeCopy
	text    []byte
}

// read returns one slice of the journal as server-sent events.
func (f *follower) read() (text []byte, more bool) {
	var missed uint64
	f.changes, f.text = f.changes[:0], f.text[:0]
	f.options.Guard.Read(func() {
		journal := f.core.Table.Journal()
		if oldest := journal.Oldest(); f.next < oldest {
			missed, f.next = oldest-f.next, oldest
		}
		for end := min(f.next+sliceSize, journal.Head()); f.next < end; f.next++ {
			if c := journal.At(f.next); f.query.takesChange(c) {
				f.changes = append(f.changes, copyChange(f.next, c))
			}
		}
		more = f.next < journal.Head()
	})
	if missed > 0 {
		f.missedEvents.Add(missed)
		data, _ := json.Marshal(Gap{missed})
		f.text = fmt.Appendf(f.text, "event: gap\ndata: %s\n\n", data)
	}
	for i := range f.changes {
		event := f.changes[i].view()
		data, _ := json.Marshal(event)
		f.text = fmt.Appendf(f.text, "id: %d\ndata: %s\n\n", event.Seq, data)
	}
	return f.text, more
}
