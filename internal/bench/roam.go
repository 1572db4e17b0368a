package bench

func (r *run) roam() error {
	return r.withFabric(setupPhase, r.population(), func(f *fleet) error {
		a, err := f.feed(r.Subscribers)
		if err != nil {
			return err
		}
		defer a.link.Close()
		m := newMover(a, f.hosts.size())
		if err := m.measure("roam", r.Rate); err != nil {
			return err
		}
		if err := m.measure("roam-flat-out", 0); err != nil {
			return err
		}
		return a.request(true)
	})
}

func (r *run) fanout() error {
	return r.withFabric(setupPhase, r.population(), func(f *fleet) error {
		border, err := f.feed(1)
		if err != nil {
			return err
		}
		defer border.link.Close()
		if err := border.request(true); err != nil {
			return err
		}
		return f.fanOut(r.Subscribers, r.Rate)
	})
}

// fanOut moves one host again and again, with many subscribers to it.
func (f *fleet) fanOut(subscribers, rate int) error {
	a, err := f.newAudience(f.hosts.eid(0), subscribers)
	if err != nil {
		return err
	}
	defer a.link.Close()
	if err := a.join(1); err != nil {
		return err
	}
	if err := newMover(a, 1).measure("fanout", rate); err != nil {
		return err
	}
	f.figure("subscribers", float64(subscribers), "xTRs")
	return a.request(true)
}

// feed measures how borders that subscribe to everything get the whole table. The
// caller closes their link.
func (f *fleet) feed(borders int) (*audience, error) {
	f.begin("feed")
	if err := f.profile(f.server); err != nil {
		return nil, err
	}
	a, err := f.newAudience(f.Prefix, borders)
	if err != nil {
		return nil, err
	}
	before := f.usage(f.server.pid)
	if err := a.join(f.hosts.size()); err != nil {
		a.link.Close()
		return nil, err
	}
	used := f.usageSince(f.server.pid, before)
	f.figure("time", used.wall.Seconds(), "s")
	f.cost(used, borders*f.hosts.size(), "mapping")
	return a, nil
}
