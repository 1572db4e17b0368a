package cluster

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
)

type unguarded struct{}

func (unguarded) Read(f func())                { f() }
func (unguarded) Update(f func(now time.Time)) { f(time.Now()) }

func TestASlowWatchIsWaitedForOnlyIfItIsFarBehind(t *testing.T) {
	for latest, want := range map[int64]error{10: context.DeadlineExceeded, 10_000: nil} {
		synctest.Test(t, func(t *testing.T) {
			n := &Node{guard: unguarded{}, ledger: newWorld(t, 1, 10).nodes[0].ledger, revision: 1}
			l := &link{Node: n, etcd: &etcd{keys: keys}, news: make(chan news, 1)}
			slow := time.AfterFunc(2*patience, func() {
				l.news <- news{events: []*mvccpb.Event{{Kv: &mvccpb.KeyValue{Key: []byte(keys.marks() + "ms-1"), ModRevision: latest}}}}
			})
			defer slow.Stop()
			if err := l.catchUp(t.Context(), latest); !errors.Is(err, want) {
				t.Errorf("up to revision %d: got %v, want %v", latest, err, want)
			}
		})
	}
}
