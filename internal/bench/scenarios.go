package bench

import (
	"time"

	"github.com/lispms/lispms/wire"
)

// Scenario is one thing to measure.
type Scenario struct {
	Name, Summary string
	Defaults      Options
	run           func(*run) error
}

// The defaults of fanout, which all uses too.
const fanoutSubscribers, fanoutRate = 100, 200

// Scenarios returns them in the order of the manual.
func Scenarios() []Scenario {
	base := Options{
		ETRs: 100, Hosts: 1000, Prefix: wire.MustParseEID("10.0.0.0/8"), Seed: 1, Transport: "tcp",
		Window: 128, Rate: 10_000, Duration: 2 * time.Second, Timeout: 5 * time.Second, Subscribers: 1,
		Storm: true, Sessions: 10_000, Scale: 10, Algorithm: wire.HMACSHA256, QUICPort: 4343, ServerCores: 1,
	}
	fanout, idle, all := base, base, base
	fanout.Subscribers, fanout.Rate = fanoutSubscribers, fanoutRate
	idle.Duration = 7 * time.Second // just over the time between TCP keep-alives
	all.Hosts, all.Duration = 10_000, 5*time.Second
	return []Scenario{
		{"register", "A cold start, until every host is acknowledged", base, (*run).register},
		{"resolve", "Map-Requests against a full table, quiet and under load", base, (*run).resolve},
		{"roam", "Hosts that move, timed to the subscriber and to the old ETR", base, (*run).roam},
		{"fanout", "One move to many subscribers, and a border's first feed", fanout, (*run).fanout},
		{"idle", "A fabric at rest: periodic UDP against sessions", idle, (*run).idle},
		{"etr", "The cost of the hosts to lispms's own ETR", base, (*run).etrSide},
		{"echo", "The floor: a bare batched UDP echo", base, (*run).echo},
		{"all", "Every scenario, and the table of targets", all, (*run).all},
	}
}

func (r *run) all() error {
	defer func() { r.report.Targets = r.report.targets() }()
	sessions := newPopulation(r.Prefix, r.Sessions, 1, r.Seed)
	for _, step := range []func() error{
		r.resolve,
		r.large,
		r.roam,
		r.fanoutAfterRoam,
		func() error { return r.idleUDP(sessions, r.Duration) },
		func() error { return r.idleSessions(sessions, 4*r.Duration) },
		r.etrSide,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// large repeats the cold start and the requests with a larger table.
func (r *run) large() error {
	if r.Scale == 1 {
		return nil
	}
	return r.withFabric("large", newPopulation(r.Prefix, r.ETRs, r.Hosts*r.Scale, r.Seed), func(f *fleet) error {
		return f.againstFloor("large-resolve", false)
	})
}

// fanoutAfterRoam leaves out the first feed, which roam has measured.
func (r *run) fanoutAfterRoam() error {
	return r.withFabric(setupPhase, r.population(), func(f *fleet) error { return f.fanOut(fanoutSubscribers, min(r.Rate, fanoutRate)) })
}
