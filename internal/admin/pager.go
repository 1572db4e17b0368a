package admin

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
)

// A page stays in memory until its client has read it. Once the pages on their
// way have room for maxHeldItems, further ones are cut to shortPage.
const (
	maxHeldItems = 4 * MaxLimit
	shortPage    = 100
)

// reservePage may lower the query's limit. The cursor then leads to the rest.
func (a *API) reservePage(q *query) (release func()) {
	if q.limit <= shortPage {
		return func() {}
	}
	items := int64(q.limit)
	release = func() { a.heldItems.Add(-items) }
	if a.heldItems.Add(items) <= maxHeldItems {
		return release
	}
	release()
	a.shortPages.Add(1)
	q.limit = shortPage
	return func() {}
}

// pager gathers one page from a walk that began at the query's cursor. Unless
// the total is known, the walk goes on past the page to count.
type pager[T any] struct {
	items   []T
	limit   int
	total   int
	counted bool
	next    cursor
	pause   pause
}

// newPager makes room for the page now, outside the lock.
func newPager[T any](q *query) *pager[T] {
	return &pager[T]{items: make([]T, 0, q.limit), limit: q.limit, total: q.cursor.total, counted: q.cursor.given, pause: q.pause}
}

// knows gives the total, which spares the count.
func (p *pager[T]) knows(total int) { p.total, p.counted = total, true }

// add takes a match, calls item if it belongs on the page, and reports whether
// the walk must go on.
func (p *pager[T]) add(at cursor, item func() T) bool {
	if !p.counted {
		p.total++
	}
	if len(p.items) < p.limit {
		p.items = append(p.items, item())
		return true
	}
	if !p.next.given {
		p.next, p.next.given = at, true
	}
	return !p.counted
}

// listing turns the page into its JSON form.
func listing[Raw, T any](p *pager[Raw], convert func(*Raw) T) Listing[T] {
	l := Listing[T]{Items: make([]T, len(p.items)), Total: p.total}
	for i := range p.items {
		l.Items[i] = convert(&p.items[i])
		p.pause.after(i)
	}
	if p.next.given {
		p.next.total = p.total
		l.Next = p.next.String()
	}
	return l
}

// pause lets the server answer Map-Requests. Work on a large page calls it even
// outside the lock, as it may be holding the server's only processor.
type pause func()

func (p pause) after(item int) {
	if p != nil && item%16 == 15 {
		p()
	}
}

// stream writes the listing's JSON item by item.
func (l Listing[T]) stream(w io.Writer, p pause) {
	out := bufio.NewWriterSize(w, 16<<10)
	encoder := json.NewEncoder(out)
	_, _ = out.WriteString(`{"items":[`)
	for i := range l.Items {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		if encoder.Encode(&l.Items[i]) != nil {
			return // Only the connection can fail.
		}
		p.after(i)
	}
	next, _ := json.Marshal(l.Next)
	fmt.Fprintf(out, "],\"total\":%d,\"next\":%s}\n", l.Total, next)
	_ = out.Flush()
}

// pageOf pages a list that has been copied whole. place numbers its items, rising.
func pageOf[Raw, T any](q *query, all []Raw, place func(index int) uint64, convert func(*Raw) T) Listing[T] {
	p := newPager[*Raw](q)
	p.knows(len(all))
	for i := range all {
		if n := place(i); n >= q.cursor.number && !p.add(cursor{number: n}, func() *Raw { return &all[i] }) {
			break
		}
	}
	return listing(p, func(raw **Raw) T { return convert(*raw) })
}

func byIndex(index int) uint64 { return uint64(index) }
