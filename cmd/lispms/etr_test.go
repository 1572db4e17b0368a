package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func TestETRWrongUsage(t *testing.T) {
	const base = "etr --server 127.0.0.1:1 --key k --rloc 192.0.2.7 "
	for line, want := range map[string]string{
		"etr --key k --rloc 192.0.2.7":            "server",
		"etr --server 127.0.0.1 --rloc 192.0.2.7": "key-file",
		base + "10.0.0.300":                       "10.0.0.300",
		base + "--transport dccp":                 "want tcp, quic, sctp or udp",
		base + "--transport quic":                 "--quic-insecure",
		base + "--quic-insecure":                  "transport quic",
		base + "--algorithm md5":                  "hmac-sha-1",
		base + "--rloc 192.0.2.8/24":              "PRIORITY",
		base + "--xtr-id 12":                      "32 hex digits",
		base + "--ttl 10s":                        "minutes",
		base + "--period 0":                       "more than zero",
	} {
		ctx, cancel := context.WithCancel(t.Context())
		cancel() // A line that is wrongly taken must not run on.
		var stderr strings.Builder
		if status := run(ctx, strings.Fields(line), strings.NewReader(""), io.Discard, &stderr); status != exitUsage || !strings.Contains(stderr.String(), want) {
			t.Errorf("%q: status %d, %q", line, status, stderr.String())
		}
	}
}

func TestETRObeysStandardInput(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	s, err := server.New(server.Config{
		Listen: server.Listen{UDP: []string{"127.0.0.1:0"}, TCP: []string{"127.0.0.1:0"}},
		Sites: []server.Site{{Name: "campus", Keys: []server.Key{{Secret: "s3cret"}}, Prefixes: []server.SitePrefix{
			{Prefix: wire.MustParseEID("10.0.0.0/8"), MoreSpecifics: true}, {Prefix: wire.MustParseEID("any-name"), MoreSpecifics: true},
		}}},
	})
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error, 1)
	go func() { served <- s.Run(ctx) }()
	select {
	case <-s.Ready():
	case err := <-served:
		t.Fatal(err)
	}
	input := "# comment\n\nadd 10.0.0.2 192.0.2.9/2/50\r\nadd nonsense\n" + strings.Repeat("x", 40_000) + "\ndel 10.0.0.9\nADD name:\"a b\"\nadd 172.16.0.1"
	stdout, output := io.Pipe()
	var stderr strings.Builder
	status := make(chan int, 1)
	go func() {
		args := []string{"etr", "--server", s.Addrs().UDP[0].String(), "--key", "s3cret", "--rloc", "192.0.2.7", "--json", "10.0.0.1"}
		status <- run(ctx, args, strings.NewReader(input), output, &stderr)
		output.Close()
	}()
	want := map[string]bool{
		"session-up  0": true, "registered 10.0.0.1/32 0": true, "registered 10.0.0.2/32 0": true,
		`registered name:"a b" 0`: true, "rejected 172.16.0.1/32 1": true,
	}
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		var e struct {
			Event, EID string
			Reason     int
		}
		if err := json.Unmarshal(lines.Bytes(), &e); err != nil {
			t.Errorf("%q: %v", lines.Text(), err)
		}
		if delete(want, fmt.Sprintf("%s %s %d", e.Event, e.EID, e.Reason)); len(want) == 0 {
			cancel()
		}
	}
	if got := <-status; got != 0 || len(want) > 0 || <-served != nil {
		t.Fatalf("status %d, missing %v", got, want)
	}
	if log := stderr.String(); strings.Count(log, "ignored a line") != 3 || strings.Contains(log, "s3cret") {
		t.Fatal(log)
	}
}

func TestETRReloadsOnlyDifferences(t *testing.T) {
	flags := &etrFlags{hosts: filepath.Join(t.TempDir(), "hosts.csv"), config: xtr.ETRConfig{
		Servers: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:1")}, Key: xtr.Key{Secret: "k"},
		RLOCs: []xtr.RLOC{{Addr: netip.MustParseAddr("192.0.2.7")}},
	}}
	etr, err := xtr.NewETR(flags.config)
	if err != nil {
		t.Fatal(err)
	}
	d := &etrDatabase{etr: etr, flags: flags, named: []wire.EID{wire.MustParseEID("10.0.0.5")}}
	for _, step := range []struct {
		rows                 string
		added, removed, held int
		broken               bool
	}{
		{rows: "10.0.0.3,\n10.0.0.5,\n10.0.0.1,192.0.2.8 192.0.2.9\n10.0.0.2,", added: 4, held: 4},
		{rows: "10.0.0.1,\nnonsense,", held: 4, broken: true},
		{rows: "10.0.0.4,\n10.0.0.2,192.0.2.8\n10.0.0.1,192.0.2.9 192.0.2.8", added: 2, removed: 1, held: 4},
		{rows: "", removed: 3, held: 1},
	} {
		if err := os.WriteFile(flags.hosts, []byte("eid,rloc\n"+step.rows), 0o600); err != nil {
			t.Fatal(err)
		}
		added, removed, err := d.reload()
		if held := etr.Status().Servers[0].Pending; added != step.added || removed != step.removed || held != step.held || (err != nil) != step.broken {
			t.Errorf("%q: added %d, removed %d, holds %d, %v", step.rows, added, removed, held, err)
		}
	}
}

func TestETRPrintsFewLinesUnlessAsked(t *testing.T) {
	for flags, want := range map[*etrFlags]int{{}: etrLinesPerWhile, {verbose: true}: 100, {json: true}: 100} {
		var out strings.Builder
		output := newETROutput(&out, zerolog.Nop(), flags)
		for range 100 {
			output.event(xtr.ETREvent{Kind: xtr.ETRRegistered, EID: wire.MustParseEID("10.0.0.1")})
		}
		if got := strings.Count(out.String(), "\n"); got != want {
			t.Errorf("%d lines, want %d", got, want)
		}
	}
}
