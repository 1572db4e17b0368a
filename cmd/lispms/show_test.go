package main

import (
	"bufio"
	"context"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/server"
)

// operator types commands for one server.
type operator struct {
	*admintest.Fabric
	t *testing.T
}

func newOperator(t *testing.T, config server.Config) operator {
	return operator{admintest.Start(t, config), t}
}

func (o operator) args(line string) []string {
	return append(strings.Fields(line), "--admin", o.Admin.String())
}

// sees runs a line once. Runs of spaces in its output count as one.
func (o operator) sees(line string, wantStatus int, patterns ...string) (stdout string) {
	o.t.Helper()
	status, stdout, stderr := runLine(o.t, o.args(line)...)
	shown := regexp.MustCompile(" +").ReplaceAllString(stdout+stderr, " ")
	for _, pattern := range patterns {
		if status != wantStatus || !regexp.MustCompile(pattern).MatchString(shown) || strings.Contains(shown, admintest.Secret) || strings.Contains(shown, "\x1b") {
			o.t.Errorf("%s: want status %d and %q, got %d and\n%s", line, wantStatus, pattern, status, shown)
		}
	}
	return stdout
}

func (o operator) awaits(line, text string) {
	o.t.Helper()
	admintest.Eventually(o.t, fmt.Sprintf("%q from %s", text, line), func() bool {
		_, stdout, _ := runLine(o.t, o.args(line)...)
		return strings.Contains(stdout, text)
	})
}

func TestShowAndExplain(t *testing.T) {
	config := admintest.Config()
	config.Sites[1].Name = "lab\u202e"
	o := newOperator(t, config)
	o.ETR(1, "10.1.0.1", "10.1.0.2", "[7]10.1.0.1")
	o.ETR(2, "10.1.0.2")
	o.Register(3, 0, "wrong", "172.16.0.0/24", "192.0.2.3")
	o.Subscribe(9, "10.0.0.0/8")
	o.awaits("show refusals", "wrong key")
	o.awaits("show subscriptions", "current")

	o.sees("show sessions", 0, `ID PEER XTR-ID TRANSPORT UP IN/OUT PREFIXES BACKLOG RTT\n`, `\n2 127.0.0.1:\d+ 0+2 tcp \d+s \d+/\d+ 1 `)
	o.sees("show sites", 0, `campus 3 3 -\n`, `lab\\u202e 1 0 wrong_key 1\n`)
	o.sees("show registrations", 0, `campus 0 10.1.0.1/32 192.0.2.1 127.0.0.1 tcp \d+s\n`, `- 0 203.0.113.0/24 192.0.2.254 - static -\n`)
	o.sees("show registrations --instance 7", 0, `SINCE\ncampus 7 10.1.0.1/32 .*\n$`)
	o.sees("show registrations --limit 1", 0, `1 of 4 shown`)
	o.sees("show subscriptions", 0, `0+9 127.0.0.1 0 10.0.0.0/8 current 0 - \d+s \d+s\n`)
	o.sees("show history --eid 10.1.0.2", 0, `registered 10.1.0.2/32 - 192.0.2.1 .*\n.* moved 10.1.0.2/32 192.0.2.1 192.0.2.2 127.0.0.1 campus\n`)
	o.sees("explain 10.1.0.2", 0, `^10.1.0.2/32 is at 192.0.2.2.\n`, `\nSubscriptions:\n`, `\nHistory:\n`)
	o.sees("explain 172.16.0.0/24", 0, `site "lab\\u202e"`, `Refused .* wrong key`)
	o.sees("explain 10.1.0.1 --json", 0, `^\{"query":"10.1.0.1",.*\}\n$`)
	o.sees("explain nonsense", exitUsage, `want an EID`)
	o.sees("show registrations --prefix 10.1.0.1/8", exitUsage, `the prefix is 10.0.0.0/8`)

	o.Stop()
	o.sees("show sites", exitFailure, `check that the server runs`)
}

func TestShowJoinsPagesIntoOneJSONListing(t *testing.T) {
	o := newOperator(t, admintest.Config())
	hosts := make([]string, admin.MaxLimit+1)
	for i := range hosts {
		hosts[i] = fmt.Sprintf("10.1.%d.%d", i>>8, i&255)
	}
	o.ETR(1, hosts...)
	for line, want := range map[string]int{
		"show registrations --site campus": len(hosts), "show registrations --site lab": 0, "show history --limit 0 --site campus": len(hosts), "show sessions": 1,
	} {
		var got admin.Listing[json.RawMessage]
		if err := json.Unmarshal([]byte(o.sees(line+" --json", 0)), &got); err != nil || got.Items == nil || len(got.Items) != want || got.Total != want {
			t.Errorf("%s: %d items of %d, %v", line, len(got.Items), got.Total, err)
		}
	}
}

func TestShowHistoryFollows(t *testing.T) {
	o := newOperator(t, admintest.Config())
	o.ETR(1, "10.1.0.1")
	follow := func(ctx context.Context, line string) (expect func(string), status chan int) {
		reader, writer := io.Pipe()
		t.Cleanup(func() { reader.Close() })
		lines, status := bufio.NewScanner(reader), make(chan int, 1)
		go func() {
			status <- run(ctx, o.args(line), nil, writer, io.Discard)
			writer.Close()
		}()
		return func(text string) {
			t.Helper()
			if !lines.Scan() || !strings.Contains(lines.Text(), text) {
				t.Fatalf("%s: got %q, want %q", line, lines.Text(), text)
			}
		}, status
	}
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	expectText, interrupted := follow(ctx, "show history --follow --site campus --kind registered,moved")
	expectJSON, cutOff := follow(t.Context(), "show history --follow --site campus --kind registered,moved --json")
	expectText("EVENT")
	expectText("registered")
	expectJSON(`"kind":"registered"`)
	o.ETR(2, "10.1.0.1")
	expectText("moved")
	expectJSON(`"kind":"moved"`)
	if interrupt(); <-interrupted != 0 {
		t.Error("an interrupt is no failure")
	}
	if o.Stop(); <-cutOff != exitFailure {
		t.Error("the server's end is a failure")
	}
}

func TestClearAndRefresh(t *testing.T) {
	o := newOperator(t, admintest.Config())
	o.ETR(1, "10.1.0.1", "10.1.0.2")
	o.sees("clear registration", exitUsage, `say which registration`)
	o.sees("clear registration 203.0.113.0/24", exitFailure, `no registration .* matches`)
	o.sees("clear registration 10.1.0.1", 0, `^Cleared 1 registration\.`)
	o.sees("explain 10.1.0.1", 0, `is not registered`, `last at 192.0.2.1: revoked`, `an operator cleared`)
	o.sees("refresh --rejected", 0, `on 1 session\.`)
	o.awaits("show registrations", "10.1.0.1/32")
	o.sees("refresh --etr 127.0.0.9", exitFailure, `no live session`)
	o.sees("refresh --family ipx", exitUsage, `ipv4, ipv6`)

	o.sees("clear session 7", exitFailure, `no live session`)
	o.sees("clear session "+admintest.ID(1).String()+" --json", 0, `^\{"cleared":1\}\n$`)
	o.awaits("show sessions", "Recently closed")
	o.sees("show sessions --closed", 0, `\n1 127.0.0.1:\d+ 0+1 tcp .* cleared by an operator\n`)
}

func TestReloadReportsTheResult(t *testing.T) {
	newOperator(t, admintest.Config()).sees("reload", exitFailure, `no configuration to read again`)

	var reloads atomic.Int32
	config := admintest.Config()
	config.Source = func() (server.Config, error) {
		next := admintest.Config()
		switch next.Sites = next.Sites[:1]; reloads.Add(1) {
		case 1:
			return next, errors.New("lispms.yaml:3: one\nlispms.yaml:4: two")
		case 2:
			next.Admin.Pprof = true
		}
		return next, nil
	}
	o := newOperator(t, config)
	o.sees("reload", exitFailure, `lispms.yaml:3: one\n.*lispms.yaml:4: two\n.*configuration stays`)
	o.sees("reload", exitFailure, `admin.pprof needs a restart`)
	o.sees("show sites", 0, `\nlab `)
	o.sees("reload", 0, `^Configuration reloaded: 1 site\.`)
}

func TestAdminTokenAndTLS(t *testing.T) {
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	lender := httptest.NewTLSServer(nil) // of a certificate for 127.0.0.1
	lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	config := admintest.Config()
	config.Admin.Token = admintest.Secret
	config.Admin.Certificate = write("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}))
	config.Admin.Key = write("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	o := newOperator(t, config)
	secure := "show sites --admin-ca " + config.Admin.Certificate

	t.Setenv(tokenVariable, "")
	o.sees("show sites", exitFailure, `HTTP request to an HTTPS server`)
	o.sees(secure, exitFailure, `--token-file or \$LISPMS_TOKEN`)
	o.sees(secure+" --token-file "+write("token", []byte("\ufeff"+admintest.Secret+"\r\n")), 0, `campus`)
	t.Setenv(tokenVariable, admintest.Secret+"\n"+admintest.Secret)
	o.sees(secure, exitFailure, `must hold only the token`)
	t.Setenv(tokenVariable, admintest.Secret)
	o.sees(secure, 0, `campus`)
	if status, _, stderr := runLine(t, "show", "sites", "--admin", "https://"+o.Admin.String()); status != exitFailure || !strings.Contains(stderr, "certificate") {
		t.Errorf("an unknown certificate: %d, %s", status, stderr)
	}
}
