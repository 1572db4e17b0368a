package integration

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// openHTTP sends text to the HTTP interface, and leaves the connection open.
func (s *mapServer) openHTTP(text string) net.Conn {
	s.t.Helper()
	conn, err := net.DialTimeout("tcp", s.admin.String(), patience)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	if _, err := io.WriteString(conn, text); err != nil {
		s.t.Fatal(err)
	}
	return conn
}

func httpRequest(line string, headers ...string) string {
	return strings.Join(append([]string{line + " HTTP/1.1", "Host: localhost"}, headers...), "\r\n") + "\r\n\r\n"
}

func (s *mapServer) wantHTTPStatus(want int, request string) {
	s.t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(s.openHTTP(request)), nil) //nolint:bodyclose // Closing would wait for the end of a stream.
	if err != nil || response.StatusCode != want {
		s.t.Fatalf("%.60q: got %v, %v; want status %d", request, response, err, want)
	}
}

func TestLimitsOfHTTPRequests(t *testing.T) {
	s := serveLimited(t, "")
	s.wantHTTPStatus(http.StatusRequestHeaderFieldsTooLarge, httpRequest("GET /healthz", "Padding: "+strings.Repeat("x", 21<<10)))
	s.wantHTTPStatus(http.StatusRequestEntityTooLarge, httpRequest("POST /api/v1/reload", "Content-Length: 1099511627776"))
	s.wantCounted(1, "admin_denied_total", "body")
	s.openHTTP("").Close()
	s.wantCounted(1, "admin_denied_total", "headers")

	r := s.router(1).connect()
	r.discard()
	r.write(r.registrations(0, 10_001))
	eventually(t, s.equals(10_001, "prefixes"))
	if got := strings.Count(s.get("/api/v1/registrations?limit=1000000"), `"eid"`); got != 10_000 {
		t.Errorf("a page has %d items", got)
	}

	for range 64 {
		s.wantHTTPStatus(http.StatusOK, httpRequest("GET /api/v1/events"))
	}
	s.wantHTTPStatus(http.StatusTooManyRequests, httpRequest("GET /api/v1/events"))
	s.wantCounted(1, "admin_denied_total", "followers")
	s.wantCounted(1, "admin_denied_total", "headers") // Requests that were served are not among them.
}

func TestLimitHTTPConnections(t *testing.T) {
	s := serveLimited(t, "")
	scraper := s.openHTTP("")
	answers := bufio.NewReader(scraper)
	waitUntilDelayed := func(want int) {
		t.Helper()
		eventually(t, func() error {
			_, _ = io.WriteString(scraper, httpRequest("GET /metrics"))
			response, err := http.ReadResponse(answers, nil)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			page, _ := io.ReadAll(response.Body)
			if line := fmt.Sprintf("lispms_admin_connections_delayed_total %d\n", want); !strings.Contains(string(page), line) {
				return fmt.Errorf("the metrics lack %q", line)
			}
			return nil
		})
	}
	last := s.openHTTP("")
	for range 254 {
		s.wantHTTPStatus(http.StatusOK, httpRequest("GET /healthz"))
	}
	waitUntilDelayed(0)

	waiting := s.openHTTP(httpRequest("GET /healthz"))
	waitUntilDelayed(1)
	_ = waiting.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
	if _, err := waiting.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("connection 257: %v, want it to wait", err)
	}
	last.Close()
	_ = waiting.SetReadDeadline(time.Now().Add(patience))
	if _, err := waiting.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}

	// One that waits does not keep the server from stopping.
	s.openHTTP("")
	waitUntilDelayed(2)
	s.stop()
}

func TestLimitsOfFiles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	huge := writeFile(t, filepath.Join(dir, "huge"), "")
	if err := os.Truncate(huge, 2<<30); err != nil {
		t.Fatal(err)
	}
	check := func(name, config string) []string {
		return []string{"check", "--config", writeFile(t, filepath.Join(dir, name), withDefaults(config))}
	}
	anchors := "sites: [&s {name: a, keys: [{secret: x}], prefixes: [&p 10.0.0.0/8" + strings.Repeat(", *p", 1500) + "]}" + strings.Repeat(", *s", 1500) + "]"
	for _, c := range []struct {
		words string
		args  []string
	}{
		{"limit of 8388608 bytes", []string{"check", "--config", huge}},
		{"limit of 8388608 bytes", []string{"check", "--config", "/dev/zero"}},
		{"limit of 8388608 bytes", []string{"import", huge}},
		{"limit of 65536 bytes", check("secret.yaml", "pubsub: {key: {secret-file: huge}}")},
		{"limit of 4194304 bytes", check("pem.yaml", "quic: {certificate: huge, key: huge}")},
		{"more than 1000000 values", check("anchors.yaml", anchors)},
		{"limit of 1073741824 bytes", []string{"etr", "--server", "127.0.0.1:9", "--key", siteSecret, "--rloc", "192.0.2.1", "--hosts", huge}},
	} {
		p, limit := start(t, c.args...), memoryCap(256*mebibyte)
		peak := p.peakUntilExit(limit)
		if p.wait() == 0 || peak > limit || !strings.Contains(p.stderr.String(), c.words) {
			t.Errorf("%v: status %d at %d MiB, want a refusal with %q", c.args, p.wait(), peak/mebibyte, c.words)
		}
	}
}
