package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/wire"
)

const (
	// roundTxns is how many full transactions are in flight together.
	roundTxns = 8
	// tick paces the work that no change sets off.
	tick = 250 * time.Millisecond
	// farewell is how long a stopping node may go on writing.
	farewell = 2 * time.Second
	// farBehind is how many revisions etcd replays at a time. It reads all that a
	// watch has missed before it sends the first of them.
	farBehind = 1000
)

// errReread ends a link after which the table must be held against all of etcd.
var errReread = errors.New("etcd must be read again")

// link is a node's work over one connection. Any error ends it.
type link struct {
	*Node
	etcd *etcd
	news chan news

	latest   int64 // the revision that etcd had when the node last tried to join
	lease    clientv3.LeaseID
	joined   int64 // the revision of the node's key, or 0
	joinedAt time.Time
	wroteAt  time.Time
}

// connect runs a link until it fails or stop ends.
func (n *Node) connect(stop context.Context) error {
	ctx, cancel := context.WithCancel(context.WithoutCancel(stop))
	defer cancel()
	abandon := context.AfterFunc(stop, cancel)
	defer abandon()
	e, s, err := reach(ctx, &n.config)
	if err != nil {
		return err
	}
	defer e.client.Close()
	if s.format != format {
		return fmt.Errorf("etcd has format %.20q in %s, and this node reads format %s: %w", s.format, e.keys.format(), format, errFormat)
	}
	l := &link{Node: n, etcd: e, news: make(chan news, 1)}
	// An etcd that was rebuilt or restored has a past other than the one we saw.
	if l.revision == 0 || s.revision < l.revision || s.mark < l.markWritten {
		if err := l.load(ctx, s); err != nil {
			return err
		}
	}
	var watching sync.WaitGroup
	after := l.revision
	watching.Go(func() { e.watch(ctx, after, l.news) })
	defer watching.Wait()
	defer cancel()
	abandon()
	defer context.AfterFunc(stop, func() {
		select {
		case <-ctx.Done():
		case <-time.After(farewell):
			cancel()
		}
	})()
	return l.serve(ctx, stop.Done())
}

// load brings the table to the snapshot's revision.
func (l *link) load(ctx context.Context, s snapshot) error {
	l.revision, l.markWritten = 0, s.mark
	for i := range s.nodes {
		l.note([]byte(l.etcd.keys.nodes()+s.nodes[i].node), &s.nodes[i])
	}
	l.update(func(now time.Time) {
		l.ledger.counts.Loads++
		l.ledger.mark = s.mark
		l.ledger.table.Observe(s.mark)
		l.ledger.enrol(now, s.nodes)
	})
	for from := (wire.EID{}); ; {
		p, err := l.etcd.page(ctx, from, s.revision, l.note)
		if err != nil {
			return err
		}
		for done := false; !done && ctx.Err() == nil; {
			l.update(func(now time.Time) { done = l.ledger.reconcile(now, p) })
		}
		if from = p.until; !from.IsValid() {
			l.revision = s.revision
			return ctx.Err()
		}
	}
}

func (l *link) serve(ctx context.Context, stop <-chan struct{}) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	err := l.maintain(ctx)
	l.release()
	for err == nil {
		select {
		case answer := <-l.news:
			err = l.take(answer)
		case <-l.wake:
			_, err = l.flush(ctx, false)
		case <-ticker.C:
			err = l.maintain(ctx)
		case <-stop:
			return l.leave(ctx)
		}
	}
	return err
}

func (l *link) take(answer news) error {
	if answer.err != nil {
		return answer.err
	}
	events := make([]event, 0, min(step, len(answer.events)))
	for chunk := range slices.Chunk(answer.events, step) {
		events = events[:0]
		for _, e := range chunk {
			events = append(events, l.etcd.keys.parse(e.Kv.Key, e.Kv.Value, e.Type == clientv3.EventTypeDelete))
			l.note(e.Kv.Key, &events[len(events)-1])
		}
		l.revision = chunk[len(chunk)-1].Kv.ModRevision
		l.update(func(now time.Time) {
			for i := range events {
				l.ledger.apply(now, &events[i])
			}
			l.health.revision = l.revision
		})
	}
	return nil
}

// catchUp applies the watch as far as a revision that is known to have an event.
func (l *link) catchUp(ctx context.Context, revision int64) error {
	for l.revision < revision {
		wait := patience
		if max(revision, l.latest)-l.revision > farBehind {
			wait = pagePatience
		}
		select {
		case answer := <-l.news:
			if err := l.take(answer); err != nil {
				return err
			}
		case <-time.After(wait):
			return context.DeadlineExceeded
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// flush writes one round, even an empty one if asked to, and reports whether
// more is waiting.
func (l *link) flush(ctx context.Context, always bool) (more bool, err error) {
	if l.joined == 0 {
		return false, nil
	}
	if err := l.repair(ctx); err != nil {
		return false, err
	}
	var r round
	for more = true; more && r.items < roundTxns*txnWrites; {
		l.update(func(now time.Time) { more = l.ledger.plan(now, &r, txnWrites) })
	}
	var taken []bool
	if len(r.writes) > 0 || always {
		if taken, err = l.send(ctx, &r, ""); err != nil {
			return false, err
		}
	}
	l.update(func(time.Time) {
		l.ledger.finish(&r, taken)
		more = len(l.ledger.outbox.queue) > 0 || l.ledger.outbox.spilled
	})
	if more {
		l.signal()
	} else if len(r.writes) > 0 && l.markWritten != r.mark {
		return l.flush(ctx, true)
	}
	return more, nil
}

// send commits a round, and applies the watch up to its end. So one round never
// conflicts with the last, and a node writes no faster than it can follow.
func (l *link) send(ctx context.Context, r *round, dead string) (taken []bool, err error) {
	began, t := time.Now(), terms{base: l.revision, joined: l.joined, dead: dead}
	batches, mark := l.etcd.batches(r.writes, t.base), r.mark
	if len(batches) > 1 {
		mark = l.ledger.mark // Any of them may be the only one to arrive.
	}
	taken = make([]bool, len(r.writes))
	revisions, rest := make([]int64, len(batches)), taken
	var group errgroup.Group
	for i, batch := range batches {
		results := rest
		rest = rest[len(batch):]
		group.Go(func() (err error) {
			revisions[i], err = l.etcd.commit(ctx, t, batch, mark, results)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	switch {
	case slices.Min(revisions) > 0:
		l.markWritten, l.wroteAt = mark, began
	case dead == "":
		return nil, errFenced
	}
	if err := l.catchUp(ctx, slices.Max(revisions)); err != nil {
		return nil, err
	}
	l.update(func(now time.Time) {
		l.health.endpoint, l.health.contact, l.health.roundTrip = l.etcd.endpoint, began, now.Sub(began)
	})
	return taken, nil
}

// repair finds changes that the outbox had no room for, by holding the table
// against a page of etcd at the revision that the table has seen.
func (l *link) repair(ctx context.Context) error {
	var from wire.EID
	var due bool
	l.guard.Read(func() { from, due = l.ledger.repairDue() })
	if !due {
		return nil
	}
	p, err := l.etcd.page(ctx, from, l.revision, func([]byte, *event) {})
	for done := err != nil; !done; {
		l.update(func(now time.Time) { done = l.ledger.repair(now, p) })
	}
	return err
}

// leave writes what is pending and gives up the lease, so that the others need
// not wait for it to run out.
func (l *link) leave(ctx context.Context) (err error) {
	for more := true; more && err == nil; {
		more, err = l.flush(ctx, false)
	}
	if err == nil && l.lease != 0 {
		_, err = l.etcd.client.Revoke(ctx, l.lease)
	}
	return err
}
