package xtr

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/wire"
)

func TestEventsAreDeliveredForASecondAfterTheStop(t *testing.T) {
	const each = 300 * time.Millisecond
	for queued, want := range map[int]int{2: 2, 100: 4} {
		synctest.Test(t, func(t *testing.T) {
			delivered := 0
			q := newETREvents(&ETRConfig{MaxEvents: defaultMaxEvents, OnEvent: func(ETREvent) {
				time.Sleep(each)
				delivered++
			}})
			stop := q.start()
			for range queued {
				q.push(etr.Event{Kind: etr.Registered, EID: wire.MustParseEID("10.0.0.1")})
				synctest.Wait() // The first is a batch of its own.
			}
			began := time.Now()
			stop()
			if took, dropped := time.Since(began), int(q.dropped.Load()); delivered != want || dropped != queued-want || took != time.Duration(want)*each {
				t.Errorf("of %d, %d were delivered and %d dropped, in %s", queued, delivered, dropped, took)
			}
		})
	}
}
