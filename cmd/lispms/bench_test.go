package main

import (
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/bench"
)

func TestBenchRefusesWrongUsage(t *testing.T) {
	for line, want := range map[string]string{
		"":                                     "Usage:",
		"rome":                                 `did you mean "roam"`,
		"register --etrs 0":                    "--etrs 0: want 1 to",
		"roam --etrs 1":                        "--etrs 1: want 2 to",
		"register --transport dccp":            "want udp, tcp, quic, sctp or mixed",
		"register --algorithm md5":             "want hmac-sha-1",
		"register --prefix any-mac":            "want an IPv4 or IPv6 prefix",
		"resolve --prefix 10.0.0.0/15":         "needs 200000 addresses",
		"register --rate 5":                    "unknown flag",
		"echo --duration 0s":                   "--duration",
		"register --source nowhere":            "want an IP address",
		"register --server-pid 1":              "need --server",
		"roam --subscribers 9999 --hosts 9999": "too many",
	} {
		if status, stdout, stderr := runLine(t, strings.Fields("bench "+line)...); status != exitUsage || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%q: status %d, stdout %q, stderr %q", line, status, stdout, stderr)
		}
	}
}

func TestBenchReportsASilentServerAndFails(t *testing.T) {
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	page := filepath.Join(t.TempDir(), "report.html")
	status, stdout, stderr := runLine(t, "bench", "register", "--server", silent.LocalAddr().String(), "--key", "s3cret",
		"--transport", "udp", "--etrs", "2", "--hosts", "3", "--timeout", "50ms", "--json", "--html", page)
	var report bench.Report
	if err := json.Unmarshal([]byte(stdout), &report); err != nil || status != exitFailure || report.Tally.Missing != 6 || !strings.Contains(stderr, "check the address, the key") {
		t.Errorf("status %d, %v:\n%s%s", status, err, stdout, stderr)
	}
	if html, _ := os.ReadFile(page); !strings.Contains(string(html), "Failed: 0 wrong and 6 missing") || strings.Contains(string(html)+stdout+stderr, "s3cret") {
		t.Errorf("the page: %s", html)
	}
}
