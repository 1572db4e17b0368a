package deadline

import (
	"flag"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// Runs repeat, unless -rapid.seed asks for another.
func init() { _ = flag.Set("rapid.seed", "1") }

func TestTheQueueAlwaysKnowsItsEarliestTimer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[int]
		var timers [20]Timer[int]
		for range 200 {
			i := rapid.IntRange(0, len(timers)-1).Draw(t, "timer")
			timers[i].Owner = i
			if second := rapid.Int64Range(-20, 50).Draw(t, "second"); second < 0 {
				q.Stop(&timers[i])
			} else {
				q.Set(&timers[i], time.Unix(second, 0))
			}
			var want time.Time
			for i := range timers {
				want = Earlier(want, timers[i].At())
			}
			owner, due := q.Due(want)
			if _, early := q.Due(want.Add(-1)); early || q.Next() != want || due == want.IsZero() || due && timers[owner].At() != want {
				t.Fatalf("next is %v, want %v", q.Next(), want)
			}
		}
	})
}
