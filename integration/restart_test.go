package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv"
)

func stateIn(dir string) string { return fmt.Sprintf("state: {dir: %q}\n", dir) }

func wantMapping(t *testing.T, s *mapServer, eid, want string) {
	t.Helper()
	if got := s.router(200).resolve(eid); got != eid+"/32 "+want {
		t.Fatalf("got %s, want %s at %s", got, eid, want)
	}
}

func TestRestart_SIGTERMKeepsEverything(t *testing.T) {
	t.Parallel()
	config := stateIn(t.TempDir())
	s := serve(t, config)
	s.router(1).connect().register("10.1.0.7")
	s.router(2).connect().register("10.1.0.7")
	udp := s.router(3)
	udp.registerUDP(udp.mapRegister(1440, "10.1.0.8"))
	s.stop()

	s = serve(t, config)
	wantMapping(t, s, "10.1.0.7", "192.0.2.2")
	wantMapping(t, s, "10.1.0.8", "192.0.2.3")
	if got := s.metric("lispms_store_restored_registrations"); got != 3 {
		t.Errorf("restored %v registrations", got)
	}
	s.router(2).connect().register("10.1.0.7")
	s.router(1).connect().register("10.1.0.7")
	wantMapping(t, s, "10.1.0.7", "192.0.2.2")
}

func TestRestart_WhatNoETRConfirmsExpires(t *testing.T) {
	t.Parallel()
	config := stateIn(t.TempDir())
	s := serve(t, config)
	s.router(1).connect().register("10.1.0.7")
	s.stop()

	s = serve(t, config+"timers: {registration: 300ms}")
	s.waitFor("state loaded", `"registrations":1`)
	s.router(2).waitForMapping("10.1.0.7", "negative")
	s.stop()
	serve(t, config).waitFor("state loaded", `"registrations":0`)
}

func TestRestart_ALongOutageSparesOnlySessions(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := serve(t, stateIn(dir))
	s.router(1).connect().register("10.1.0.7")
	udp := s.router(2)
	udp.registerUDP(udp.mapRegister(1440, "10.1.0.8"))
	s.stop()

	time.Sleep(6 * time.Second) // The outage, past the 5 s by which its start is in doubt.
	s = serve(t, stateIn(dir)+"timers: {registration: 500ms}")
	s.waitFor("state loaded", `"registrations":1`, `"expired":1`)
}

func TestRestart_ASecondServerIsRefused(t *testing.T) {
	t.Parallel()
	s := serve(t, stateIn(t.TempDir()))
	_, stderr, status := run(t, "serve", "--config", s.config)
	if wantContains(t, stderr, "another process holds it", "its own state.dir"); status == 0 {
		t.Error("exit status 0")
	}
}

func TestRestart_ADamagedStoreStartsCold(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := serve(t, stateIn(dir))
	s.router(1).connect().register("10.1.0.7")
	s.stop()
	if err := os.Truncate(filepath.Join(dir, "state.db"), int64(2*os.Getpagesize())); err != nil {
		t.Fatal(err)
	}

	s = serve(t, stateIn(dir))
	s.waitFor(`"level":"error"`, "starting cold", "state.db.damaged-")
	s.router(1).waitForMapping("10.1.0.7", "negative")
	s.router(1).connect().register("10.1.0.8")
	s.stop()
	wantMapping(t, serve(t, stateIn(dir)), "10.1.0.8", "192.0.2.1")
}

func TestRestart_AFullDiskDegradesAndRecovers(t *testing.T) {
	t.Parallel()
	testenv.Root(t)
	dir, nsenter := t.TempDir(), testenv.Tool(t, "nsenter")
	// The disk exists only in this process's mount namespace.
	holder := startCommand(t, exec.Command(testenv.Tool(t, "unshare"), "--mount", "sh", "-c",
		`mount -t tmpfs -o size=1m none "$0" && echo mounted && read _`, dir))
	eventually(t, func() error {
		if complaint := holder.stderr.String(); complaint != "" {
			testenv.Missing(t, "a private tmpfs: "+complaint)
		} else if holder.stdout.String() == "" {
			return os.ErrNotExist
		}
		return nil
	})
	pid := strconv.Itoa(holder.cmd.Process.Pid)
	inside := func(name string, args ...string) *exec.Cmd {
		return exec.Command(nsenter, append([]string{"--mount", "--target", pid, name}, args...)...)
	}
	ballast := filepath.Join("/proc", pid, "root", dir, "ballast")
	fill := func() {
		if os.WriteFile(ballast, make([]byte, 2<<20), 0o600) == nil {
			t.Fatal("the disk is not full")
		}
	}

	// First it is full from the start, and then it fills under the server.
	fill()
	s := serveWith(t, inside, stateIn(dir))
	r := s.router(1).connect()
	for round := range 2 {
		for n := range 2000 {
			r.register(fmt.Sprintf("10.%d.%d.%d", round, n>>8, n&255))
		}
		s.waitForCount(round+1, `"level":"error"`, "cannot write the state", "no space left")
		s.waitForMetric(1, "lispms_store_degraded")
		wantMapping(t, s, fmt.Sprintf("10.%d.7.7", round), "192.0.2.1")
		if err := os.Remove(ballast); err != nil {
			t.Fatal(err)
		}
		s.waitForCount(round+1, "the store has recovered")
		fill()
	}
	s.kill()
	s = serveWith(t, inside, stateIn(dir))
	s.waitFor("state loaded", `"registrations":4000`)
	wantMapping(t, s, "10.1.7.7", "192.0.2.1")
}
