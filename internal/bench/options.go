// Package bench is the load harness. It speaks the protocol to a Map-Server, its
// own in a child process or any other, checks every answer, and reports what the
// work cost that server. docs/bench.md describes the scenarios and the method.
//
// One loop drives each measurement. It never sleeps while latency is timed, and
// does all other work in short steps between its sends.
package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// Options describe a run. Start from a Scenario's Defaults.
type Options struct {
	ETRs        int           `json:"etrs"`
	Hosts       int           `json:"hosts"` // of each ETR
	Prefix      wire.EID      `json:"prefix"`
	Seed        uint64        `json:"seed"`
	Transport   string        `json:"transport"`
	Records     int           `json:"records"` // in a UDP Map-Register; 0 fills a packet
	Window      int           `json:"window"`  // UDP messages in flight
	Rate        int           `json:"rate"`    // a second, where latency is timed
	Duration    time.Duration `json:"duration_ns"`
	Timeout     time.Duration `json:"timeout_ns"` // after which an answer is missing
	Subscribers int           `json:"subscribers"`
	Storm       bool          `json:"storm"`    // also resolve during a cold start
	Sessions    int           `json:"sessions"` // idle ones, in all
	Scale       int           `json:"scale"`    // of the second table, in all

	Algorithm    wire.Algorithm `json:"algorithm"`
	KeyID        uint8          `json:"-"`
	Secret       string         `json:"-"`
	PubSubSecret string         `json:"-"` // Secret, if empty

	// Server, if valid, is driven instead of a child.
	Server    netip.AddrPort  `json:"server,omitzero"`
	ServerPID int             `json:"-"`
	QUICPort  uint16          `json:"-"`
	QUICTrust transport.Trust `json:"-"`
	// Source is where everything is sent from. Its port is the ETRs' alone.
	Source netip.AddrPort `json:"-"`

	ServerCores int    `json:"server_cores"`
	State       bool   `json:"state"`
	ProfileDir  string `json:"-"`

	// Child is the command line of a process that calls Child.
	Child []string `json:"-"`
	// Progress, if set, is told a few times a second how much of a phase is done.
	Progress func(phase string, done float64) `json:"-"`
}

// Transports lists the values of Options.Transport.
func Transports() []string { return []string{"udp", "tcp", "quic", "sctp", "mixed"} }

// Bounds that keep a mistyped number from exhausting the machine.
const (
	mostETRs        = 60_000 // twice as many fit the range of the RLOCs
	mostHosts       = 1 << 30
	mostSubscribers = 10_000
	mostFed         = 1 << 32 // a bit for each
	mostWindow      = 1 << 14
	mostRate        = 100_000_000
	longestDuration = 30 * time.Minute
)

// Check tells whether the scenario can run with o, naming options as flags.
func (s Scenario) Check(o Options) error {
	leastETRs := 1
	if s.Name == "roam" || s.Name == "fanout" || s.Name == "all" {
		leastETRs = 2
	}
	for _, n := range []struct {
		flag               string
		value, least, most int
	}{
		{"etrs", o.ETRs, leastETRs, mostETRs}, {"hosts", o.Hosts, 1, mostHosts}, {"records", o.Records, 0, wire.MaxRecords},
		{"window", o.Window, 1, mostWindow}, {"rate", o.Rate, 1, mostRate}, {"subscribers", o.Subscribers, 1, mostSubscribers},
		{"sessions", o.Sessions, 1, mostETRs}, {"scale", o.Scale, 1, 1000}, {"server-cores", o.ServerCores, 1, 256},
	} {
		if n.value < n.least || n.value > n.most {
			return fmt.Errorf("--%s %d: want %d to %d", n.flag, n.value, n.least, n.most)
		}
	}
	switch own := !o.Server.IsValid(); {
	case o.Duration < time.Millisecond || o.Duration > longestDuration || o.Timeout < time.Millisecond || o.Timeout > longestDuration:
		return fmt.Errorf("--duration and --timeout: want 1ms to %s", longestDuration)
	case !slices.Contains(Transports(), o.Transport):
		return fmt.Errorf("--transport %q: want udp, tcp, quic, sctp or mixed", o.Transport)
	case !o.Prefix.IP().IsValid():
		return errors.New("--prefix: want an IPv4 or IPv6 prefix")
	case own && (o.ServerPID != 0 || o.Source.IsValid()):
		return errors.New("--server-pid and --source need --server")
	case !own && o.Secret == "":
		return errors.New("--server needs --key or --key-file")
	case !own && (o.State || o.ProfileDir != ""):
		return errors.New("--state and --profile are for the harness's own server, not for --server")
	case o.ServerPID < 0:
		return fmt.Errorf("--server-pid %d: want a process ID", o.ServerPID)
	case o.Source.IsValid() && (o.Source.Addr().IsUnspecified() || o.Source.Addr().Is4() != o.Server.Addr().Is4()):
		return errors.New("--source: want one address of this host, in the family of --server")
	}
	need := int64(o.ETRs) * int64(o.Hosts)
	switch {
	case s.Name == "roam" && need*int64(o.Subscribers) > mostFed:
		return fmt.Errorf("%d subscribers to %d hosts each are too many: want at most %d mappings in all", o.Subscribers, need, int64(mostFed))
	case s.Name == "all":
		need = max(need*int64(max(o.Scale, 2)), int64(o.Sessions))
	case s.Name == "resolve" && o.Storm:
		need *= 2
	}
	if room := min(int64(1)<<min(hostBits(o.Prefix), 62), mostHosts); need > room {
		return fmt.Errorf("%s needs %d addresses, and --prefix %s gives %d", s.Name, need, o.Prefix, room)
	}
	return nil
}
