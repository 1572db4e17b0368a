package admin_test

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/server"
)

type access struct {
	want      int
	operation string
	headers   []string
}

func (r rig) allows(cases []access) {
	r.t.Helper()
	for _, c := range cases {
		if status, body := r.do(c.operation, c.headers...); status != c.want {
			r.t.Errorf("%s %q: got %d %.100s, want %d", c.operation, c.headers, status, body, c.want)
		}
	}
}

func TestOtherOriginsCanNeitherReadNorChange(t *testing.T) {
	t.Parallel()
	r := start(t, admintest.Config())
	const read, change = "GET /api/v1/sites", "POST /api/v1/refresh"
	r.allows([]access{
		{200, read, nil},
		{200, change, nil},
		{200, read, []string{"Host", "localhost:9"}},
		{200, read, []string{"Host", "[::1]"}},
		{200, change, []string{"Origin", r.url(""), "Sec-Fetch-Site", "same-origin"}},
		{200, "GET /", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Mode", "navigate"}},
		{403, read, []string{"Host", "rebound.example"}},
		{403, "GET /metrics", []string{"Host", "127.0.0.1.example:4380"}},
		{403, change, []string{"Host", "rebound.example", "Origin", "http://rebound.example"}},
		{403, read, []string{"Origin", "http://other.example"}},
		{403, change, []string{"Origin", "null"}},
		{403, change, []string{"Origin", "http://127.0.0.1:1"}},
		{403, read, []string{"Sec-Fetch-Site", "same-site"}},
		{403, read, []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Mode", "navigate"}},
		{405, "GET /api/v1/refresh", nil},
		{404, "GET /debug/pprof/heap", nil},
		{404, "GET /page/tsconfig.json", nil},
	})
	if got := r.open(read, "Padding", strings.Repeat("x", 32<<10)).StatusCode; got != http.StatusRequestHeaderFieldsTooLarge {
		t.Errorf("an oversized header: got %d", got)
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Post(r.url("/api/v1/refresh"), "application/json", strings.NewReader(`{"etr": "192.0.2.1"}`))
	if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("a body that would have been ignored: %v, %v", response, err)
	}
	if _, metrics := r.do("GET /metrics"); !strings.Contains(metrics, `lispms_admin_denied_total{reason="host"} 3`) {
		t.Error(metrics)
	}
}

func TestTokenGuardsAllButProbesAndFiles(t *testing.T) {
	t.Parallel()
	config := admintest.Config()
	config.Admin.Token, config.Admin.Pprof = admintest.Secret, true
	const bearer = "Bearer " + admintest.Secret
	cases := []access{
		{200, "GET /healthz", nil},
		{200, "GET /readyz", nil},
		{200, "GET /", nil},
		{200, "GET /api/v1/sites", []string{"Authorization", bearer, "Host", "ms.example"}},
		{403, "GET /api/v1/sites", []string{"Authorization", bearer, "Origin", "http://other.example"}},
		{401, "GET /api/v1/events", nil},
	}
	for _, operation := range []string{"GET /metrics", "GET /api/v1/sites", "POST /api/v1/refresh", "GET /debug/pprof/", "GET /debug/pprof/heap", "GET /debug/pprof/profile?seconds=1"} {
		cases = append(cases,
			access{401, operation, nil},
			access{401, operation, []string{"Authorization", bearer + "x"}},
			access{200, operation, []string{"Authorization", bearer}})
	}
	start(t, config).allows(cases)
}

func TestATakenPortSaysWhatToDo(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	config := admintest.Config()
	config.Admin.Listen = taken.Addr().String()
	s, err := server.New(config)
	if err == nil {
		err = s.Run(t.Context())
	}
	if err == nil || !strings.Contains(err.Error(), "set admin.listen to another port") {
		t.Errorf("got %v", err)
	}
}

func TestMetricsCountAndAreDocumented(t *testing.T) {
	t.Parallel()
	_, metrics := busy(t, admintest.Config()).do("GET /metrics")
	for _, want := range []string{
		"lispms_ready 1", "lispms_prefixes 7", "lispms_sessions 2", "lispms_subscriptions 1", `lispms_changes_total{kind="moved"} 1`,
		`lispms_records_refused_total{reason="wrong_key"} 1`, `lispms_drops_total{reason="receive_buffer_full"} 0`,
	} {
		if !strings.Contains(metrics, "\n"+want+"\n") {
			t.Errorf("no line %q", want)
		}
	}
	read := func(pattern string) (all string) {
		paths, _ := filepath.Glob(filepath.Join(testenv.Module(t), pattern))
		for _, path := range paths {
			text, _ := os.ReadFile(path)
			all += string(text)
		}
		return all
	}
	docs := read("docs/*.md")
	for _, name := range regexp.MustCompile(`# TYPE (lispms_\w+)`).FindAllStringSubmatch(metrics, -1) {
		if !strings.Contains(docs, "`"+name[1]) {
			t.Errorf("docs/ does not describe %s", name[1])
		}
	}
	selectors := regexp.MustCompile(`(lispms_\w+)(?:\{reason[!=~]+"(.*?)"\})?`).FindAllStringSubmatch(read("packaging/alerts.yaml"), -1)
	if len(selectors) == 0 {
		t.Error("found no alerts")
	}
	for _, selector := range selectors {
		for reason := range strings.SplitSeq(selector[2], "|") {
			series := selector[1] + " "
			if reason != "" {
				series = selector[1] + `{reason="` + reason + `"}`
			}
			if !strings.Contains(metrics, series) {
				t.Errorf("an alert needs %s", series)
			}
		}
	}
}

func runTool(t *testing.T, input, name string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, name), args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%s %s: %v\n%s", name, args, err, output)
	}
}

func TestPromtoolAcceptsMetricsAndRules(t *testing.T) {
	t.Parallel()
	config := admintest.Config()
	config.State.Dir = t.TempDir()
	_, metrics := start(t, config).do("GET /metrics")
	runTool(t, metrics, "promtool", "check", "metrics")
	runTool(t, "", "promtool", "check", "rules", "--lint-fatal", filepath.Join(testenv.Module(t), "packaging", "alerts.yaml"))
}
