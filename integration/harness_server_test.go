package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

const (
	siteSecret   = "s3cret"
	pubsubSecret = "pub5ub"
)

// defaults are the top-level keys of a test's configuration, unless it sets them.
var defaults = []string{
	"listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0}",
	"admin: {listen: 127.0.0.1:0}",
	"state: {dir: off}",
	"pubsub: {key: {id: 0, secret: " + pubsubSecret + "}}",
	`sites:
  - name: campus
    keys: [{id: 0, secret: ` + siteSecret + `}]
    prefixes:
      - {prefix: 10.0.0.0/8, more-specifics: true}
      - {prefix: "2001:db8::/32", instance: 4099, more-specifics: true}
      - {prefix: any-mac, instance: 8188}`,
}

func withDefaults(config string) string {
	for _, section := range defaults {
		if key, _, _ := strings.Cut(section, ":"); !strings.Contains("\n"+config, "\n"+key+":") {
			config += "\n" + section
		}
	}
	return config + "\n"
}

// mapServer is a running `lispms serve`, with the first address of each kind.
type mapServer struct {
	*process
	config                      string // the file's path
	udp, tcp, quic, sctp, admin netip.AddrPort

	// dialHTTP, if set, reaches a server in another network namespace.
	dialHTTP func(ctx context.Context, network, address string) (net.Conn, error)
}

// serve starts a server on this host and waits until it is ready.
func serve(t testing.TB, config string) *mapServer {
	t.Helper()
	return serveWith(t, exec.Command, config)
}

func serveWith(t testing.TB, launch launcher, config string) *mapServer {
	t.Helper()
	path := writeFile(t, filepath.Join(t.TempDir(), "lispms.yaml"), withDefaults(config))
	s := &mapServer{process: startCommand(t, launch(binary, "serve", "--config", path)), config: path}
	var ready struct {
		UDP, TCP, QUIC, SCTP []netip.AddrPort
		Admin                netip.AddrPort
	}
	if err := json.Unmarshal([]byte(s.waitFor(`"message":"ready"`)), &ready); err != nil {
		t.Fatal(err)
	}
	first := func(addrs []netip.AddrPort) netip.AddrPort { return append(addrs, netip.AddrPort{})[0] }
	s.udp, s.tcp, s.quic, s.sctp, s.admin = first(ready.UDP), first(ready.TCP), first(ready.QUIC), first(ready.SCTP), ready.Admin
	return s
}

// reload replaces the configuration file and sends SIGHUP.
func (s *mapServer) reload(config string) {
	writeFile(s.t, s.config, withDefaults(config))
	s.signal(syscall.SIGHUP)
}

// etr starts `lispms etr` against the server, with the site's key.
func (s *mapServer) etr(rloc string, args ...string) *process {
	s.t.Helper()
	return start(s.t, append([]string{"etr", "--json", "--server", s.udp.String(), "--key", siteSecret, "--rloc", rloc}, args...)...)
}

// get returns the body of a page of the HTTP interface, which must answer 200.
func (s *mapServer) get(path string) string {
	s.t.Helper()
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true, DialContext: s.dialHTTP}}
	response, err := client.Get("http://" + s.admin.String() + path)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		s.t.Fatalf("GET %s: %s, %v: %s", path, response.Status, err, body)
	}
	return string(body)
}

// metric sums the samples whose name and labels contain every part.
func (s *mapServer) metric(parts ...string) (sum float64) {
	s.t.Helper()
	var page output
	_, _ = io.WriteString(&page, s.get("/metrics"))
	found := false
	for _, line := range page.lines(parts...) {
		if value, err := strconv.ParseFloat(line[strings.LastIndexByte(line, ' ')+1:], 64); err == nil && line[0] != '#' {
			sum, found = sum+value, true
		}
	}
	if !found {
		s.t.Fatalf("no metric has %q", parts)
	}
	return sum
}

// waitForMetric waits until metric(parts...) is at least want.
func (s *mapServer) waitForMetric(want float64, parts ...string) {
	s.t.Helper()
	eventually(s.t, func() error {
		if got := s.metric(parts...); got < want {
			return fmt.Errorf("metric %q is %v, want at least %v", parts, got, want)
		}
		return nil
	})
}

// total returns the size of a listing under /api/v1/.
func (s *mapServer) total(listing string) int {
	s.t.Helper()
	var page struct{ Total int }
	if err := json.Unmarshal([]byte(s.get("/api/v1/"+listing)), &page); err != nil {
		s.t.Fatal(err)
	}
	return page.Total
}

func (s *mapServer) waitForTotal(listing string, want int) {
	s.t.Helper()
	eventually(s.t, func() error {
		if got := s.total(listing); got != want {
			return fmt.Errorf("%s has %d items, want %d", listing, got, want)
		}
		return nil
	})
}
