package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"time"
)

// run is the state of Scenario.Run.
type run struct {
	Options
	checker
	ctx    context.Context
	report *Report
	start  time.Time
	// The cores of the children that are measured, and the rest. Nil if not pinned.
	serverCPUs, harnessCPUs []int

	phase string
	shown time.Duration // when progress last was
}

// Run measures. With an error, the Report holds what was measured before it. While
// it runs, it may confine this whole process to some cores.
func (s Scenario) Run(ctx context.Context, o Options) (*Report, error) {
	r := &run{Options: o, ctx: ctx, start: time.Now()}
	r.report = &Report{
		Scenario: s.Name, Started: r.start.Truncate(time.Second), Options: o, Figures: []Figure{}, Latencies: []Latency{},
		Machine: Machine{CPU: cpuModel(), Cores: runtime.NumCPU(), System: runtime.GOOS + "/" + runtime.GOARCH},
	}
	r.Secret = cmp.Or(r.Secret, rand.Text())
	r.PubSubSecret = cmp.Or(r.PubSubSecret, r.Secret)
	err := s.Check(o)
	if err == nil {
		restore := r.divideCores()
		err = s.run(r)
		restore()
	}
	var faults error
	r.report.Tally, faults = r.result()
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	} else if errors.Is(err, errFaults) || err == nil {
		err = faults
	}
	if err != nil {
		r.report.Error = err.Error()
	}
	return r.report, err
}

// divideCores gives the server the last cores, or those that it is already
// confined to, and this process the others, if there are any.
func (r *run) divideCores() (restore func()) {
	all := affinity(0)
	server := all[max(0, len(all)-r.ServerCores):]
	if r.ServerPID != 0 {
		server = affinity(r.ServerPID)
	} else if r.Server.IsValid() {
		server = nil
	}
	rest := slices.DeleteFunc(slices.Clone(all), func(cpu int) bool { return slices.Contains(server, cpu) })
	if len(server) == 0 || len(rest) == 0 || confine(rest) != nil {
		return func() {}
	}
	r.serverCPUs, r.harnessCPUs, r.report.Machine.Pinned = server, rest, true
	before := runtime.GOMAXPROCS(len(rest))
	return func() {
		_ = confine(all)
		runtime.GOMAXPROCS(before)
	}
}

// errFaults ends a scenario early. Run puts the final counts in its place.
var errFaults = errors.New("wrong or missing answers")

// failed tells whether there is any reason to stop.
func (r *run) failed() error {
	if _, err := r.result(); err != nil {
		return errFaults
	}
	return r.ctx.Err()
}

// now is the monotonic time since the run began.
func (r *run) now() time.Duration { return time.Since(r.start) }

// begin names the phase that progress and figures belong to from now on.
func (r *run) begin(phase string) {
	if r.phase = phase; r.Progress != nil {
		r.Progress(phase, 0)
	}
}

func (r *run) progress(now time.Duration, done float64) {
	if r.Progress != nil && now-r.shown > 250*time.Millisecond {
		r.shown = now
		r.Progress(r.phase, min(done, 1))
	}
}

func (r *run) figure(name string, value float64, unit string) {
	r.report.Figures = append(r.report.Figures, Figure{r.phase, name, value, unit})
}

func (r *run) latency(name string, h histogram) {
	if h.TotalCount() > 0 {
		r.report.Latencies = append(r.report.Latencies, h.summary(r.phase, name))
	}
}

func (r *run) population() *population { return newPopulation(r.Prefix, r.ETRs, r.Hosts, r.Seed) }

// sourceFor returns the address of this host from which server is reached.
func (r *run) sourceFor(server netip.AddrPort) (netip.Addr, error) {
	if r.Source.IsValid() && server == r.Server {
		return r.Source.Addr(), nil
	}
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server)) // It sends nothing.
	if err != nil {
		return netip.Addr{}, err
	}
	defer probe.Close()
	return probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}

// usage is what a process has consumed up to some moment, or between two.
type usage struct {
	wall, cpu time.Duration
	resident  int64
	known     bool // the CPU time and the memory
}

func (r *run) usage(pid int) usage {
	u := usage{wall: r.now()}
	if pid != 0 {
		var err error
		u.cpu, u.resident, err = readUsage(pid)
		u.known = err == nil
	}
	return u
}

func (r *run) usageSince(pid int, before usage) usage {
	u := r.usage(pid)
	return usage{u.wall - before.wall, u.cpu - before.cpu, u.resident - before.resident, u.known && before.known}
}

func (u usage) microsEach(n int) float64 { return u.cpu.Seconds() * 1e6 / float64(max(n, 1)) }

func (u usage) busy() float64 { return 100 * u.cpu.Seconds() / u.wall.Seconds() }

// cost reports what n operations took. each is such as "host".
func (r *run) cost(u usage, n int, each string) {
	r.figure("rate", float64(n)/u.wall.Seconds(), each+"s/s")
	if u.known {
		r.figure("server_cpu", u.microsEach(n), "µs/"+each)
		r.figure("server_busy", u.busy(), "% of a core")
	}
}
