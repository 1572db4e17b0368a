// Package deadline orders the timers of the I/O-free cores, which are told the
// time and report when they next need it.
package deadline

import "time"

// Earlier returns the earlier of two deadlines. The zero time is no deadline.
func Earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// Timer is one deadline, usually a field of its Owner.
type Timer[T any] struct {
	Owner T
	at    time.Time
	place int // in the heap, from 1; 0 while stopped
}

// At returns the deadline, or the zero time for a stopped timer.
func (t *Timer[T]) At() time.Time { return t.at }

// Queue is a heap of timers. The zero Queue is empty.
type Queue[T any] struct{ heap []*Timer[T] }

// Len returns the number of running timers.
func (q *Queue[T]) Len() int { return len(q.heap) }

// Next returns the earliest deadline, or the zero time.
func (q *Queue[T]) Next() time.Time {
	if len(q.heap) == 0 {
		return time.Time{}
	}
	return q.heap[0].at
}

// Due returns the owner of the earliest timer if that is due. The timer runs on
// until the caller sets or stops it.
func (q *Queue[T]) Due(now time.Time) (owner T, ok bool) {
	if len(q.heap) == 0 || q.heap[0].at.After(now) {
		return owner, false
	}
	return q.heap[0].Owner, true
}

// Set starts or moves a timer.
func (q *Queue[T]) Set(t *Timer[T], at time.Time) {
	if t.place == 0 {
		q.heap = append(q.heap, t)
		t.place = len(q.heap)
	}
	t.at = at
	q.sift(t)
}

// Stop removes a timer, if it is running.
func (q *Queue[T]) Stop(t *Timer[T]) {
	if t.place == 0 {
		return
	}
	last := q.heap[len(q.heap)-1]
	q.swap(t, last)
	q.heap[len(q.heap)-1] = nil
	q.heap = q.heap[:len(q.heap)-1]
	t.place, t.at = 0, time.Time{}
	if last != t {
		q.sift(last)
	}
}

func (q *Queue[T]) sift(t *Timer[T]) {
	for t.place > 1 && t.at.Before(q.heap[t.place/2-1].at) {
		q.swap(t, q.heap[t.place/2-1])
	}
	for 2*t.place <= len(q.heap) {
		child := q.heap[2*t.place-1]
		if 2*t.place < len(q.heap) && q.heap[2*t.place].at.Before(child.at) {
			child = q.heap[2*t.place]
		}
		if !child.at.Before(t.at) {
			return
		}
		q.swap(t, child)
	}
}

func (q *Queue[T]) swap(a, b *Timer[T]) {
	a.place, b.place = b.place, a.place
	q.heap[a.place-1], q.heap[b.place-1] = a, b
}
