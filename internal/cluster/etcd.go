package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

const (
	// txnWrites keeps within etcd's default of 128 operations, where the mark takes
	// one and the operation inside a nested transaction another.
	txnWrites = 126
	// txnBytes keeps within its default of 1.5 MiB.
	txnBytes = 1 << 20
	// pageKeys is large because etcd counts the whole rest of a range for each page.
	pageKeys = 1 << 14
	// patience is how long etcd may take over a write. A page may take longer.
	patience     = 3 * time.Second
	pagePatience = 30 * time.Second
)

var (
	// errFenced says that the terms of a write did not hold.
	errFenced = errors.New("the node's lease has run out, another process has its name, or the format has changed")
	errFormat = errors.New("run a newer lispms, or set another cluster.prefix")
)

// etcd is a connection to one member.
type etcd struct {
	client   *clientv3.Client
	endpoint string
	keys     keyspace
	self     string
}

// snapshot is what a node reads before the registrations.
type snapshot struct {
	revision int64
	nodes    []event
	mark     registration.Stamp
	format   string
}

func (e *etcd) snapshot(ctx context.Context) (s snapshot, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answer, err := e.client.Txn(ctx).Then(
		clientv3.OpGet(e.keys.nodes(), clientv3.WithPrefix()), clientv3.OpGet(e.keys.marks()+e.self), clientv3.OpGet(e.keys.format()),
	).Commit()
	if err != nil {
		return s, err
	}
	s.revision, s.format = answer.Header.Revision, format
	for _, kv := range answer.Responses[0].GetResponseRange().GetKvs() {
		s.nodes = append(s.nodes, e.keys.parse(kv.Key, kv.Value, false))
	}
	for _, kv := range answer.Responses[1].GetResponseRange().GetKvs() {
		// Without a mark, all is written again.
		if mark, err := strconv.ParseInt(string(kv.Value), 10, 64); err == nil && mark <= maxStamp {
			s.mark = registration.Stamp(mark)
		}
	}
	for _, kv := range answer.Responses[2].GetResponseRange().GetKvs() {
		s.format = string(kv.Value)
	}
	return s, nil
}

// page reads some whole prefixes. note is shown every key.
func (e *etcd) page(ctx context.Context, from wire.EID, revision int64, note func([]byte, *event)) (*page, error) {
	ctx, cancel := context.WithTimeout(ctx, pagePatience)
	defer cancel()
	p, end := &page{from: from}, clientv3.GetPrefixRangeEnd(e.keys.registrations())
	for start := e.keys.from(from); ; {
		answer, err := e.client.Get(ctx, start, clientv3.WithRange(end), clientv3.WithRev(revision), clientv3.WithLimit(pageKeys))
		if err != nil {
			return nil, err
		}
		p.events = slices.Grow(p.events, len(answer.Kvs))
		for _, kv := range answer.Kvs {
			found := e.keys.parse(kv.Key, kv.Value, false)
			if note(kv.Key, &found); found.subject == aboutRegistration {
				p.events = append(p.events, found)
			}
		}
		if !answer.More {
			return p, nil
		}
		// The last prefix may have more keys, and so begins the next page.
		for i := len(p.events) - 1; i > 0; i-- {
			if last := p.events[i].replica.EID; last != p.events[i-1].replica.EID {
				p.until, p.events = last, p.events[:i]
				return p, nil
			}
		}
		start = string(answer.Kvs[len(answer.Kvs)-1].Key) + "\x00"
	}
}

// grant returns a lease that is kept alive until ctx ends.
func (e *etcd) grant(ctx context.Context, life time.Duration) (clientv3.LeaseID, error) {
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	lease, err := e.client.Grant(brief, int64((life+time.Second-1)/time.Second))
	if err != nil {
		return 0, err
	}
	_, err = e.client.KeepAlive(ctx, lease.ID) // Its end shows in the watch.
	return lease.ID, err
}

// unchanged holds if key has not been written after revision.
func unchanged(key string, revision int64) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "<", revision+1)
}

func absent(key string) clientv3.Cmp { return unchanged(key, 0) }

// announce writes the node's key, unless that has changed after base, and
// returns its revision. The first node also writes the format.
func (e *etcd) announce(ctx context.Context, c card, lease clientv3.LeaseID, base int64) (revision int64, ok bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	key := e.keys.nodes() + e.self
	putFormat := clientv3.OpTxn([]clientv3.Cmp{absent(e.keys.format())}, []clientv3.Op{clientv3.OpPut(e.keys.format(), format)}, nil)
	answer, err := e.client.Txn(ctx).If(unchanged(key, base)).Then(clientv3.OpPut(key, c.String(), clientv3.WithLease(lease)), putFormat).Commit()
	if err != nil {
		return 0, false, err
	}
	return answer.Header.Revision, answer.Succeeded, nil
}

// terms are the conditions of a round's transactions.
type terms struct {
	base   int64  // the last revision that the table has seen
	joined int64  // the revision of the node's key
	dead   string // a node whose key must be absent, or ""
}

// batches turns writes into the operations of as few transactions as will do,
// and at least one. Each write has its own compare, so one conflict stops no other.
func (e *etcd) batches(writes []write, base int64) [][]clientv3.Op {
	const overhead = 64 // bytes of framing for one write, at most
	batches, size := make([][]clientv3.Op, 1), 0
	var value []byte
	for i := range writes {
		w := &writes[i]
		key := e.keys.key(w.ReplicaID)
		op := clientv3.OpDelete(key)
		if value = value[:0]; w.Claim != nil {
			value = appendValue(value, &w.Replica, cmp.Or(w.Node, e.self), w.Claim.Binary())
			op = clientv3.OpPut(key, string(value))
		}
		cost := 2*len(key) + len(value) + overhead
		if size += cost; size > txnBytes || len(batches[len(batches)-1]) == txnWrites {
			batches, size = append(batches, nil), cost
		}
		last := &batches[len(batches)-1]
		*last = append(*last, clientv3.OpTxn([]clientv3.Cmp{unchanged(key, base)}, []clientv3.Op{op}, nil))
	}
	return batches
}

// commit sends a batch, and fills in which writes were taken. It also writes the
// mark, so the watch is sure to reach the revision that it returns. It returns 0
// if the terms did not hold.
func (e *etcd) commit(ctx context.Context, t terms, batch []clientv3.Op, mark registration.Stamp, taken []bool) (revision int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conditions := []clientv3.Cmp{
		clientv3.Compare(clientv3.Value(e.keys.format()), "=", format),
		clientv3.Compare(clientv3.ModRevision(e.keys.nodes()+e.self), "=", t.joined),
	}
	if t.dead != "" {
		conditions = append(conditions, absent(e.keys.nodes()+t.dead))
	}
	putMark := clientv3.OpPut(e.keys.marks()+e.self, strconv.FormatInt(int64(mark), 10))
	answer, err := e.client.Txn(ctx).If(conditions...).Then(append(batch, putMark)...).Commit()
	if err != nil || !answer.Succeeded {
		return 0, err
	}
	for i := range batch {
		taken[i] = answer.Responses[i].GetResponseTxn().GetSucceeded()
	}
	return answer.Header.Revision, nil
}
