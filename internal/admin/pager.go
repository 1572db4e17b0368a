package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
)

// A lister passes on the items of one page as it finds them, outside the lock. So
// a slow client holds one slice of the table, and not a page. An item is valid
// until emit returns.
type lister[T any] func(ctx context.Context, q *query, emit func(*T)) (pageEnd, error)

// pageEnd is what a Listing has beside its items.
type pageEnd struct {
	total int
	next  string
}

// itemsPerPause take some 50 µs to encode.
const itemsPerPause = 8

// asListing writes the JSON of a Listing. It takes the lock now and then for
// nothing, which lets a server with one processor answer Map-Requests.
func asListing[T any](a *API, list lister[T]) func(http.ResponseWriter, *http.Request, *query) error {
	return func(w http.ResponseWriter, r *http.Request, q *query) error {
		startJSON(w, http.StatusOK)
		out := bufio.NewWriterSize(w, 16<<10)
		encoder, count := json.NewEncoder(out), 0
		_, _ = out.WriteString(`{"items":[`)
		end, err := list(r.Context(), q, func(item *T) {
			if count++; count > 1 {
				_ = out.WriteByte(',')
			}
			_ = encoder.Encode(item) // Only the connection can fail, which ends the context.
			if count%itemsPerPause == 0 {
				a.options.Guard.Read(func() {})
			}
		})
		if err == nil { // Otherwise the JSON stays unfinished, so that nobody takes it for whole.
			next, _ := json.Marshal(end.next)
			fmt.Fprintf(out, "],\"total\":%d,\"next\":%s}\n", end.total, next)
			_ = out.Flush()
		}
		return nil
	}
}

// pager cuts one page from a walk that began at the query's cursor. Unless the
// total is known, the walk goes on past the page to count.
type pager[Raw, T any] struct {
	// copies are those of the slice in hand. They have their room beforehand: a
	// goroutine that allocates under the lock may be made to help the collector there.
	copies  []Raw
	convert func(*Raw) T
	emit    func(*T)
	item    T

	left, total int
	counted     bool
	next        cursor
}

func newPager[Raw, T any](q *query, convert func(*Raw) T, emit func(*T)) *pager[Raw, T] {
	return &pager[Raw, T]{
		copies: make([]Raw, 0, min(q.limit, sliceSize)), convert: convert, emit: emit,
		left: q.limit, total: q.cursor.total, counted: q.cursor.given,
	}
}

// knows gives the total, which spares the count.
func (p *pager[Raw, T]) knows(total int) { p.total, p.counted = total, true }

// add takes a match, calls item if it belongs on the page, and reports whether
// the walk must go on.
func (p *pager[Raw, T]) add(at cursor, item func() Raw) bool {
	if !p.counted {
		p.total++
	}
	if p.left > 0 {
		p.copies, p.left = append(p.copies, item()), p.left-1
		return true
	}
	if !p.next.given {
		p.next, p.next.given = at, true
	}
	return !p.counted
}

// flush passes on what has been added. It runs outside the lock.
func (p *pager[Raw, T]) flush() {
	for i := range p.copies {
		p.item = p.convert(&p.copies[i])
		p.emit(&p.item)
	}
	p.copies = p.copies[:0]
}

func (p *pager[Raw, T]) end() pageEnd {
	if !p.next.given {
		return pageEnd{total: p.total}
	}
	p.next.total = p.total
	return pageEnd{p.total, p.next.String()}
}

// pageOf pages a list that has been copied whole. place numbers its items, rising.
func pageOf[Raw, T any](q *query, all []Raw, place func(index int) uint64, convert func(*Raw) T, emit func(*T)) pageEnd {
	p := newPager(q, convert, emit)
	p.knows(len(all))
	for i := range all {
		if n := place(i); n >= q.cursor.number && !p.add(cursor{number: n}, func() Raw { return all[i] }) {
			break
		}
	}
	p.flush()
	return p.end()
}

func byIndex(index int) uint64 { return uint64(index) }
