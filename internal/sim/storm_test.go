package sim

import "time"

// mishap is one kind of thing that happens in a storm, and how often.
type mishap struct {
	weight int
	strike func()
}

// storm lets hosts move and things break. Each storm leaves out some kinds of
// mishap, so that the rare ones also meet each other undisturbed. All that it
// breaks is mended by its end.
func (f *fabric) storm() {
	length := f.spread(5*time.Second, 6*time.Minute)
	f.calmAt = f.elapsed + length
	f.weather = weather{pick(f, 0, 0.05, 0.3), pick(f, 0, 0.05, 0.3), pick(f, 0, 0.05, 0.3)}
	f.logf("STORM for %v: %+v", length, f.weather)

	var draw []func()
	for i, m := range []mishap{
		{10, f.moveHost}, {3, f.cutPath}, {1, f.cutServer}, {3, f.killSession}, {1, f.blockSessions},
		{2, f.restartRouter}, {2, f.restartServer}, {1, f.removePrefix}, {1, f.rotateSiteKey},
		{1, f.rotatePubSubKey}, {1, f.changeSubscription}, {1, f.restartSubscriber},
	} {
		if i == 0 || f.chance(0.5) {
			for range m.weight {
				draw = append(draw, m.strike)
			}
		}
	}
	// Mishaps come in bursts, since it takes two within a round trip to make a race.
	for range 2 + f.random.IntN(8) {
		at := f.between(0, length)
		for range 1 + f.random.IntN(5) {
			if at += f.spread(time.Millisecond, 10*time.Second); at < length {
				f.after(at, pick(f, draw...))
			}
		}
	}
	f.runFor(length)
	f.weather = weather{}
	f.logf("CALM")
}

// outage returns a time from a moment up to the rest of the storm.
func (f *fabric) outage() time.Duration {
	rest := f.calmAt - f.elapsed
	return min(rest, pick(f, f.spread(50*time.Millisecond, time.Minute), f.between(0, rest)))
}

func (f *fabric) moveHost() {
	if f.restless == nil || f.chance(0.5) {
		f.restless = pick(f, f.hosts...)
	}
	f.tally.moves++
	if f.chance(0.15) {
		f.restless.move(nil)
	} else {
		f.restless.move(pick(f, f.routers...))
	}
}

func (f *fabric) cutPath() { f.partition(pick(f, f.sites...), f.outage()) }

func (f *fabric) cutServer() {
	d := f.outage()
	for _, s := range f.sites {
		f.partition(s, d)
	}
}

func (f *fabric) killSession() {
	if r := pick(f, f.routers...); r.conn != nil {
		f.logf("the session of %s dies", r.name)
		r.conn.die(deadPeer)
	}
}

func (f *fabric) blockSessions() {
	r, d := pick(f, f.routers...), f.outage()
	f.logf("%s has only UDP for %v", r.name, d)
	if r.firewalled = f.elapsed + d; r.conn != nil {
		r.conn.die(deadPeer)
	}
}

func (f *fabric) restartRouter() {
	if r := pick(f, f.routers...); r.core != nil {
		r.crash(f.chance(0.5))
		f.after(f.outage(), r.start)
	}
}

func (f *fabric) restartServer() {
	s := f.server
	if s.core == nil || s.stopping || s.disk == nil && !f.forgetful {
		return
	}
	restart := func() {
		s.crash()
		f.after(f.outage(), s.start)
	}
	if s.disk != nil {
		s.disk.commit()
	}
	if s.stopping = true; f.forgetful {
		f.after(min(f.between(0, time.Second), f.calmAt-f.elapsed), restart) // What it does until then is lost.
	} else {
		restart()
	}
}

func (f *fabric) removePrefix() {
	s := f.server
	removed := &s.removed[f.random.IntN(len(s.removed))]
	*removed = true
	s.reload()
	f.after(f.outage(), func() {
		*removed = false
		s.reload()
	})
}

// rotateSiteKey does not wait for the ETRs to have the new key before it drops the old.
func (f *fabric) rotateSiteKey() {
	s := f.server
	s.newestKey++
	s.reload()
	for _, r := range f.routers {
		f.after(f.outage(), r.rekey)
	}
	f.after(f.outage(), func() {
		s.oldestKey++
		s.reload()
	})
}

func (f *fabric) rotatePubSubKey() {
	f.server.pubSubKey++
	f.server.reload()
	for _, s := range f.subscribers {
		if !s.config.Secured {
			f.after(f.outage(), s.restart)
		}
	}
}

func (f *fabric) changeSubscription() {
	s := pick(f, f.subscribers...)
	if len(s.wants) > 0 && f.chance(0.4) {
		s.toggle(pick(f, s.wants...))
	} else {
		s.toggle(s.interest())
	}
}

func (f *fabric) restartSubscriber() { pick(f, f.subscribers...).restart() }
