package server

import (
	"time"

	"github.com/lispms/lispms/internal/store"
)

// restoreState loads the state folder into an engine that does not serve yet,
// and keeps it up to date from then on.
func (r *run) restoreState() error {
	if r.config.State.Dir == "" {
		return nil
	}
	// Not Update, which would publish before the nonces are reserved.
	e := r.engine
	e.lock.Lock()
	defer e.lock.Unlock()
	state, err := store.Open(r.ctx, time.Now(), r.config.State.Dir, e.core, r.log)
	if err != nil {
		return err
	}
	r.admin.AddMetrics(state)
	state.Hold(time.Now())
	r.group.Go(func() error {
		state.Run(r.ctx, e)
		return nil
	})
	r.atEnd(func() {
		e.lock.Lock()
		defer e.lock.Unlock()
		state.Close(time.Now())
	})
	return nil
}
