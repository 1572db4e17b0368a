package integration

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"
)

func TestTheDemoShowsAMoveReachingASubscriber(t *testing.T) {
	t.Parallel()
	wantContains(t, succeed(t, "demo", "--duration", "1ms"),
		"status page at http://127.0.0.1:", "(TCP, ", "(UDP, ", "(QUIC, ", "registered 1000 hosts", "moved from edge-", "the subscriber heard", "in the right place")

	endless := start(t, "demo", "--duration", "0", "--json")
	endless.waitFor(`"event":"moved"`)
	endless.stop()
	if log := endless.stderr.String(); log != "" {
		t.Errorf("a healthy demo logs:\n%s", log)
	}
}

func TestAHostMovesAndComesBack(t *testing.T) {
	t.Parallel()
	for _, transports := range [][2]string{{"tcp", "tcp"}, {"tcp", "udp"}, {"udp", "tcp"}} {
		s := serve(t, "")
		watcher := start(t, "lig", "10.1.0.7", "--server", s.udp.String(), "--watch", "--key", pubsubSecret, "--json")
		watcher.waitFor(`"event":"negative"`)
		a := s.etr("192.0.2.1", "--transport", transports[0], "10.1.0.7", "10.1.0.8")
		watcher.waitFor(`"event":"added"`, "10.1.0.7/32", "192.0.2.1")

		b := s.etr("192.0.2.2", "--transport", transports[1])
		b.say("add 10.1.0.7")
		watcher.waitFor(`"event":"moved"`)
		a.waitFor(`"event":"moved"`, "192.0.2.2")
		wantContains(t, succeed(t, "lig", "10.1.0.7", "--server", s.udp.String()), "round trip", "10.1.0.7/32", "1440m", "192.0.2.2")

		a.say("add 10.1.0.7")
		b.waitFor(`"event":"moved"`, "192.0.2.1")
		b.say("del 10.1.0.7")
		a.say("del 10.1.0.7")
		watcher.waitFor(`"event":"removed"`, "10.1.0.7/32")
		if neighbours := watcher.lines("10.1.0.8"); len(neighbours) > 0 {
			t.Errorf("lig printed another host: %s", neighbours)
		}
		watcher.stop()
		s.waitForTotal("subscriptions", 0)
	}
}

func TestLigTellsATimeoutFromANegativeAnswer(t *testing.T) {
	t.Parallel()
	s := serve(t, "lisp-sec: {keys: [{id: 0, secret: itr}]}")
	var answer struct {
		Negative, Verified bool
		Mappings           []struct{ EID, Action string }
	}
	if err := json.Unmarshal([]byte(succeed(t, "lig", "10.1.0.7", "--server", s.udp.String(), "--json", "--lisp-sec", "--key", "itr")), &answer); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(answer); got != "{true true [{10.0.0.0/8 natively-forward}]}" {
		t.Errorf("got %s", got)
	}

	silent := s.router(1)
	_, stderr, status := run(t, "lig", "10.1.0.7", "--server", silent.addr().String(), "--tries", "2", "--timeout", "10ms")
	silent.receive()
	silent.receive()
	if wantContains(t, stderr, "no answer"); status != 1 {
		t.Errorf("exit status %d for a timeout", status)
	}
	for _, args := range [][]string{{"10.1.0"}, {"10.1.0.7", "--watch"}, {"10.1.0.7", "--tries", "0"}} {
		if _, _, status := run(t, append([]string{"lig", "--server", s.udp.String()}, args...)...); status != 2 {
			t.Errorf("%s: exit status %d", args, status)
		}
	}
	if _, stderr, status := run(t, "lig", "10.1.0.7", "--server", s.udp.String(), "--watch", "--key", "guess"); status != 1 || !strings.Contains(stderr, "key") {
		t.Errorf("a wrong key: exit status %d, %s", status, stderr)
	}
}

func TestLigWatchesUnderAnyAlgorithmUnlessItIsGivenOne(t *testing.T) {
	t.Parallel()
	algorithms := []string{"hmac-sha-1", "hmac-sha-256", "hmac-sha-256-hkdf"}
	for i, algorithm := range algorithms {
		s := serve(t, fmt.Sprintf("pubsub: {key: {secret: %s, algorithm: %s}}", pubsubSecret, algorithm))
		watch := []string{"lig", "10.1.0.7", "--server", s.udp.String(), "--watch", "--key", pubsubSecret, "--json"}
		watcher := start(t, watch...)
		watcher.waitFor(`"event":"negative"`)
		s.router(1).connect().register("10.1.0.7")
		watcher.waitFor(`"event":"added"`) // So the server took its acknowledgement.

		other := algorithms[(i+1)%len(algorithms)]
		if _, stderr, status := run(t, append(watch, "--algorithm", other)...); status != 1 || !strings.Contains(stderr, "algorithm") {
			t.Errorf("%s against %s: exit status %d, %s", other, algorithm, status, stderr)
		}
	}
}

func TestAnETRRegistersWithTwoServersAndOutlivesOne(t *testing.T) {
	t.Parallel()
	first, second := serve(t, ""), serve(t, "")
	etr := first.etr("192.0.2.1", "--server", second.udp.String(), "10.1.0.7")
	etr.waitForCount(2, `"event":"session-up"`)
	first.kill()
	etr.waitFor(`"event":"session-down"`)
	etr.say("add 10.1.0.8")
	second.router(9).waitForMapping("10.1.0.8", "192.0.2.1")

	first = serve(t, fmt.Sprintf("listen: {udp: %s, tcp: %s}", first.udp, first.tcp))
	etr.waitForCount(3, `"event":"session-up"`)
	first.waitForTotal("registrations", 2)
}

func TestTheHostsFileIsReadAsExcelSavesItAndAgainOnSIGHUP(t *testing.T) {
	t.Parallel()
	s := serve(t, "")
	save := func(text string) string {
		b := []byte{0xff, 0xfe}
		for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(text, "\n", "\r\n"))) {
			b = append(b, byte(unit), byte(unit>>8))
		}
		return writeFile(t, filepath.Join(filepath.Dir(s.config), "hosts.csv"), string(b))
	}
	etr := s.etr("192.0.2.1", "--hosts", save("Floor 3\nEID;Instance;RLOC\n10.1.0.7;;\n\n 0011.2233.4455 ;8188;192.0.2.9\n"))
	itr := s.router(9)
	itr.waitForMapping("[8188]00:11:22:33:44:55", "192.0.2.9")
	etr.waitFor(`"message":"totals"`, `"state":"session"`, `"registered":2`)

	save("eid\n10.1.0.7\n10.1.0.300\n")
	etr.signal(syscall.SIGHUP)
	etr.waitFor("nothing has changed", "hosts.csv:3")
	save("eid\n10.1.0.7\n10.1.0.8\n")
	etr.signal(syscall.SIGHUP)
	etr.waitFor(`"added":1`, `"removed":1`)
	itr.waitForMapping("10.1.0.8", "192.0.2.1")
	itr.waitForMapping("[8188]00:11:22:33:44:55", "negative")
}

func TestATakenPortSaysWhatToDo(t *testing.T) {
	t.Parallel()
	s := serve(t, "")
	for _, config := range []string{
		fmt.Sprintf("listen: {udp: %s, tcp: off}", s.udp),
		fmt.Sprintf("listen: {udp: 127.0.0.1:0, tcp: %s}", s.tcp),
		fmt.Sprintf("admin: {listen: %s}", s.admin),
	} {
		_, stderr, status := run(t, "serve", "--config", writeFile(t, filepath.Join(t.TempDir(), "lispms.yaml"), withDefaults(config)))
		if wantContains(t, stderr, "in use", "another"); status != 1 {
			t.Errorf("%s: exit status %d", config, status)
		}
	}
}

func TestCheckAndImport(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cisco := writeFile(t, filepath.Join(dir, "ios.txt"), "router lisp\n site campus\n  authentication-key 0012345\n"+
		"  eid-record instance-id 4099 10.0.0.0/8 accept-more-specifics\n  frobnicate\n  exit-site\n")
	imported, notes, _ := run(t, "import", cisco)
	wantContains(t, notes, "ios.txt:5", "frobnicate")
	meaning := succeed(t, "check", "--config", writeFile(t, filepath.Join(dir, "lispms.yaml"), imported))
	if wantContains(t, meaning, "campus  4099", "10.0.0.0/8  more-specifics"); strings.Contains(meaning, "0012345") {
		t.Error("check shows the secret")
	}
	s := serve(t, imported)
	s.etr("192.0.2.1", "--key", "0012345", "[4099]10.1.0.7").waitFor(`"event":"registered"`)

	_, stderr, status := run(t, "check", "--config", writeFile(t, filepath.Join(dir, "bad.yaml"), withDefaults("timer: {}\nsessions: {admit: all}")))
	if wantContains(t, stderr, "bad.yaml:1", `"timers"`, "bad.yaml:2"); status != 1 {
		t.Errorf("exit status %d", status)
	}
}
