package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

func TestMain(m *testing.M) {
	if os.Args[len(os.Args)-1] != "child" {
		goleak.VerifyTestMain(m)
	} else if err := Child(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// small returns a scenario with options that take a moment.
func small(name string) (Scenario, Options) {
	all := Scenarios()
	s := all[slices.IndexFunc(all, func(s Scenario) bool { return s.Name == name })]
	o := s.Defaults
	o.ETRs, o.Hosts, o.Sessions, o.Scale, o.Subscribers = 4, 60, 20, 2, 3
	o.Rate, o.Duration, o.Timeout, o.Child = 500, 20*time.Millisecond, 20*time.Second, []string{os.Args[0], "child"}
	return s, o
}

func mustRun(t *testing.T, s Scenario, o Options) *Report {
	t.Helper()
	report, err := s.Run(t.Context(), o)
	if err != nil || report.Tally.Right == 0 {
		t.Fatalf("%s: %v; %s", s.Name, err, report.Tally)
	}
	return report
}

func valueOf(r *Report, phase, name string) float64 {
	if i := slices.IndexFunc(r.Figures, func(f Figure) bool { return f.Phase == phase && f.Name == name }); i >= 0 {
		return r.Figures[i].Value
	}
	return -1
}

func latencyOf(r *Report, phase, name string) Latency {
	if i := slices.IndexFunc(r.Latencies, func(l Latency) bool { return l.Phase == phase && l.Name == name }); i >= 0 {
		return r.Latencies[i]
	}
	return Latency{}
}

func TestAllMeasuresEveryTarget(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("CPU time is too coarse here for so short a run")
	}
	s, o := small("all")
	o.Secret = "s3cret"
	report := mustRun(t, s, o)
	for _, target := range report.Targets {
		// So few hosts may fit in memory that the server already had.
		if target.Verdict == "unmeasured" && target.Name != "scale_memory" {
			t.Errorf("%s is unmeasured", target.Name)
		}
	}
	// Twenty ETRs send a Map-Register of 100 bytes a minute, and get as much back.
	if packets, bytes := valueOf(report, "idle-udp", "packets"), valueOf(report, "idle-udp", "bytes"); packets != 40 || bytes != 40*128 {
		t.Errorf("periodic UDP takes %v packets and %v bytes", packets, bytes)
	}
	if valueOf(report, "idle-sessions", "packets") < 0 {
		t.Error("the sessions' packets were not counted")
	}
	var page strings.Builder
	text, err := json.Marshal(report)
	if err != nil || report.WriteHTML(&page) != nil || strings.Count(page.String(), "<svg") != 2 || strings.Contains(page.String(), "NaN") {
		t.Errorf("JSON: %v; page: %s", err, &page)
	}
	if strings.Contains(page.String()+string(text), o.Secret) {
		t.Error("a report shows the secret")
	}
}

func TestEveryMoveIsTimed(t *testing.T) {
	for _, kind := range []string{"udp", "quic", "mixed"} {
		t.Run(kind, func(t *testing.T) { timeMoves(t, kind) })
	}
}

func TestEveryMoveIsTimedOverSCTP(t *testing.T) {
	if err := transport.Check(transport.SCTP, transport.Options{}); err != nil {
		t.Skipf("`make test-sctp` runs this in a guest: %v", err)
	}
	timeMoves(t, "sctp")
}

func timeMoves(t *testing.T, kind string) {
	s, o := small("roam")
	o.Transport, o.Hosts, o.Prefix = kind, 2, wire.MustParseEID("[7]2001:db8::/48") // Some hosts move twice.
	report := mustRun(t, s, o)
	for name, want := range map[string]int64{"subscriber": 30, "last_subscriber": 10, "old_etr": 10} {
		if got := latencyOf(report, "roam", name).Count; got != want {
			t.Errorf("%s: %d times, want %d", name, got, want)
		}
	}
}

func TestFanoutLeavesProfilesAndNoState(t *testing.T) {
	s, o := small("fanout")
	o.ProfileDir, o.State = t.TempDir(), true
	temporary := t.TempDir()
	t.Setenv("TMPDIR", temporary)
	if got := latencyOf(mustRun(t, s, o), "fanout", "subscriber").Count; got != 30 {
		t.Errorf("%d publications, want 30", got)
	}
	if info, err := os.Stat(filepath.Join(o.ProfileDir, "fanout.pprof")); err != nil || info.Size() == 0 {
		t.Errorf("no profile: %v", err)
	}
	if left, _ := os.ReadDir(temporary); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestAnInterruptEndsTheRun(t *testing.T) {
	s, o := small("echo")
	ctx, cancel := context.WithCancel(t.Context())
	o.Duration = longestDuration
	defer time.AfterFunc(100*time.Millisecond, cancel).Stop()
	if report, err := s.Run(ctx, o); err == nil || report.Error != "interrupted" {
		t.Errorf("got %v", err)
	}
}

func TestTargetsAreRatiosWithAVerdict(t *testing.T) {
	r := Report{
		Figures: []Figure{{"echo", "server_cpu", 2, ""}, {"register", "server_cpu", 1.5, ""}, {"register", "server_memory", 251, ""}},
		Latencies: []Latency{
			{Phase: "echo", Name: "reply", P99: 30}, {Phase: "echo", Name: latenessName, P99: 2}, {Phase: "roam", Name: "subscriber", P99: 330},
			{Phase: "resolve", Name: "reply", P99: 5000}, {Phase: "resolve", Name: latenessName, P99: 4000}, {Phase: "storm", Name: "reply", P99: 5000},
		},
	}
	want := map[string]string{"registration_cpu": "0.75 met", "host_memory": "251 missed", "move_latency": "11 missed", "storm_latency": "1 disturbed"}
	for _, target := range r.targets() {
		if got := fmt.Sprint(target.Value, " ", target.Verdict); got != want[target.Name] && (want[target.Name] != "" || got != "0 unmeasured") {
			t.Errorf("%s: %s", target.Name, got)
		}
	}
}

func TestThePageShowsTextAsText(t *testing.T) {
	const hostile = `<script>alert("x")</script>`
	r := Report{Error: hostile, Machine: Machine{CPU: hostile}, Figures: []Figure{{Phase: hostile}}, loads: []curve{{hostile, []point{{}, {1, 100}}}}}
	var page strings.Builder
	if err := r.WriteHTML(&page); err != nil || strings.Contains(page.String(), "<script") || strings.Count(page.String(), "&lt;script&gt;") != 5 {
		t.Errorf("%v: %s", err, &page)
	}
}

func TestNumbers(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 7: "7", 0.01234: "0.0123", 2.345678: "2.35", 123.4: "123", -123456.7: "-123,457", 1e7: "10,000,000"} {
		if got := number(value); got != want {
			t.Errorf("%v: got %s, want %s", value, got, want)
		}
	}
}
