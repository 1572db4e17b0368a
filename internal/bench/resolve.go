package bench

import (
	"cmp"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// rounds is how often the server and the echo take turns, so that both meet the
// same moods of the machine.
const rounds = 7

func (r *run) echo() (err error) {
	r.begin("echo")
	floor, err := r.spawn(r.order(roleEcho), r.ServerCores)
	if err != nil {
		return err
	}
	defer floor.end(&err)
	var all bursts
	for range rounds {
		if err := r.burst(&all, floor, r.population()); err != nil {
			return err
		}
	}
	r.reportBursts(all)
	return r.timeRequests(floor, r.population(), r.forDuration(r.Duration))
}

func (r *run) resolve() error { return r.withFabric("register", r.population(), (*fleet).resolveAll) }

func (f *fleet) resolveAll() error {
	if err := f.againstFloor("resolve", true); err != nil {
		return err
	}
	if err := f.timeRequests(f.server, f.hosts, f.forDuration(f.Duration)); err != nil {
		return err
	}
	if f.server.addrs.Admin.IsValid() {
		if err := f.duringDump(); err != nil {
			return err
		}
	}
	if !f.Storm {
		return nil
	}
	return f.duringStorm()
}

// againstFloor measures Map-Requests flat out and, if the server's CPU time is
// known, the echo in between. With withEcho it reports the echo as a phase too.
func (f *fleet) againstFloor(phase string, withEcho bool) (err error) {
	f.begin(phase)
	if err := f.profile(f.server); err != nil {
		return err
	}
	var floor *process
	if f.server.pid != 0 {
		if floor, err = f.spawn(f.order(roleEcho), f.ServerCores); err != nil {
			return err
		}
		defer floor.end(&err)
	}
	var served, echoed bursts
	var ratios []float64
	for i := range rounds {
		if err := f.burst(&served, f.server, f.hosts); err != nil {
			return err
		}
		if floor != nil {
			if err := f.burst(&echoed, floor, f.hosts); err != nil {
				return err
			}
			if s, e := served[i], echoed[i]; s.known && e.known && e.cpu > 0 {
				ratios = append(ratios, s.each()/e.each())
			}
		}
	}
	if floor != nil && withEcho {
		f.begin("echo")
		f.reportBursts(echoed)
		if err := f.timeRequests(floor, f.hosts, f.forDuration(f.Duration)); err != nil {
			return err
		}
		f.begin(phase)
	}
	f.reportBursts(served)
	if slices.Sort(ratios); len(ratios) > 0 {
		f.figure("over_floor", ratios[len(ratios)/2], "x")
	}
	return nil
}

type burst struct {
	usage
	answered int
}

type bursts []burst

func (b burst) each() float64 { return b.microsEach(b.answered) }

// burst adds one round of requests flat out, from as many cores as the server has.
func (r *run) burst(to *bursts, p *process, hosts *population) error {
	lanes := make([]asking, min(r.ServerCores, runtime.GOMAXPROCS(0)))
	askers := make([]*asker, len(lanes))
	for i := range lanes {
		a, err := r.newAsker(p, hosts, len(*to)*len(lanes)+i+1)
		if err != nil {
			return err
		}
		defer a.close()
		askers[i] = a
	}
	r.progress(r.now(), float64(len(*to))/rounds)
	var group errgroup.Group
	before := r.usage(p.pid)
	for i, a := range askers {
		lanes[i].more = func(now time.Duration) bool { return now-before.wall < r.Duration/rounds || a.next == 0 }
		group.Go(func() error { return a.ask(&lanes[i]) })
	}
	err := group.Wait()
	b := burst{usage: r.usageSince(p.pid, before)}
	for _, lane := range lanes {
		b.answered += lane.answered
	}
	*to = append(*to, b)
	return err
}

// reportBursts reports the median round.
func (r *run) reportBursts(all bursts) {
	sorted := slices.SortedFunc(slices.Values(all), func(a, b burst) int {
		return cmp.Or(cmp.Compare(a.each(), b.each()), cmp.Compare(a.answered, b.answered))
	})
	median := sorted[len(sorted)/2]
	r.cost(median.usage, median.answered, "request")
}

// forDuration returns an asking.more that lasts d from its first call.
func (r *run) forDuration(d time.Duration) func(time.Duration) bool {
	var start time.Duration
	return func(now time.Duration) bool {
		start = cmp.Or(start, now)
		r.progress(now, float64(now-start)/float64(d))
		return now-start < d
	}
}

// timeRequests reports the latency of requests at the set rate, while more says so.
func (r *run) timeRequests(p *process, hosts *population, more func(time.Duration) bool) error {
	a, err := r.newAsker(p, hosts, 0)
	if err != nil {
		return err
	}
	defer a.close()
	s := asking{rate: r.Rate, more: more, replies: newHistogram(), lateness: newHistogram()}
	defer calmCollector()()
	err = a.ask(&s)
	r.latency("reply", s.replies)
	r.latency(latenessName, s.lateness)
	return err
}

// latenessName is the part of a latency that passed before the harness sent.
const latenessName = "send_delay"

// duringStorm times requests while as many ETRs again register as many hosts again.
func (f *fleet) duringStorm() error {
	const slice = 16 // keeps the loop away from its requests for some 20 µs
	f.begin("storm")
	if err := f.profile(f.server); err != nil {
		return err
	}
	etrs, err := f.recruit(f.hosts.etrs)
	if err != nil {
		return err
	}
	l, before := f.newLoader(etrs, slice), f.usage(f.server.pid)
	err = f.timeRequests(f.server, f.hosts, func(now time.Duration) bool {
		done, _ := l.step()
		f.progress(now, done)
		return done < 1
	})
	if err == nil {
		f.cost(f.usageSince(f.server.pid, before), l.total, "host")
	}
	return err
}
