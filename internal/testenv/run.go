package testenv

import (
	"context"
	"testing"
)

// Run runs a server, an ETR or a subscriber until the test ends or stop is called,
// and fails the test on its error. ended is closed once run has returned.
func Run(t testing.TB, run func(context.Context) error) (stop func(), ended <-chan struct{}) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop, done
}
