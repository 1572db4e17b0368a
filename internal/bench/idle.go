package bench

import "time"

// registerPeriod is how often an ETR without a session repeats its hosts.
const registerPeriod = time.Minute

func (r *run) idle() error {
	if err := r.idleUDP(r.population(), r.Duration); err != nil || r.Transport == "udp" {
		return err
	}
	return r.idleSessions(r.population(), r.Duration)
}

// idleUDP measures one round of periodic registration, spread over the time given
// instead of a minute.
func (r *run) idleUDP(hosts *population, over time.Duration) error {
	defer func(kind string) { r.Transport = kind }(r.Transport)
	r.Transport = "udp"
	return r.withFabric(setupPhase, hosts, func(f *fleet) error {
		r.begin("idle-udp")
		if err := r.profile(f.server); err != nil {
			return err
		}
		l := f.newLoader(f.etrs, sessionWindow/4)
		later := l.waiting
		l.waiting, f.socket.moved = nil, traffic{}
		before := r.usage(f.server.pid)
		for done, started := 0.0, 0; done < 1; {
			now := r.now()
			for ; started < len(later) && now-before.wall >= over*time.Duration(started)/time.Duration(len(later)); started++ {
				l.waiting = append(l.waiting, later[started])
			}
			var worked bool
			if done, worked = l.step(); r.failed() != nil {
				return r.failed()
			}
			r.progress(now, done)
			f.spinner.rest(worked)
		}
		used := r.usageSince(f.server.pid, before)
		used.wall = registerPeriod
		const udpHeader = 8
		f.atRest(used, f.socket.moved, udpHeader, true)
		return nil
	})
}

// idleSessions watches a fabric in which nothing is sent but keep-alives.
func (r *run) idleSessions(hosts *population, over time.Duration) error {
	return r.withFabric(setupPhase, hosts, func(f *fleet) error {
		r.begin("idle-sessions")
		if err := r.profile(f.server); err != nil {
			return err
		}
		first, counted := tcpTraffic(f.server.addrs.TCP[0])
		before := r.usage(f.server.pid)
		for more := r.forDuration(over); more(r.now()); {
			time.Sleep(min(over, 100*time.Millisecond))
			if f.pump(); r.failed() != nil {
				return r.failed()
			}
		}
		used, whole := r.usageSince(f.server.pid, before), r.usageSince(f.server.pid, f.empty)
		last, _ := tcpTraffic(f.server.addrs.TCP[0])
		const tcpHeader = 32 // with timestamps
		f.atRest(used, traffic{last.packets - first.packets, last.bytes - first.bytes}, tcpHeader, counted && r.Transport == "tcp")
		if whole.known {
			r.figure("server_memory", float64(whole.resident)/float64(hosts.etrs), "B/ETR")
		}
		return nil
	})
}

// atRest reports the cost of a stretch, scaled to a minute.
func (f *fleet) atRest(used usage, moved traffic, transportHeader int64, counted bool) {
	minutes, ipHeader := used.wall.Minutes(), int64(20)
	if f.server.udp.Addr().Is6() {
		ipHeader = 40
	}
	f.figure("etrs", float64(f.hosts.etrs), "ETRs")
	if counted {
		f.figure("packets", float64(moved.packets)/minutes, "packets/min")
		f.figure("bytes", float64(moved.bytes+moved.packets*(ipHeader+transportHeader))/minutes, "B/min")
	}
	if used.known {
		f.figure("server_cpu", used.cpu.Seconds()*1e3/minutes, "ms/min")
		f.figure("server_busy", used.busy(), "% of a core")
	}
}
