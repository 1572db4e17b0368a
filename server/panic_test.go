package server

import (
	"testing"
	"time"
)

func TestAPanicReleasesTheLock(t *testing.T) {
	for name, call := range map[string]func(*engine){
		"Read":   func(e *engine) { e.Read(func() { panic("bug") }) },
		"Update": func(e *engine) { e.Update(func(time.Time) { panic("bug") }) },
	} {
		e, _ := newTestEngine(t)
		func() {
			defer func() { _ = recover() }()
			call(e)
			t.Errorf("%s hid the panic", name)
		}()
		if !e.lock.TryLock() {
			t.Errorf("%s kept the lock", name)
		}
	}
}
