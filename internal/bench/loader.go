package bench

// loader registers all hosts of some ETRs, which take turns.
type loader struct {
	*fleet
	waiting []update // what each ETR has left
	turn    int
	slice   int // Registrations in one write
	packed  int // records in one datagram

	before, total int // of fleet.acked, and to add to it
}

// sessionWindow is how many Registrations a session leaves unanswered.
const sessionWindow = 1024

func (f *fleet) newLoader(etrs []*etr, slice int) *loader {
	l := &loader{fleet: f, slice: slice, packed: f.recordsPerDatagram(), total: len(etrs) * f.hosts.perETR}
	l.before, _ = f.counts()
	for _, e := range etrs {
		l.waiting = append(l.waiting, update{e, e.number * f.hosts.perETR, f.hosts.perETR, mappingTTL})
	}
	return l
}

// step sends one slice or a few datagrams, and returns the share that is acknowledged.
func (l *loader) step() (done float64, worked bool) {
	l.mu.Lock()
	for tries, budget := min(len(l.waiting), 128), l.slice; tries > 0 && budget > 0 && len(l.waiting) > 0; tries-- {
		l.turn = (l.turn + 1) % len(l.waiting)
		rest := &l.waiting[l.turn]
		part := *rest
		switch {
		case rest.etr.conn != nil && len(rest.etr.expected)+l.slice <= sessionWindow:
			part.count = min(rest.count, l.slice)
		case rest.etr.conn == nil && len(l.flights) < l.Window:
			part.count = min(rest.count, l.packed)
		default:
			continue
		}
		l.queue(part)
		budget -= part.count
		if rest.first, rest.count = rest.first+part.count, rest.count-part.count; rest.count == 0 {
			*rest, l.waiting = l.waiting[len(l.waiting)-1], l.waiting[:len(l.waiting)-1]
		}
	}
	l.mu.Unlock()
	worked = l.pump()
	acked, _ := l.counts()
	return float64(acked-l.before) / float64(l.total), worked
}

// load registers all hosts of some ETRs as fast as the server takes them.
func (f *fleet) load(etrs []*etr) (over curve, err error) {
	l, start := f.newLoader(etrs, sessionWindow/4), f.now()
	over = curve{f.phase, []point{{}}}
	for plotted := 0.0; plotted < 1; {
		done, worked := l.step()
		if err := f.failed(); err != nil {
			return over, err
		}
		now := f.now()
		if done >= min(plotted+0.005, 1) {
			plotted, over.points = done, append(over.points, point{(now - start).Seconds(), 100 * done})
		}
		f.progress(now, done)
		f.spinner.rest(worked)
	}
	return over, nil
}
