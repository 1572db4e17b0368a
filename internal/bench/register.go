package bench

import "time"

// setupPhase is a cold start that only prepares for something else.
const setupPhase = "setup"

// withFabric measures a cold start as the named phase, and then calls use.
func (r *run) withFabric(phase string, hosts *population, use func(*fleet) error) (err error) {
	r.begin(phase)
	server, err := r.openServer()
	if err != nil {
		return err
	}
	defer server.end(&err)
	f, err := r.newFleet(server, hosts)
	if err != nil {
		return err
	}
	defer f.close()
	if err := f.coldStart(); err != nil {
		return err
	}
	return use(f)
}

func (f *fleet) coldStart() error {
	if err := f.profile(f.server); err != nil {
		return err
	}
	f.empty = f.usage(f.server.pid)
	etrs, err := f.recruit(f.hosts.etrs)
	if err != nil {
		return err
	}
	connected := f.usage(f.server.pid)
	over, err := f.load(etrs)
	if err != nil {
		return err
	}
	loading, whole := f.usageSince(f.server.pid, connected), f.usageSince(f.server.pid, f.empty)
	if f.phase == setupPhase {
		return nil
	}
	f.report.loads = append(f.report.loads, over)
	f.figure("hosts", float64(f.hosts.size()), "hosts")
	f.figure("time", whole.wall.Seconds(), "s")
	f.cost(loading, f.hosts.size(), "host")
	if whole.known {
		f.figure("server_memory", float64(whole.resident)/float64(f.hosts.size()), "B/host")
	}
	return nil
}

func (r *run) register() error {
	return r.withFabric("register", r.population(), func(f *fleet) error { return r.spotCheck(f.server, f.hosts) })
}

// spotCheck resolves some hosts, since an acknowledgement does not prove a mapping.
func (r *run) spotCheck(server *process, hosts *population) error {
	a, err := r.newAsker(server, hosts, 0)
	if err != nil {
		return err
	}
	defer a.close()
	return a.ask(&asking{more: func(time.Duration) bool { return a.next < min(hosts.size(), 10_000) }})
}

// etrSide has the product's ETR register every host, in a child of its own.
func (r *run) etrSide() (err error) {
	r.begin("etr")
	server, err := r.openServer()
	if err != nil {
		return err
	}
	defer server.end(&err)
	etr, err := r.spawn(order{CPUs: r.harnessCPUs}, 1)
	if err != nil {
		return err
	}
	defer etr.end(&err)
	if err := r.profile(etr); err != nil {
		return err
	}
	o := r.order(roleETR)
	o.CPUs, o.Server, o.Hosts, o.Seed, o.Timeout = nil, server.addrs, r.ETRs*r.Hosts, r.Seed, r.Timeout
	if len(o.Kinds) > 1 {
		o.Kinds = o.Kinds[1:] // One ETR cannot mix, and takes TCP.
	}
	etrBefore, serverBefore := r.usage(etr.pid), r.usage(server.pid)
	if _, err := etr.tell(o); err != nil {
		return err
	}
	ofETR, ofServer := r.usageSince(etr.pid, etrBefore), r.usageSince(server.pid, serverBefore)
	r.right(o.Hosts)
	r.figure("hosts", float64(o.Hosts), "hosts")
	if ofETR.known && ofServer.known {
		r.figure("etr_cpu", ofETR.microsEach(o.Hosts), "µs/host")
		r.figure("etr_memory", float64(ofETR.resident)/float64(o.Hosts), "B/host")
		r.figure("server_cpu", ofServer.microsEach(o.Hosts), "µs/host")
	}
	return r.spotCheck(server, newPopulation(r.Prefix, 1, o.Hosts, r.Seed))
}
