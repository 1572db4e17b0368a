package integration

import (
	"encoding/json"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv/netns"
)

const (
	// deadPeer is the least that the kernel's timers keep to.
	deadPeer = 5 * time.Second
	// lifetime is short enough that only periodic registration keeps a host, and
	// outlasts a session that carries nothing and the second of falling back.
	lifetime = deadPeer + time.Second
)

// link is a server and one ETR with one host, on the two ends of a cable.
type link struct {
	*remote
	cable *netns.Cable
	etr   *process
}

// onEachTransport runs its cases all at once, as they mostly wait.
func onEachTransport(t *testing.T, cases map[string]func(l *link, transport string)) {
	t.Parallel()
	var all sync.WaitGroup
	for name, test := range cases {
		for _, transport := range []string{"tcp", "quic"} {
			all.Go(func() {
				t.Run(name+"/"+transport, func(t *testing.T) {
					near, far := netns.New(t), netns.New(t)
					cable := netns.NewCable(near, "192.0.2.1/24", far, "192.0.2.2/24")
					config := fmt.Sprintf("timers: {dead-peer: %s, registration: %s}", deadPeer, lifetime)
					test(&link{remote: serveRemote(t, near, far, config), cable: cable}, transport)
				})
			})
		}
	}
	all.Wait()
}

func (l *link) startETR(transport string) {
	l.etr = l.farETR(1, transport, "--json", "--dead-peer", deadPeer.String(), "--period", "500ms", hostNumber(0).String())
}

func (l *link) startSession(transport string) {
	l.t.Helper()
	l.startETR(transport)
	l.etr.waitFor(`"session-up"`)
	l.wantHosts(1)
}

func (l *link) addHosts(count int) {
	for n := 1; n < count; n++ {
		l.etr.say("add %s", hostNumber(n))
	}
}

func (l *link) wantHosts(count int) {
	l.t.Helper()
	truth := placement{}
	for n := range count {
		truth[n] = 1
	}
	eventually(l.t, func() error { return truth.inTable(l.local) })
}

// wantBothEndsDown goes by the times in the two logs. A loaded machine may be
// late to run a process whose timer has fired, and -full does not allow for that.
func (l *link) wantBothEndsDown(cut time.Time) {
	l.t.Helper()
	for end, line := range map[string]string{"server": l.waitFor("session down"), "ETR": l.etr.waitFor(`"session-down"`)} {
		var event struct{ Time time.Time }
		if err := json.Unmarshal([]byte(line), &event); err != nil {
			l.t.Fatal(err)
		}
		took := event.Time.Sub(cut)
		if l.t.Logf("the %s noticed after %s", end, took.Round(10*time.Millisecond)); took > sized(2*deadPeer, deadPeer) {
			l.t.Errorf("that is past dead-peer, %s", deadPeer)
		}
	}
	l.wantCounted(1, "sessions_closed_total", "dead_peer")
}

// wantKeptOverUDP waits for several lifetimes' worth of periodic registration.
func (l *link) wantKeptOverUDP(hosts int) {
	l.t.Helper()
	l.wantHosts(hosts)
	expired := l.metric("lispms_changes_total", "expired")
	time.Sleep(lifetime * 5 / 4)
	l.wantHosts(hosts)
	if more := l.metric("lispms_changes_total", "expired") - expired; more > 0 {
		l.t.Errorf("%v hosts expired", more)
	}
}

// wantSessionBack waits until a new session has registered every host.
func (l *link) wantSessionBack(hosts int) {
	l.t.Helper()
	eventually(l.t, func() error {
		var live struct{ Items []struct{ Prefixes int } }
		if err := json.Unmarshal([]byte(l.get("/api/v1/sessions?state=live")), &live); err != nil || len(live.Items) != 1 || live.Items[0].Prefixes != hosts {
			return fmt.Errorf("the sessions are %+v, %w; want one with %d prefixes", live.Items, err, hosts)
		}
		return nil
	})
}

func TestLiveness(t *testing.T) {
	const hosts = 200
	cutWith := func(hosts int) func(*link, string) {
		return func(l *link, transport string) {
			l.startSession(transport)
			l.cable.Cut()
			cut := time.Now()
			if l.addHosts(hosts); hosts > 1 {
				l.post("refresh")
			}
			l.wantBothEndsDown(cut)
			l.cable.Mend()
			l.wantSessionBack(hosts)
		}
	}
	onEachTransport(t, map[string]func(*link, string){
		"cut while idle":          cutWith(1),
		"cut with data in flight": cutWith(hosts),
		"quiet and healthy": func(l *link, transport string) {
			l.startSession(transport)
			time.Sleep(deadPeer * sized[time.Duration](3, 12) / 2)
			if len(l.etr.lines(`"session-down"`)) > 0 || l.metric("lispms_sessions_closed_total") > 0 {
				l.t.Error("the session has ended")
			}
			l.wantHosts(1)
		},
		"large packets are dropped": func(l *link, transport string) {
			l.startSession(transport)
			l.cable.Drop(func(packet []byte) bool { return len(packet) > 576 })
			l.addHosts(hosts)
			l.etr.waitFor(`"session-down"`)
			l.wantKeptOverUDP(hosts)
		},
		"transport is blocked": func(l *link, transport string) {
			const protocol, udp, destinationPort = 9, 17, 22
			l.cable.Drop(func(p []byte) bool {
				return p[protocol] != udp || int(p[destinationPort])<<8|int(p[destinationPort+1]) == 4343
			})
			l.startETR(transport)
			l.addHosts(hosts)
			l.wantKeptOverUDP(hosts)
			l.etr.waitFor(`"session-failed"`)
			l.cable.Mend()
			l.wantSessionBack(hosts)
		},
	})
}
